"""Points and ticks at their places in a picture, which the page's template draws."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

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
