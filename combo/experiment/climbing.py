"""A choice on dev among too many settings to try them all."""

import math
from collections.abc import Callable, Iterator, Sequence

Point = tuple[float, ...]


def climb(axes: Sequence[Sequence[float]], rate_of: Callable[[Point], float]) -> dict[Point, float]:
    """The error rate at each point that was tried, in order. Each axis holds factors.

    The climb starts at the factors nearest to one, and steps to a better neighbour until there
    is none. It tries the earlier axes first, so those should be the cheaper ones.
    """
    axes = [sorted(set(axis)) for axis in axes]
    best = tuple(min(axis, key=lambda factor: abs(math.log(factor))) for axis in axes)
    rates = {best: rate_of(best)}
    while point := next((each for each in _neighbours(best, axes) if each not in rates), None):
        rates[point] = rate_of(point)
        best = point if rates[point] < rates[best] else best
    return rates


def _neighbours(point: Point, axes: Sequence[Sequence[float]]) -> Iterator[Point]:
    for number, axis in enumerate(axes):
        place = axis.index(point[number])
        for other in (place + 1, place - 1):
            if 0 <= other < len(axis):
                yield (*point[:number], axis[other], *point[number + 1 :])
