"""The path of a transcript through phone scores, sifted of what fits only by chance."""

from itertools import pairwise

import numpy as np

from combo.graphs.vocabulary import FILLER, PAUSE
from combo.timing.anchors import locate
from combo.timing.chain import Chain
from combo.timing.runs import Break, breaks_around, leads_of, runs_of_words
from combo.timing.tracks import STEP_SECONDS, with_filler

_SAFE_LEAD, _LARGEST_BONUS = 0.6, 0.5  # in the score of a step, over any phones
_PICKED_SKIPS = 3  # so many close together show that words were picked to suit the audio
_WORDS_TO_A_SKIP = 100  # fewer, over a whole text, are close together
_SURE_LEAD = 200.0  # of a run of words over the filler, which takes about ten seconds
_BRIEF = 0.8  # seconds of sound that need no text


def sifted_states(log_likelihoods: np.ndarray, chain: Chain) -> np.ndarray:
    """The state at each step."""
    scores = with_filler(log_likelihoods)
    states = locate(scores, chain)
    if (bonus := _filler_bonus(states, scores, chain)) > 0:
        scores[:, FILLER] += bonus
        states = locate(scores, chain)
    return _without_picked_words(_without_brief_fillers(states, chain), scores, chain)


def _filler_bonus(states: np.ndarray, scores: np.ndarray, chain: Chain) -> float:
    """The better the text fits, or the more of it is skipped, the more a passage has to prove.

    A model that suits the audio thus rejects a wrong sentence, and one that does not, as in noise,
    still keeps the right ones.
    """
    is_spoken = ~chain.in_gap(states)
    words = np.unique(chain.words_at(states[is_spoken]))
    if np.sum(np.diff(words) > 1) >= max(_PICKED_SKIPS, len(words) / _WORDS_TO_A_SKIP):
        return _LARGEST_BONUS
    lead = leads_of(states, scores, chain)[is_spoken].sum() / max(is_spoken.sum(), 1)
    return min(lead - _SAFE_LEAD, _LARGEST_BONUS)


def _without_picked_words(states: np.ndarray, scores: np.ndarray, chain: Chain) -> np.ndarray:
    """Of a long text that is not spoken, some words suit any speech.

    All that lies between two sure runs becomes a filler, if it seems so picked.
    """
    leads, runs = leads_of(states, scores, chain), runs_of_words(states, chain)
    breaks, states = breaks_around(runs, states, chain), states.copy()
    after_sure = [n + 1 for n, run in enumerate(runs) if leads[run].sum() >= _SURE_LEAD]
    for start, end in pairwise([0, *after_sure, len(breaks)]):
        if _are_picked(breaks[start:end]):
            first, last = breaks[start], breaks[end - 1]
            states[first.steps.start : last.steps.stop] = chain.gaps[first.words.start] + FILLER
    return states


def _are_picked(breaks: list[Break]) -> bool:
    """Whether they skip most of their text, unlike those for speakers' names before lines."""
    skips = [len(each.words) for each in breaks if each.words]
    words = breaks[-1].words.stop - breaks[0].words.start
    return len(skips) >= _PICKED_SKIPS and 2 * sum(skips) > words


def _without_brief_fillers(states: np.ndarray, chain: Chain) -> np.ndarray:
    """A breath or a click is part of a pause."""
    runs = np.cumsum(np.diff(states, prepend=-1) != 0)
    is_brief = np.bincount(runs)[runs] * STEP_SECONDS < _BRIEF
    return np.where(is_brief & chain.in_filler(states), states + PAUSE - FILLER, states)
