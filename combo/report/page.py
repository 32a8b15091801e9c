"""``report.html``: one page with no scripts, which needs no other file."""

import json
import math
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock
from jinja2 import Environment, PackageLoader, StrictUndefined, TemplateError

from combo.common.errors import ComboError, require
from combo.experiment.results import REPORT, read_results, report_outputs
from combo.experiment.scoreboard import read_analysis
from combo.report import tables
from combo.report.advice import advise
from combo.report.tables import Results

# --- Points and ticks at their places in a picture, which the page's template draws.

_LEFT, _RIGHT, _TOP, _BOTTOM = 64, 18, 12, 42  # margins, in pixels
_LETTER, _LINE = 6.6, 13  # about the size of a label's letter


class Point(NamedTuple):
    x: float
    y: float
    title: str = ""  # shown under the pointer
    role: str = "other"
    label: str = ""  # written beside it, if there is room


class Label(NamedTuple):
    x: float  # of its start
    y: float
    text: str


@dataclass(frozen=True)
class Chart:
    x_name: str
    y_name: str
    width: int
    height: int
    points: list[Point]
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    labels: list[Label]

    @staticmethod
    def of(
        points: Sequence[Point], x_name: str, y_name: str, width: int, height: int
    ) -> "Chart | None":
        """``None`` if no point is finite."""
        if not (points := [each for each in points if math.isfinite(each.x + each.y)]):
            return None
        xs, x_ticks = _axis([each.x for each in points], _LEFT, width - _RIGHT)
        ys, y_ticks = _axis([each.y for each in points], height - _BOTTOM, _TOP)
        placed = [each._replace(x=x, y=y) for each, x, y in zip(points, xs, ys, strict=True)]
        labels = _labels(placed, width, height)
        return Chart(x_name, y_name, width, height, placed, x_ticks, y_ticks, labels)


def _axis(
    values: Sequence[float], start: float, end: float
) -> tuple[list[float], list[tuple[float, str]]]:
    """The places of ``values``, and of round ticks that enclose them."""
    low, high = min(values), max(values)
    rough = (high - low or abs(high) / 10 or 1) / 5
    if all(isinstance(value, int) for value in values):
        rough = max(rough, 1)
    unit = 10.0 ** math.floor(math.log10(rough))
    step = next(unit * size for size in (1, 2, 5, 10) if unit * size >= rough)
    first = math.floor(low / step)
    last = max(math.ceil(high / step), first + 1)
    digits = max(0, -math.floor(math.log10(step) + 1e-9))

    def place(steps: float) -> float:
        return round(start + (end - start) * (steps - first) / (last - first), 1)

    ticks = [(place(n), f"{n * step:,.{digits}f}") for n in range(first, last + 1)]
    return [place(value / step) for value in values], ticks


def _labels(points: Sequence[Point], width: int, height: int) -> list[Label]:
    """Each goes where it covers no other label or point. Baselines and results choose first."""
    labels, boxes = [], [(each.x - 4, each.x + 4, each.y) for each in points]
    for point in sorted(points, key=lambda each: each.role == "other"):
        size = _LETTER * len(point.label)
        sides = (point.x + 8, point.x - 8 - size)
        for x, y in ((x, point.y + dy) for dy in (0, -_LINE, _LINE) for x in sides if size):
            clashes = (a < x + size and x < b and abs(y - c) < _LINE for a, b, c in boxes)
            is_inside = _LEFT <= x <= width - size and _TOP / 2 <= y <= height - _BOTTOM
            if is_inside and not any(clashes):
                boxes.append((x, x + size, y))
                labels.append(Label(round(x, 1), y + 4, point.label))
                break
    return labels


# --- ``report.html``: one page with no scripts, which needs no other file.

_SPEAKERS = 30  # the ones with most errors are shown


def write_report(out: Path, overwrite: bool = False) -> str:
    """Write the page for all the results in ``out``, and return its headline table as text."""
    path = out / "results.json"
    require(path.is_file(), f"{path} does not exist. Give the out folder of a train or eval run.")
    outputs = report_outputs(out, overwrite)
    with FileLock(out / ".results.lock"):
        results = read_results(out)
        require(results["systems"], f"{path} has no system yet. Let the run go on.")
        try:
            page, headline = _page(out, results), tables.format_headline(results)
        except (LookupError, TypeError, ValueError, AttributeError, TemplateError) as error:
            raise ComboError(f"{path} is damaged or not combo's: {error!r}") from error
        outputs.write(REPORT, page)
    return headline


def _page(out: Path, results: Results) -> str:
    templates = Environment(
        loader=PackageLoader("combo.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["direction"] = _direction
    methods, models = results.get("methods", {}), results.get("models", {}).values()
    roles = {name: "baseline" for each in methods if (name := tables.rival(results, each))}
    roles |= {entry["result"]: "result" for entry in methods.values()}
    runs = results.get("runs", {})
    return templates.get_template("page.html").render(
        title=out.resolve().name,
        is_synthetic=any(model.get("synthetic_speech") for model in models),
        advice=advise(out, results),
        columns=tables.COLUMNS,
        headline=tables.headline_rows(results),
        methods={name: tables.method_rows(results, name) for name in methods},
        trade_off=_trade_off(results, roles),
        curves=[(name, chart) for name, chart in _curves(results) if chart],
        analyses=list(_analyses(out, results)),
        runs=[
            (name, run, json.dumps(run["config"], ensure_ascii=False)) for name, run in runs.items()
        ],
    )


def _direction(pairs: Sequence[Sequence[str | None]]) -> str:
    """In which the words of a sentence follow each other."""
    kinds = (unicodedata.bidirectional(c) for pair in pairs for word in pair for c in word or "")
    return (
        "ltr" if next((kind for kind in kinds if kind in ("L", "R", "AL")), "L") == "L" else "rtl"
    )


def _trade_off(results: Results, roles: dict[str, str]) -> Chart | None:
    points = []
    for name, splits in results["systems"].items():
        figures = splits[tables.main_split(results, name)]
        cost = 3600 * figures["cpu_seconds"] / max(figures["audio_seconds"], 1e-3)
        title = f"{name}: {figures['wer']:.2f}%, {cost:,.0f} s"
        points.append(Point(cost, figures["wer"], title, roles.get(name, "other"), name))
    return Chart.of(points, "CPU seconds to decode an hour", "WER %", 960, 440)


def _curves(results: Results) -> Iterator[tuple[str, Chart | None]]:
    def curve(values: Sequence[float], first: int, x_name: str, y_name: str) -> Chart | None:
        points = [Point(n, y, f"{x_name} {n}: {y:g}") for n, y in enumerate(values, first)]
        return Chart.of(points, x_name, y_name, 310, 200)

    for name, measures in results.get("curves", {}).items():
        for measure, values in measures.items():
            yield name, curve(values, 1, "iteration", measure)
    for name, network in results.get("networks", {}).items():
        for measure in ("training_loss", "cross_loss", "cross_accuracy"):
            values = [epoch[measure] for epoch in network["epochs"]]
            yield name, curve(values, 1, "epoch", measure.replace("_", " "))
    for name, choice in results.get("iterations", {}).items():
        rate = "cer" if "dev_cer" in choice else "wer"
        yield name, curve(choice[f"dev_{rate}"], 0, "iteration", f"dev {rate.upper()} %")


def _analyses(out: Path, results: Results) -> Iterator[dict[str, Any]]:
    """Of each method's result beside its baseline, or else of every system."""
    methods = results.get("methods", {})
    pairs = {entry["result"]: tables.rival(results, name) for name, entry in methods.items()}
    for name, baseline in (pairs or dict.fromkeys(results["systems"])).items():
        split = tables.main_split(results, name)
        if (analysis := read_analysis(out, name, split)) is None:
            continue
        before = read_analysis(out, baseline, split) if baseline else None
        speakers = sorted(analysis["speakers"].items(), key=lambda item: -item[1]["errors"])
        yield {"grouped_by": "speaker", **analysis} | {
            "name": name,
            "split": split,
            "baseline": baseline,
            "before": before["speakers"] if before else {},
            "speakers": sorted(speakers[:_SPEAKERS], key=lambda item: -item[1]["wer"]),
            "all_speakers": len(speakers),
        }
