"""The figures of ``results.json`` as rows of text, the same on the page and in the terminal."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from combo.checkpoints.runs import Results as Results
from combo.checkpoints.runs import of_earlier_corpora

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


class TableRow(NamedTuple):
    role: str  # baseline, result or other
    cells: list[str]  # one for each of COLUMNS


def main_split(results: Results, name: str) -> str:
    """``test``, unless the system was scored only on other splits."""
    splits = results["systems"][name]
    return "test" if "test" in splits else list(splits)[-1]


def method_rows(results: Results, method: str) -> list[TableRow]:
    """The baseline, and then every system that the method compared with it."""
    entry = results["methods"][method]
    rows = [system_row(results, entry["baseline"], "baseline")]
    for name, differences in entry["differences"].items():
        role = "result" if name == entry["result"] else "other"
        rows.append(system_row(results, name, role, differences["test"]))
    return rows


def system_row(
    results: Results, name: str, role: str = "other", difference: Results | None = None
) -> TableRow:
    """``difference`` is from a baseline on test. Times are CPU seconds."""
    splits, model = results["systems"][name], results.get("models", {}).get(name, {})
    split = main_split(results, name)
    figures, rate = splits[split], model.get("tuned_rate", "wer")
    label = f"{name} (earlier corpus)" if name in of_earlier_corpora(results) else name
    cells = [
        label if split == "test" else f"{label} (on {split})",
        f"{splits['dev']['wer']:.2f}" if "dev" in splits else "",
        f"{figures['wer']:.2f}",
        "{:.1f} to {:.1f}".format(*figures["interval"]),
        _rate(figures, "cer"),
        *(["", "", ""] if difference is None else _gain_cells(figures, difference, rate)),
        figures.get("resampled", "utterances"),
        f"{model['gaussians']:,}" if "gaussians" in model else "",
        f"{model['training']['cpu_seconds']:,.0f}" if "training" in model else "",
        f"{figures['cpu_seconds']:,.1f}",
    ]
    return TableRow(role, cells)


def _gain_cells(figures: Results, difference: Results, rate: str) -> list[str]:
    """Results that an older combo wrote have only the difference in points, and its interval."""
    prefix, baseline = "cer_" if rate == "cer" else "", figures[rate] - difference[rate]
    low, high = difference[f"{prefix}interval"]
    significant = "better" if high < 0 else "worse" if low > 0 else "no"
    if baseline <= 1e-3:
        return ["", "", significant]
    gain, *scaled = (0 - 100 * points / baseline for points in (difference[rate], high, low))
    interval = difference.get(f"{prefix}gain_interval", scaled)
    return [f"{gain:+.1f}%", "{:+.1f} to {:+.1f}".format(*interval), significant]


def rival(results: Results, method: str) -> str | None:
    """The baseline over which a method claims a gain. A stage on the way to ``sat`` is none."""
    name: str = results["methods"][method]["baseline"]
    return None if method == "baseline" and name != "init" else name


def headline_rows(results: Results) -> list[tuple[str, TableRow]]:
    """Each method's baseline and result. Systems of no method follow, under no name."""
    found, compared = [], set()
    for method, entry in results.get("methods", {}).items():
        rows = method_rows(results, method)
        if rival(results, method) is None:
            rows = [system_row(results, entry["result"], "result")]
        found += [(method, row) for row in rows if row.role != "other"]
        compared |= {entry["baseline"], *entry["differences"]}
    others = [name for name in results["systems"] if name not in compared]
    return found + [("", system_row(results, name)) for name in others]


def format_headline(results: Results) -> str:
    rows = [
        [f"{method}: {row.role}" if method else "", *row.cells]
        for method, row in headline_rows(results)
    ]
    return format_columns([["method", *COLUMNS], *rows], texts=2)


def format_systems(systems: Mapping[str, Results]) -> str:
    """The word and character error rates of these systems, in columns by split."""
    splits = list(dict.fromkeys(split for figures in systems.values() for split in figures))
    columns = [(split, rate) for rate in ("wer", "cer") for split in splits]
    rows = [["system", *(f"{split} {rate.upper()} %" for split, rate in columns)]]
    for name, figures in systems.items():
        rows.append([name, *(_rate(figures.get(split, {}), rate) for split, rate in columns)])
    return format_columns(rows, texts=1)


def _rate(figures: Results, rate: str) -> str:
    """Results that an older combo wrote have no CER."""
    return f"{figures[rate]:.2f}" if rate in figures else ""


def format_columns(rows: Sequence[Sequence[str]], texts: int) -> str:
    """The first ``texts`` columns go to the left, and figures to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = [str.ljust] * texts + [str.rjust] * (len(widths) - texts)
    cells = (zip(sides, row, widths, strict=True) for row in rows)
    return "\n".join("  ".join(pad(text, width) for pad, text, width in row) for row in cells)
