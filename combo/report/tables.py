"""The figures of ``results.json`` as rows of text, the same on the page and in the terminal."""

from collections.abc import Mapping
from typing import NamedTuple

from combo.checkpoints.results_schema import (
    RATES,
    DifferenceEntry,
    Rate,
    Results,
    SplitFigures,
    difference_interval,
    model_entry,
)
from combo.checkpoints.runs import of_earlier_corpora
from combo.common.text import format_columns

COLUMNS = (
    "system",
    "dev WER",
    "test WER",
    "95% interval",
    "test CER",
    "gain",
    "its interval",
    "significant",
    "resampled",
    "Gaussians",
    "training s",
    "decoding s",
)
ROUND_COLUMNS = (
    "system",
    "labelled by",
    "hours",
    "words",
    "new words",
    "confidence",
    "dev WER",
    "test WER",
    "kept",
)


class SystemRow(NamedTuple):
    """A system's row, with a cell for each of ``COLUMNS``."""

    role: str  # This is baseline, result or other.
    cells: list[str]


def format_systems(systems: Mapping[str, Mapping[str, SplitFigures]]) -> str:
    """Return a table of these systems' word and character error rates, in columns by split."""
    splits = list(dict.fromkeys(split for figures in systems.values() for split in figures))
    columns = [(split, rate) for rate in RATES for split in splits]
    rows = [["system", *(f"{split} {rate.upper()} %" for split, rate in columns)]]
    for name, figures in systems.items():
        rows.append([name, *(_rate_cell(figures.get(split), rate) for split, rate in columns)])
    return format_columns(rows, texts=1)


def format_headline(results: Results) -> str:
    """Return the table of :func:`headline_rows`."""
    rows = [
        [f"{method}: {row.role}" if method else "", *row.cells]
        for method, row in headline_rows(results)
    ]
    return format_columns([["method", *COLUMNS], *rows], texts=2)


def headline_rows(results: Results) -> list[tuple[str, SystemRow]]:
    """Return each method's name with its baseline and its result.

    The systems that no method has compared follow, under an empty name.
    """
    rows, compared = [], set()
    for method, entry in results.get("methods", {}).items():
        if claimed_baseline(results, method) is None:
            rows.append((method, _system_row(results, entry["result"], "result")))
        else:
            rows += [(method, row) for row in method_rows(results, method) if row.role != "other"]
        compared |= {entry["baseline"], *entry["differences"]}
    others = [name for name in results["systems"] if name not in compared]
    return rows + [("", _system_row(results, name)) for name in others]


def method_rows(results: Results, method: str) -> list[SystemRow]:
    """Return the rows of a method's baseline, and then of every system that it compared with it."""
    entry = results["methods"][method]
    rows = [_system_row(results, entry["baseline"], "baseline")]
    for name, differences in entry["differences"].items():
        role = "result" if name == entry["result"] else "other"
        rows.append(_system_row(results, name, role, differences["test"]))
    return rows


def round_rows(results: Results) -> list[list[str]]:
    """Return a row of ``ROUND_COLUMNS`` for each round of the latest run that made any."""
    entries = list(results.get("untranscribed", {}).values())
    rows = []
    for entry in entries[-1]["rounds"] if entries else []:
        splits, confidence = results["systems"][entry["system"]], entry["confidence"]
        cells = [
            entry["system"],
            entry["labelled_by"],
            f"{entry['hours']:.2f}",
            f"{entry['words']:,}",
            f"{entry['new_words']:,}",
            "" if confidence is None else f"{confidence:.2f}",
            *(_rate_cell(splits[split], "wer") for split in ("dev", "test")),
            "yes" if entry["kept"] else "no",
        ]
        rows.append(cells)
    return rows


def claimed_baseline(results: Results, method: str) -> str | None:
    """Return the system over which a method claims a gain.

    ``method=baseline`` claims none over ``mono``, which is only a stage on its way.
    """
    baseline = results["methods"][method]["baseline"]
    return None if method == "baseline" and baseline != "init" else baseline


def main_split(results: Results, name: str) -> str:
    """Return ``test``, or the last split that a system was scored on if it has no test."""
    splits = results["systems"][name]
    return "test" if "test" in splits else list(splits)[-1]


def _system_row(
    results: Results, name: str, role: str = "other", difference: DifferenceEntry | None = None
) -> SystemRow:
    """Return a system's row, given its difference from a baseline on test. Times are of the CPU."""
    splits, model = results["systems"][name], model_entry(results, name)
    split = main_split(results, name)
    figures = splits[split]
    label = name
    if name in of_earlier_corpora(results):
        label += " (earlier corpus)"
    if split != "test":
        label += f" (on {split})"
    gain_cells = ["", "", ""]
    if difference is not None:
        gain_cells = _gain_cells(figures, difference, model.get("tuned_rate", "wer"))
    cells = [
        label,
        _rate_cell(splits.get("dev"), "wer"),
        f"{figures['wer']:.2f}",
        "{:.1f} to {:.1f}".format(*figures["interval"]),
        _rate_cell(figures, "cer"),
        *gain_cells,
        figures.get("resampled", "utterances"),
        f"{model['gaussians']:,}" if "gaussians" in model else "",
        f"{model['training']['cpu_seconds']:,.0f}" if "training" in model else "",
        f"{figures['cpu_seconds']:,.1f}",
    ]
    return SystemRow(role, cells)


def _gain_cells(figures: SplitFigures, difference: DifferenceEntry, rate: Rate) -> list[str]:
    """Return the relative gain in a rate, its interval, and whether it is significant."""
    low, high = difference_interval(difference, rate)
    if high < 0:
        significance = "better"
    elif low > 0:
        significance = "worse"
    else:
        significance = "no"
    baseline_rate = figures[rate] - difference[rate]
    if baseline_rate <= 1e-3:
        return ["", "", significance]

    def as_gain(points: float) -> float:
        return 0 - 100 * points / baseline_rate  # A plain minus would show no change as -0.0.

    interval = (
        difference.get("cer_gain_interval") if rate == "cer" else difference.get("gain_interval")
    )
    if interval is None:  # An older combo wrote only the interval in points.
        interval = [as_gain(high), as_gain(low)]
    gain = as_gain(difference[rate])
    return [f"{gain:+.1f}%", "{:+.1f} to {:+.1f}".format(*interval), significance]


def _rate_cell(figures: SplitFigures | None, rate: Rate) -> str:
    """Return an error rate, or nothing for a split that was not scored or a CER that is missing."""
    return f"{figures[rate]:.2f}" if figures and rate in figures else ""
