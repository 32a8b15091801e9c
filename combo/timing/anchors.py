"""Divides the search of a long transcript at anchors: runs of words that are surely found.

After Moreno, Joerg, Van Thong and Glickman, "A recursive algorithm for the forced alignment of
very long audio segments". An anchor comes from a search of one minute against all the text.
"""

import math
from typing import NamedTuple

import numpy as np

from combo.graphs.vocabulary import FILLER
from combo.timing.chain import Chain, best_states
from combo.timing.runs import leads_of, runs_of_words

_LEAST_LEAD = 60.0  # of a run of words over the filler

_CERTAIN_LEAD = 500.0  # more than a sentence or two, which may well be said twice
_WHOLE_CELLS = 50_000_000  # steps times states that are searched in one go
_WINDOW = 2000  # steps in which an anchor is sought
_MOST_WINDOWS = 60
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


def _find_anchor(scores: np.ndarray, chain: Chain) -> Anchor | None:
    """The nearest to the middle that is beyond doubt, or else the best."""
    stride = max(_WINDOW, math.ceil(len(scores) / _MOST_WINDOWS))
    middle = (len(scores) - _WINDOW) // 2
    firsts = range(middle % stride, len(scores) - _WINDOW // 2, stride)
    best, best_lead = None, _LEAST_LEAD
    for first in sorted(firsts, key=lambda first: abs(first - middle)):
        window = scores[first : first + _WINDOW]
        straying = np.abs(chain.gaps / len(chain.phones) - first / len(scores))
        states = best_states(window, chain, -_STRAYING_COST * straying)
        leads = leads_of(states, window, chain)
        for run in runs_of_words(states, chain):
            words, starts = np.unique(chain.words_at(states[run]), return_index=True)
            if len(words) > 1 and leads[run].sum() >= best_lead:
                best = Anchor(first + run[starts[len(words) // 2]], words[len(words) // 2])
                best_lead = leads[run].sum()
        if best_lead >= _CERTAIN_LEAD:
            break
    return best


def _at_both_ends(scores: np.ndarray, chain: Chain) -> np.ndarray:
    """Where nothing is sure, only words that run on from the neighbours can be found."""
    seam = np.full_like(scores[:1], -1000.0)
    seam[0, FILLER] = 0
    states = best_states(np.vstack([scores[:_WINDOW], seam, scores[-_WINDOW:]]), chain)
    middle = np.full(len(scores) - 2 * _WINDOW, states[_WINDOW])
    return np.concatenate([states[:_WINDOW], middle, states[-_WINDOW:]])
