"""Looking up sequences of integers, such as n-grams or phones in context, by their hashes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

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
