"""The parts of a path through a chain: runs of words that are spoken, and the breaks between."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from combo.graphs.vocabulary import FILLER
from combo.timing.chain import Chain


class Break(NamedTuple):
    steps: range
    words: range  # that are skipped


def runs_of_words(states: np.ndarray, chain: Chain) -> list[np.ndarray]:
    """The steps in words, for each part of a path that has no filler and skips no word."""
    steps = np.flatnonzero(~chain.in_gap(states))
    fillers = chain.in_filler(states).cumsum()[steps]
    breaks = (np.diff(fillers) > 0) | (np.diff(chain.words_at(states[steps])) > 1)
    return np.split(steps, np.flatnonzero(breaks) + 1) if len(steps) else []


def leads_of(states: np.ndarray, scores: np.ndarray, chain: Chain) -> np.ndarray:
    """By how much a path beats the filler at each step."""
    return scores[np.arange(len(states)), chain.phones[states]] - scores[:, FILLER]


def breaks_around(runs: Sequence[np.ndarray], states: np.ndarray, chain: Chain) -> list[Break]:
    """One before each run, and one after the last. Those at the ends may be empty."""
    words = chain.words_at(states)
    starts = [(0, 0), *((run[-1] + 1, words[run[-1]] + 1) for run in runs)]
    ends = [*((run[0], words[run[0]]) for run in runs), (len(states), chain.num_words)]
    return [Break(*map(range, start, end)) for start, end in zip(starts, ends, strict=True)]
