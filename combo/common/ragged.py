"""Ragged arrays as flat values and row splits: row ``i`` is ``splits[i]:splits[i + 1]``."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

Item = TypeVar("Item")


def splits_of(sizes: ArrayLike) -> np.ndarray:
    """Row splits from row sizes."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def rows_of(splits: np.ndarray) -> np.ndarray:
    """The row of each value."""
    return np.repeat(np.arange(len(splits) - 1), np.diff(splits))


def splits_of_rows(rows: np.ndarray, num_rows: int) -> np.ndarray:
    """Row splits from the row of each value."""
    return splits_of(np.bincount(rows, minlength=num_rows))


def expand(splits: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For all the values of the chosen rows: the position in ``rows``, and the value's index."""
    sizes = splits[rows + 1] - splits[rows]
    chosen = np.repeat(np.arange(len(rows)), sizes)
    return chosen, np.arange(len(chosen)) + (splits[rows] - splits_of(sizes)[:-1])[chosen]


def joined_spans(firsts: np.ndarray, ends: np.ndarray) -> list[tuple[int, int]]:
    """Return the same spans in order, with each that starts where the last ends joined to it."""
    is_apart = firsts[1:] != ends[:-1]
    starts, stops = firsts[np.append(True, is_apart)], ends[np.append(is_apart, True)]
    return list(zip(starts.tolist(), stops.tolist(), strict=True))


def pack(items: Iterable[Item], size: Callable[[Item], float], limit: float) -> list[list[Item]]:
    """Consecutive runs whose sizes add up to at most ``limit``, or that hold one item."""
    runs: list[list[Item]] = []
    filled = 0.0
    for item in items:
        if not runs or filled + size(item) > limit:
            runs.append([])
            filled = 0.0
        runs[-1].append(item)
        filled += size(item)
    return runs
