"""Divides the search of a long transcript at anchors: runs of words that are surely found.

After Moreno, Joerg, Van Thong and Glickman, "A recursive algorithm for the forced alignment of
very long audio segments". An anchor comes from a search of one minute against all the text.
"""

import math
from typing import NamedTuple

import numpy as np

from combo.search.chain import FILLER, Chain, best_states

_WHOLE_CELLS = 50_000_000  # steps times states that are searched in one go
_WINDOW = 2000  # steps in which an anchor is sought
_MOST_WINDOWS = 60
_SURE_GAIN = 60.0  # of an anchor's words over the filler
_STRAYING_COST = 20.0  # for the whole length of the text. It decides between repetitions.


class Anchor(NamedTuple):
    step: int
    word: int  # which begins there


def locate(scores: np.ndarray, chain: Chain) -> np.ndarray:
    """Like ``best_states``, in a time that grows little faster than the audio."""
    if len(scores) <= 2 * _WINDOW or len(scores) * len(chain.phones) <= _WHOLE_CELLS:
        return best_states(scores, chain)
    if (anchor := _find_anchor(scores, chain)) is None:
        return _at_both_ends(scores, chain)
    before = locate(scores[: anchor.step], chain.part(0, anchor.word))
    after = locate(scores[anchor.step :], chain.part(anchor.word, chain.num_words))
    return np.concatenate([before, after + chain.gaps[anchor.word]])


def runs_of_words(states: np.ndarray, chain: Chain) -> list[np.ndarray]:
    """The steps in words, for each part of a path that has no filler and skips no word."""
    steps = np.flatnonzero(~chain.in_gap(states))
    fillers = chain.in_filler(states).cumsum()[steps]
    breaks = (np.diff(fillers) > 0) | (np.diff(chain.words_at(states[steps])) > 1)
    return np.split(steps, np.flatnonzero(breaks) + 1) if len(steps) else []


def _find_anchor(scores: np.ndarray, chain: Chain) -> Anchor | None:
    """In the window nearest to the middle that has one."""
    stride = max(_WINDOW, math.ceil(len(scores) / _MOST_WINDOWS))
    middle = (len(scores) - _WINDOW) // 2
    firsts = range(middle % stride, len(scores) - _WINDOW // 2, stride)
    for first in sorted(firsts, key=lambda first: abs(first - middle)):
        window = scores[first : first + _WINDOW]
        straying = np.abs(chain.gaps / len(chain.phones) - first / len(scores))
        states = best_states(window, chain, -_STRAYING_COST * straying)
        gains = window[np.arange(len(window)), chain.phones[states]] - window[:, FILLER]
        if not (runs := runs_of_words(states, chain)):
            continue
        run = runs[np.argmax([gains[each].sum() for each in runs])]
        words, starts = np.unique(chain.words_at(states[run]), return_index=True)
        if len(words) > 1 and gains[run].sum() >= _SURE_GAIN:
            return Anchor(first + run[starts[len(words) // 2]], words[len(words) // 2])
    return None


def _at_both_ends(scores: np.ndarray, chain: Chain) -> np.ndarray:
    """Where nothing is sure, only words that run on from the neighbours can be found."""
    seam = np.full_like(scores[:1], -1000.0)
    seam[0, FILLER] = 0
    states = best_states(np.vstack([scores[:_WINDOW], seam, scores[-_WINDOW:]]), chain)
    middle = np.full(len(scores) - 2 * _WINDOW, states[_WINDOW])
    return np.concatenate([states[:_WINDOW], middle, states[-_WINDOW:]])
