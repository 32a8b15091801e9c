"""A transcript as a chain of phones, and the best way through it when it may not fit its audio.

This search is coarse, with one state for each phone and a few frames in each step. It can therefore
be exact, however far the text and the speech stray from each other.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from combo.common.jit import hot_kernel, kernel
from combo.common.ragged import splits_of
from combo.graphs.vocabulary import FILLER, PAUSE

_GAP = (PAUSE, FILLER)

_FILLER_COST = 10.0  # of starting on speech that the text lacks
_SKIP_COST = 12.0  # of passing over words, however many


@dataclass(frozen=True)
class Chain:
    """The phones of words. Before each word and after the last is a gap: a pause and a filler."""

    phones: np.ndarray  # of each state
    gaps: np.ndarray  # the first state of each gap

    @staticmethod
    def of(words: Sequence[Sequence[int]]) -> "Chain":
        phones = [phone for word in [*words, ()] for phone in (*_GAP, *word)]
        gaps = splits_of([len(_GAP) + len(word) for word in words])
        return Chain(np.array(phones, np.uint16), gaps)

    @property
    def num_words(self) -> int:
        return len(self.gaps) - 1

    def part(self, first: int, end: int) -> "Chain":
        """The chain of a run of the words."""
        start, stop = self.gaps[first], self.gaps[end] + len(_GAP)
        return Chain(self.phones[start:stop], self.gaps[first : end + 1] - start)

    def words_at(self, states: np.ndarray) -> np.ndarray:
        """The word that each state is in, or whose gap it is in."""
        return np.searchsorted(self.gaps, states, side="right") - 1

    def in_gap(self, states: np.ndarray) -> np.ndarray:
        return states - self.gaps[self.words_at(states)] < len(_GAP)

    def in_filler(self, states: np.ndarray) -> np.ndarray:
        """Whether each state stands for speech that the text lacks."""
        return states - self.gaps[self.words_at(states)] == FILLER


def best_states(scores: np.ndarray, chain: Chain, starts: np.ndarray | None = None) -> np.ndarray:
    """The state at each step of the best path. ``scores`` is (steps, phones) float32.

    ``starts`` scores beginning in each gap, and by default allows the first. Only a few rows of
    the search are kept, and those between them are made again on the way back.
    """
    size = math.isqrt(len(scores)) + 1
    rows = np.full((size + 1, len(chain.phones)), -np.inf, np.float32)
    if starts is None:
        rows[0, PAUSE] = 0
    else:
        rows[0, chain.gaps] = starts
    firsts, kept = range(0, len(scores), size), []
    for first in firsts:
        kept.append(rows[0].copy())
        block = scores[first : first + size]
        _advance(block, chain.phones, chain.gaps, rows)
        rows[0] = rows[len(block)]

    states = np.empty(len(scores), np.int64)
    state = _best_entry(rows[0], chain.gaps, chain.num_words)
    for first in reversed(firsts):
        rows[0] = kept.pop()
        reached = chain.part(0, min(int(chain.words_at(state)) + 1, chain.num_words))
        _advance(scores[first : first + size], reached.phones, reached.gaps, rows)
        state = _trace_back(rows, chain.gaps, state, states[first : first + size])
    return states


@hot_kernel
def _advance(scores: np.ndarray, phones: np.ndarray, gaps: np.ndarray, rows: np.ndarray) -> None:
    """Fill a row of ``rows``, after the first, for each step of ``scores``."""
    filler_cost, skip_cost = np.float32(_FILLER_COST), np.float32(_SKIP_COST)
    for step in range(len(scores)):
        old, new, emission = rows[step], rows[step + 1], scores[step]
        earlier, later, entered, sounds = old, old[1:], new[1:], phones[1:]
        for state in range(len(sounds)):
            entered[state] = max(earlier[state], later[state]) + emission[sounds[state]]
        skipping = np.float32(-np.inf)
        for gap in gaps:
            entry = max(old[max(gap - 1, 0)], old[gap], old[gap + FILLER], skipping)
            skipping = max(skipping, entry - skip_cost)
            new[gap] = entry + emission[PAUSE]
            new[gap + FILLER] = max(old[gap + FILLER], entry - filler_cost) + emission[FILLER]
            first = gap + len(_GAP)
            if first < len(phones):
                new[first] = max(old[first], entry) + emission[phones[first]]


@kernel
def _best_entry(row: np.ndarray, gaps: np.ndarray, word: int) -> int:
    """The state from which the gap before ``word`` is best reached."""
    best, source = -np.inf, 0
    for earlier in range(word, -1, -1):
        for state in range(max(gaps[earlier] - 1, 0), gaps[earlier] + len(_GAP)):
            score = row[state] - _SKIP_COST * (earlier < word)
            if score > best:
                best, source = score, state
    return source


@kernel
def _trace_back(rows: np.ndarray, gaps: np.ndarray, state: int, states: np.ndarray) -> int:
    """Fill ``states`` with the path that ends in ``state``, and give the state before them."""
    for step in range(len(states) - 1, -1, -1):
        states[step], row = state, rows[step]
        word = int(np.searchsorted(gaps, state, side="right")) - 1
        place = state - gaps[word]
        if place > len(_GAP):
            source, cost = state - 1, 0.0
        else:
            source = _best_entry(row, gaps, word)
            cost = _FILLER_COST * (place == FILLER) + _SKIP_COST * (source < gaps[word] - 1)
        if row[source] - cost > row[state]:
            state = source
    return state
