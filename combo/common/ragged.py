"""Ragged arrays, which are flat values and row splits, as in k2.

Row ``i`` is ``values[splits[i]:splits[i + 1]]``. What k2 calls row ids, the row of each value, are
called ``rows`` here. :class:`SequenceTable` looks up sequences of integers, such as n-grams or
phones in context, by their hashes.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

Item = TypeVar("Item")

ABSENT = -1  # the index of a sequence that is not there


def splits_of(sizes: ArrayLike) -> np.ndarray:
    """Return the row splits of rows that have these sizes.

    >>> splits_of([2, 0, 3]).tolist()
    [0, 2, 2, 5]
    """
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def rows_of(splits: np.ndarray) -> np.ndarray:
    """Return the row of each value.

    >>> rows_of(np.array([0, 2, 2, 5])).tolist()
    [0, 0, 2, 2, 2]
    """
    return np.repeat(np.arange(len(splits) - 1), np.diff(splits))


def splits_of_rows(rows: np.ndarray, num_rows: int) -> np.ndarray:
    """Return the row splits, given the row of each value. It undoes :func:`rows_of`."""
    return splits_of(np.bincount(rows, minlength=num_rows))


def expand(splits: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List all the values of the chosen ``rows``, such as the arcs that leave some states.

    Returns:
        For each such value, the position of its row in ``rows``, and its own index.

    >>> positions, indices = expand(np.array([0, 2, 2, 5]), np.array([2, 0]))
    >>> positions.tolist(), indices.tolist()
    ([0, 0, 0, 1, 1], [2, 3, 4, 0, 1])
    """
    sizes = splits[rows + 1] - splits[rows]
    positions = np.repeat(np.arange(len(rows)), sizes)
    shifts = splits[rows] - splits_of(sizes)[:-1]
    return positions, np.arange(len(positions)) + shifts[positions]


def joined_spans(firsts: np.ndarray, ends: np.ndarray) -> list[tuple[int, int]]:
    """Return the same spans in order, with each that starts where the last ends joined to it.

    >>> joined_spans(np.array([0, 2, 7]), np.array([2, 5, 9]))
    [(0, 5), (7, 9)]
    """
    is_apart = firsts[1:] != ends[:-1]
    starts, stops = firsts[np.append(True, is_apart)], ends[np.append(is_apart, True)]
    return list(zip(starts.tolist(), stops.tolist(), strict=True))


def pack(items: Iterable[Item], size: Callable[[Item], float], limit: float) -> list[list[Item]]:
    """Group items into consecutive runs, whose sizes add up to at most ``limit``.

    An item that is over the limit has a run to itself.

    >>> pack(["a", "bb", "cccc", "d"], len, 3)
    [['a', 'bb'], ['cccc'], ['d']]
    """
    runs: list[list[Item]] = []
    filled = 0.0
    for item in items:
        if not runs or filled + size(item) > limit:
            runs.append([])
            filled = 0.0
        runs[-1].append(item)
        filled += size(item)
    return runs


@dataclass(frozen=True)
class SequenceTable:
    """A table of distinct sequences of tokens, (rows, length), for looking up many at once."""

    tokens: np.ndarray

    @staticmethod
    def distinct(tokens: np.ndarray) -> tuple["SequenceTable", np.ndarray]:
        """Return the distinct rows in order of first appearance, and each input's row in them."""
        _, firsts, groups = np.unique(_hashes(tokens), return_index=True, return_inverse=True)
        order = np.argsort(firsts)
        return SequenceTable(tokens[firsts[order]]), np.argsort(order)[groups]

    def find(self, tokens: np.ndarray) -> np.ndarray:
        """Return the row of each sequence in ``tokens``, (sequences, length), or ``ABSENT``."""
        result = np.full(len(tokens), ABSENT)
        if len(self.tokens):
            known, rows = self._sorted
            wanted = _hashes(tokens)
            order = np.argsort(wanted)  # A search in order stays in the CPU's cache.
            nearest = np.searchsorted(known, wanted[order]).clip(max=len(known) - 1)
            result[order] = np.where(known[nearest] == wanted[order], rows[nearest], ABSENT)
        return result

    @cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the hashes in rising order, and the row of each."""
        hashes = _hashes(self.tokens)
        rows = np.argsort(hashes).astype(np.int32)
        return hashes[rows], rows


def _hashes(tokens: np.ndarray) -> np.ndarray:
    """Return 64 bits for each row, mixed with the constants of SplitMix64.

    Collisions are not checked for. Among ten million rows, the chance of one is 1 in 300,000.
    """
    hashes = np.full(len(tokens), 0x9E3779B97F4A7C15, np.uint64)
    for column in tokens.T:
        hashes += column.astype(np.uint64)
        for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            hashes *= np.uint64(factor)
            hashes ^= hashes >> np.uint64(31)
    return hashes
