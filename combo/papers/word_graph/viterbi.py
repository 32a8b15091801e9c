"""Viterbi alignment of many short phone sequences, each within given frames of one utterance."""

from typing import NamedTuple

import numpy as np

from combo.common.jit import hot_kernel
from combo.graphs.hmm import OUTSIDE, Hmm


class Units(NamedTuple):
    """Phone sequences, under one model's tree."""

    splits: np.ndarray  # unit -> its phones
    phones: np.ndarray
    tied_states: np.ndarray  # (phones, distributions)


class Segments(NamedTuple):
    """Units with their frames, sorted by unit, then by start, and then by end."""

    units: np.ndarray
    starts: np.ndarray
    ends: np.ndarray


class _Transitions(NamedTuple):
    splits: np.ndarray  # phone -> its transitions
    sources: np.ndarray
    targets: np.ndarray
    distributions: np.ndarray
    scores: np.ndarray


class _Tokens(NamedTuple):
    """The best path to each (phone, HMM state) at one frame.

    The last column, which OUTSIDE indexes, holds the best way into each phone. The row after the
    last phone's holds the best way out of the unit.
    """

    totals: np.ndarray
    transition_scores: np.ndarray  # their part of the totals


def needed_scores(segments: Segments, units: Units) -> np.ndarray:
    """Which scores :func:`align` may read: (tied states, frames), bool."""
    needed = np.zeros((units.tied_states.max() + 1, segments.ends.max()), bool)
    _mark(segments, units, needed)
    return needed


def align(
    segments: Segments, units: Units, hmm: Hmm, scores: np.ndarray, acoustic_scale: float
) -> tuple[np.ndarray, np.ndarray]:
    """The log-likelihood of each segment's best alignment, and the score of its transitions.

    ``scores`` is (frames, tied states). A segment with too few frames gets 0 and -inf.
    """
    table, splits = hmm.transitions, np.append(hmm.entries, hmm.num_transitions)
    weighted = hmm.config.transition_scale * hmm.log_probabilities
    transitions = _Transitions(splits, table.source, table.target, table.distribution, weighted)
    shape = (2, np.diff(units.splits).max() + 1, table.target.max() + 2)
    old, new = _Tokens(*np.zeros(shape)), _Tokens(*np.zeros(shape))
    best = _Tokens(*np.empty((2, len(segments.units))))
    _search(segments, units, transitions, scores, acoustic_scale, old, new, best)
    fits = np.isfinite(best.totals)
    log_likelihoods = np.where(fits, best.totals - best.transition_scores, 0) / acoustic_scale
    return log_likelihoods, np.where(fits, best.transition_scores, -np.inf)


@hot_kernel
def _mark(segments: Segments, units: Units, needed: np.ndarray) -> None:
    for segment, unit in enumerate(segments.units):
        for phone in range(units.splits[unit], units.splits[unit + 1]):
            for state in units.tied_states[phone]:
                needed[state, segments.starts[segment] : segments.ends[segment]] = True


@hot_kernel
def _search(
    segments: Segments,
    units: Units,
    transitions: _Transitions,
    scores: np.ndarray,
    scale: float,
    tokens: _Tokens,
    spare: _Tokens,
    best: _Tokens,
) -> None:
    """Fill ``best``. A segment that only ends later than the one before goes on from there."""
    unit = start = frame = -1
    for segment in range(len(segments.units)):
        is_longer = segments.units[segment] == unit and segments.starts[segment] == start
        unit, start = segments.units[segment], segments.starts[segment]
        first, end = units.splits[unit], units.splits[unit + 1]
        phones, tied_states = units.phones[first:end], units.tied_states[first:end]
        if not is_longer:
            frame = start
            tokens.totals[: len(phones) + 1] = -np.inf
            tokens.totals[0, OUTSIDE] = tokens.transition_scores[0, OUTSIDE] = 0.0
        while frame < segments.ends[segment]:
            _advance(phones, tied_states, transitions, scores[frame], scale, tokens, spare)
            tokens, spare = spare, tokens
            frame += 1
        best.totals[segment] = tokens.totals[len(phones), OUTSIDE]
        best.transition_scores[segment] = tokens.transition_scores[len(phones), OUTSIDE]


@hot_kernel
def _advance(
    phones: np.ndarray,
    tied_states: np.ndarray,
    transitions: _Transitions,
    scores: np.ndarray,
    scale: float,
    old: _Tokens,
    new: _Tokens,
) -> None:
    """Take one frame, whose ``scores`` these are."""
    for place in range(len(phones) + 1):
        for state in range(new.totals.shape[1]):
            new.totals[place, state] = -np.inf
    for place, phone in enumerate(phones):
        own = range(transitions.splits[phone], transitions.splits[phone + 1])
        for number in own:
            source, target = transitions.sources[number], transitions.targets[number]
            if target == OUTSIDE:
                continue
            score = transitions.scores[number]
            emitted = scale * scores[tied_states[place, transitions.distributions[number]]]
            total = old.totals[place, source] + score + emitted
            if total > new.totals[place, target]:
                new.totals[place, target] = total
                new.transition_scores[place, target] = old.transition_scores[place, source] + score
        for number in own:  # leaving a phone takes no frame
            if transitions.targets[number] != OUTSIDE:
                continue
            source, score = transitions.sources[number], transitions.scores[number]
            total = new.totals[place, source] + score
            if total > new.totals[place + 1, OUTSIDE]:
                new.totals[place + 1, OUTSIDE] = total
                paid = new.transition_scores[place, source]
                new.transition_scores[place + 1, OUTSIDE] = paid + score
