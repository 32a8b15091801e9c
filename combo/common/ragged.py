"""Ragged arrays as flat values and row splits: row ``i`` is ``splits[i]:splits[i + 1]``."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

# --- Ragged arrays as flat values and row splits: row ``i`` is ``splits[i]:splits[i + 1]``.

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


# --- Looking up sequences of integers, such as n-grams or phones in context, by their hashes.

ABSENT = -1


@dataclass(frozen=True)
class Rows:
    """Distinct sequences of tokens, (rows, length), in which many are looked up at once."""

    tokens: np.ndarray

    @staticmethod
    def distinct(tokens: np.ndarray) -> tuple["Rows", np.ndarray]:
        """The rows in the order of their first appearance, and the place of each among them."""
        _, firsts, groups = np.unique(_hashes(tokens), return_index=True, return_inverse=True)
        order = np.argsort(firsts)
        return Rows(tokens[firsts[order]]), np.argsort(order)[groups]

    def find(self, tokens: np.ndarray) -> np.ndarray:
        """The row of each sequence, or ``ABSENT``."""
        found = np.full(len(tokens), ABSENT)
        if len(self.tokens):
            (known, rows), wanted = self._sorted, _hashes(tokens)
            order = np.argsort(wanted)  # a search in order stays in the CPU's cache
            places = np.searchsorted(known, wanted[order]).clip(max=len(known) - 1)
            found[order] = np.where(known[places] == wanted[order], rows[places], ABSENT)
        return found

    @cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        hashes = _hashes(self.tokens)
        rows = np.argsort(hashes).astype(np.int32)
        return hashes[rows], rows


def _hashes(tokens: np.ndarray) -> np.ndarray:
    """64 bits for each row. Two of ten million rows share theirs in one model of 300,000."""
    hashes = np.full(len(tokens), 0x9E3779B97F4A7C15, np.uint64)
    for column in tokens.T:
        hashes += column.astype(np.uint64)
        for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            hashes *= np.uint64(factor)
            hashes ^= hashes >> np.uint64(31)
    return hashes
