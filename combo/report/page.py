"""``report.html``: one page with no scripts, which needs no other file.

This module gathers what the page shows, and lays out its charts in pixels. The template
``page.html`` beside it turns those into HTML and SVG.
"""

import json
import math
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined, TemplateError

from combo.checkpoints.results_schema import RESULTS_FILE, Results
from combo.common.errors import ComboError, require
from combo.experiment.results import (
    REPORT,
    read_analysis,
    read_results,
    report_outputs,
    results_lock,
)
from combo.report import tables
from combo.report.advice import advise

_MAX_SPEAKERS = 30  # Those with most errors are shown.

# These are in pixels.
_LEFT_MARGIN, _RIGHT_MARGIN, _TOP_MARGIN, _BOTTOM_MARGIN = 64, 18, 12, 42
_LETTER_WIDTH, _LINE_HEIGHT = 6.6, 13  # A label's letter is about this size.
_POINT_RADIUS = 4
_LABEL_GAP = 8  # This is from the centre of a point to its label.
_CURVE_SIZE = (310, 200)
_TRADE_OFF_SIZE = (960, 440)


class _Point(NamedTuple):
    x: float
    y: float
    title: str = ""  # It is shown under the pointer.
    role: str = "other"  # This is baseline, result or other.
    label: str = ""  # It is written beside the point, if there is room.


class _Label(NamedTuple):
    x: float  # This is where the text starts.
    y: float
    text: str


@dataclass(frozen=True)
class _Chart:
    """A chart as the template draws it, with all positions in pixels."""

    x_name: str
    y_name: str
    width: int
    height: int
    points: list[_Point]
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    labels: list[_Label]


def write_report(out: Path, overwrite: bool = False) -> str:
    """Write the page for all the results in ``out``, and return its headline table as text.

    Raises:
        ComboError: The results are missing or damaged, or have no system yet.
    """
    path = out / RESULTS_FILE
    require(path.is_file(), f"{path} does not exist. Give the out folder of a train or eval run.")
    outputs = report_outputs(out, overwrite)
    with results_lock(out):
        results = read_results(out)
        require(results["systems"], f"{path} has no system yet. Let the run go on.")
        try:
            page, headline = _render(out, results), tables.format_headline(results)
        except (LookupError, TypeError, ValueError, AttributeError, TemplateError) as error:
            raise ComboError(f"{path} is damaged or not combo's: {error!r}") from error
        outputs.write(REPORT, page)
    return headline


def _render(out: Path, results: Results) -> str:
    templates = Environment(
        loader=PackageLoader("combo.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["direction"] = _direction
    models = results.get("models", {}).values()
    return templates.get_template("page.html").render(
        title=out.resolve().name,
        is_synthetic=any(model.get("synthetic_speech") for model in models),
        advice=advise(out, results),
        columns=tables.COLUMNS,
        headline=tables.headline_rows(results),
        methods={name: tables.method_rows(results, name) for name in results.get("methods", {})},
        round_columns=tables.ROUND_COLUMNS,
        rounds=tables.round_rows(results),
        trade_off=_trade_off(results),
        curves=[(name, chart) for name, chart in _curves(results) if chart],
        analyses=list(_analyses(out, results)),
        runs=[
            (name, run, json.dumps(run["config"], ensure_ascii=False))
            for name, run in results.get("runs", {}).items()
        ],
    )


def _direction(pairs: Sequence[Sequence[str | None]]) -> str:
    """Return HTML's ``dir`` for a sentence's aligned words, by its first letter that has one."""
    text = "".join(word or "" for pair in pairs for word in pair)
    for direction in map(unicodedata.bidirectional, text):
        if direction == "L":
            return "ltr"
        if direction in ("R", "AL"):
            return "rtl"
    return "ltr"


def _baselines_of_results(results: Results) -> Iterator[tuple[str, str | None]]:
    """Yield each method's result, with the baseline over which it claims a gain, if any."""
    for method, entry in results.get("methods", {}).items():
        yield entry["result"], tables.claimed_baseline(results, method)


def _trade_off(results: Results) -> _Chart | None:
    """Return the chart of each system's errors against its cost of decoding."""
    pairs = list(_baselines_of_results(results))
    roles = {baseline: "baseline" for _, baseline in pairs if baseline}
    roles |= {result: "result" for result, _ in pairs}
    points = []
    for name, splits in results["systems"].items():
        figures = splits[tables.main_split(results, name)]
        cost = 3600 * figures["cpu_seconds"] / max(figures["audio_seconds"], 1e-3)
        title = f"{name}: {figures['wer']:.2f}%, {cost:,.0f} s"
        points.append(_Point(cost, figures["wer"], title, roles.get(name, "other"), name))
    return _chart(points, "CPU seconds to decode an hour", "WER %", *_TRADE_OFF_SIZE)


def _curves(results: Results) -> Iterator[tuple[str, _Chart | None]]:
    """Yield a name and a chart for each objective, network's measure, and choice of iteration."""

    def curve(values: Sequence[float], first: int, x_name: str, y_name: str) -> _Chart | None:
        points = [_Point(x, y, f"{x_name} {x}: {y:g}") for x, y in enumerate(values, first)]
        return _chart(points, x_name, y_name, *_CURVE_SIZE)

    for name, measures in results.get("curves", {}).items():
        for measure, values in measures.items():
            yield name, curve(values, 1, "iteration", measure)
    for name, network in results.get("networks", {}).items():
        for measure in ("training_loss", "cross_loss", "cross_accuracy"):
            values = [epoch[measure] for epoch in network["epochs"]]
            yield name, curve(values, 1, "epoch", measure.replace("_", " "))
    for name, choice in results.get("iterations", {}).items():
        if "dev_cer" in choice:
            yield name, curve(choice["dev_cer"], 0, "iteration", "dev CER %")
        else:
            yield name, curve(choice["dev_wer"], 0, "iteration", "dev WER %")


def _analyses(out: Path, results: Results) -> Iterator[dict[str, Any]]:
    """Yield the errors of each method's result beside its baseline, or else of every system."""
    baselines = dict(_baselines_of_results(results)) or dict.fromkeys(results["systems"])
    for name, baseline in baselines.items():
        split = tables.main_split(results, name)
        analysis = read_analysis(out, name, split)
        if analysis is None:
            continue
        of_baseline = read_analysis(out, baseline, split) if baseline else None
        speakers = sorted(analysis["speakers"].items(), key=lambda item: -item[1]["errors"])
        yield {
            "name": name,
            "split": split,
            "baseline": baseline,
            "grouped_by": analysis.get("grouped_by", "speaker"),
            "speakers": sorted(speakers[:_MAX_SPEAKERS], key=lambda item: -item[1]["wer"]),
            "all_speakers": len(speakers),
            "before": of_baseline["speakers"] if of_baseline else {},
            "confusions": analysis["confusions"],
            "examples": analysis["examples"],
        }


def _chart(
    points: Sequence[_Point], x_name: str, y_name: str, width: int, height: int
) -> _Chart | None:
    """Lay out the finite ones of some points, or return None if there are none."""
    points = [point for point in points if math.isfinite(point.x + point.y)]
    if not points:
        return None
    xs, x_ticks = _axis([point.x for point in points], _LEFT_MARGIN, width - _RIGHT_MARGIN)
    ys, y_ticks = _axis([point.y for point in points], height - _BOTTOM_MARGIN, _TOP_MARGIN)
    in_pixels = [point._replace(x=x, y=y) for point, x, y in zip(points, xs, ys, strict=True)]
    labels = _labels(in_pixels, width, height)
    return _Chart(x_name, y_name, width, height, in_pixels, x_ticks, y_ticks, labels)


def _axis(
    values: Sequence[float], start: float, end: float
) -> tuple[list[float], list[tuple[float, str]]]:
    """Return the pixels of ``values``, and the pixels and texts of round ticks around them."""
    low, high = min(values), max(values)
    extent = (high - low) or abs(high) / 10 or 1
    rough_step = extent / 5
    if all(isinstance(value, int) for value in values):
        rough_step = max(rough_step, 1)
    unit = 10.0 ** math.floor(math.log10(rough_step))
    step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= rough_step)
    first = math.floor(low / step)
    last = max(math.ceil(high / step), first + 1)
    digits = max(0, -math.floor(math.log10(step) + 1e-9))

    def pixel(steps: float) -> float:
        return round(start + (end - start) * (steps - first) / (last - first), 1)

    ticks = [(pixel(steps), f"{steps * step:,.{digits}f}") for steps in range(first, last + 1)]
    return [pixel(value / step) for value in values], ticks


def _labels(points: Sequence[_Point], width: int, height: int) -> list[_Label]:
    """Put each label where it covers no other label or point. Baselines and results go first."""
    labels = []
    # Each box is one line high, and is given by its left end, its right end and its middle's y.
    boxes = [(point.x - _POINT_RADIUS, point.x + _POINT_RADIUS, point.y) for point in points]

    def is_free(left: float, size: float, y: float) -> bool:
        fits_across = _LEFT_MARGIN <= left <= width - size
        fits_down = _TOP_MARGIN / 2 <= y <= height - _BOTTOM_MARGIN
        overlaps = any(
            box_left < left + size and left < box_right and abs(y - box_y) < _LINE_HEIGHT
            for box_left, box_right, box_y in boxes
        )
        return fits_across and fits_down and not overlaps

    labelled = [point for point in points if point.label]
    for point in sorted(labelled, key=lambda point: point.role == "other"):
        size = _LETTER_WIDTH * len(point.label)
        lines = (point.y, point.y - _LINE_HEIGHT, point.y + _LINE_HEIGHT)
        sides = (point.x + _LABEL_GAP, point.x - _LABEL_GAP - size)
        for y, left in product(lines, sides):
            if is_free(left, size, y):
                boxes.append((left, left + size, y))
                labels.append(_Label(round(left, 1), y + _POINT_RADIUS, point.label))
                break
    return labels
