"""Acoustic rescoring: each model aligns every arc of a word graph within the arc's own frames."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from combo.common.jit import hot_kernel, kernel
from combo.common.ragged import expand, rows_of, splits_of, splits_of_rows
from combo.features.dataset import Batch
from combo.graphs.fsa import pack_arcs
from combo.graphs.hmm import OUTSIDE, Hmm
from combo.graphs.tree import Tree
from combo.graphs.vocabulary import BOUNDARY, NO_WORD, POSITIONS, SILENCE, Vocabulary
from combo.search.lattice import Lattice
from combo.search.token_passing import PairScorer, pair_scorers
from combo.system.system import System

# --- A word graph expanded by pronunciations, and by the phones around each word.
#
# A word's tied states depend on the phones before and after it, which differ from path to path. So
# each state is split by the phones that lead to it, and then by those that follow it. Every arc
# then
# has one pronunciation and one context on either side, and can be scored on its own.


@dataclass(frozen=True)
class ExpandedGraph:
    """A unit is a pronunciation in context. Arcs at different times may share one."""

    lattice: Lattice  # its scores are those of the LM and the pronunciations
    follows_pause: np.ndarray  # of each arc
    units: np.ndarray  # of each arc; one that is neither a word nor a pause has no phones
    phone_splits: np.ndarray  # unit -> its phones
    windows: np.ndarray  # (phones, 2 * context + 1): each phone, between its neighbours


def expand_contexts(graph: Lattice, vocabulary: Vocabulary, context: int) -> ExpandedGraph:
    """``context`` is the number of phones on either side: 1 or 2."""
    graph, phones = _with_pronunciations(graph, vocabulary)

    graph, copied, before = _split_by_history(graph, phones, context)
    phones = phones[copied]
    # The phones after an arc are those before it in the reversed graph.
    backwards, copied, after = _split_by_history(_reversed(graph), phones[:, ::-1], context)
    graph, before, after = _reversed(backwards), before[copied], after[:, ::-1]

    order = np.argsort(graph.sources, kind="stable")
    phones, before, after = phones[copied[order]], before[order], after[order]
    units, examples = _number_rows(np.column_stack([before, phones, after]))
    phone_splits, windows = _windows(before[examples], phones[examples], after[examples])
    follows_pause = before[:, -1] == SILENCE
    return ExpandedGraph(graph.subset(order), follows_pause, units, phone_splits, windows)


def _with_pronunciations(graph: Lattice, vocabulary: Vocabulary) -> tuple[Lattice, np.ndarray]:
    """A copy of each word's arc for each pronunciation, and the phones of every arc.

    The phones are (arcs, longest pronunciation), padded with BOUNDARY.
    """
    words, others = np.flatnonzero(graph.labels > NO_WORD), np.flatnonzero(graph.labels <= NO_WORD)
    chosen, variants = expand(vocabulary.variant_splits, graph.labels[words])
    copied = np.append(words[chosen], others)
    scores = graph.lm_scores[copied].astype(np.float64)
    scores[: len(variants)] += vocabulary.variant_scores[variants]
    graph = _copies(graph, copied, graph.sources[copied], graph.targets[copied], scores)

    arcs, indices = expand(vocabulary.phone_splits, variants)
    places = indices - vocabulary.phone_splits[variants[arcs]]
    phones = np.full((len(copied), places.max(initial=0) + 1), BOUNDARY, np.int16)
    phones[arcs, places] = vocabulary.phones[indices]
    phones[graph.is_pause, 0] = SILENCE
    return graph, phones


def _split_by_history(
    graph: Lattice, phones: np.ndarray, context: int
) -> tuple[Lattice, np.ndarray, np.ndarray]:
    """A graph in which all the paths to a state end with the same ``context`` phones.

    Also returns, for each new arc, the arc that it copies and the phones before it.
    """
    order = np.argsort(graph.sources, kind="stable")
    splits = splits_of_rows(graph.sources, graph.num_states)
    arcs, states = _follow_histories(
        splits, graph.targets[order].astype(np.int64), phones[order], context
    )
    copied, sources, targets = order[arcs[:, 0]], arcs[:, 1], arcs[:, 2]
    numbers = np.argsort(np.argsort(states[:, 0], kind="stable"))  # in topological order again
    split = _copies(graph, copied, numbers[sources], numbers[targets], graph.scores[copied])
    return split, copied, states[sources, -context:].astype(phones.dtype)


@kernel
def _follow_histories(
    splits: np.ndarray, targets: np.ndarray, phones: np.ndarray, context: int
) -> tuple[np.ndarray, np.ndarray]:
    """New arcs, as (old arc, source, target); new states, as (old state, last two phones)."""
    final = len(splits) - 2
    states = [(0, BOUNDARY, BOUNDARY)]
    numbers = {states[0]: 0}
    arcs = []
    source = 0
    while source < len(states):
        for arc in range(splits[states[source][0]], splits[states[source][0] + 1]):
            _, previous, last = states[source]
            for phone in phones[arc]:
                if phone != BOUNDARY:
                    previous, last = (last if context > 1 else BOUNDARY), phone
            if targets[arc] == final:  # which must stay one state
                previous = last = BOUNDARY
            target = (targets[arc], previous, last)
            if target not in numbers:
                numbers[target] = len(states)
                states.append(target)
            arcs.append((arc, source, numbers[target]))
        source += 1
    return np.array(arcs), np.array(states)


def _reversed(graph: Lattice) -> Lattice:
    """The same arcs in the same order, each leading the other way."""
    final, arcs = graph.num_states - 1, np.arange(len(graph.arcs))
    return _copies(graph, arcs, final - graph.targets, final - graph.sources, graph.scores)


def _copies(
    graph: Lattice, copied: np.ndarray, sources: np.ndarray, targets: np.ndarray, scores: np.ndarray
) -> Lattice:
    """The words, times and LM scores of the arcs ``copied``, between new states."""
    arcs = pack_arcs(sources, targets, graph.labels[copied], scores)
    zeros = np.zeros(len(copied), np.float32)
    return Lattice(arcs, graph.starts[copied], graph.ends[copied], zeros, graph.lm_scores[copied])


def _number_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A number for each row, which equal rows share; and the place of one row of each number."""
    order = np.lexsort(rows.T)  # many times faster than np.unique along an axis
    is_new = np.append(True, np.diff(rows[order], axis=0).any(axis=1))
    numbers = np.empty(len(rows), np.int64)
    numbers[order] = np.cumsum(is_new) - 1
    return numbers, order[is_new]


def _windows(
    before: np.ndarray, phones: np.ndarray, after: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The splits from units to their phones, and the window around each phone."""
    context, sizes = before.shape[1], (phones != BOUNDARY).sum(axis=1)
    strings = np.column_stack([before, phones, np.zeros_like(after)])
    np.put_along_axis(strings, context + sizes[:, None] + np.arange(context), after, axis=1)
    splits = splits_of(sizes)
    units = rows_of(splits)
    places = np.arange(len(units)) - splits[units]
    return splits, sliding_window_view(strings, 2 * context + 1, axis=1)[units, places]


# --- Viterbi alignment of many short phone sequences, each within given frames of one utterance.


class PhoneSequences(NamedTuple):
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


def needed_scores(segments: Segments, units: PhoneSequences) -> np.ndarray:
    """Which scores :func:`align` may read: (tied states, frames), bool."""
    needed = np.zeros((units.tied_states.max() + 1, segments.ends.max()), bool)
    _mark(segments, units, needed)
    return needed


def align(
    segments: Segments, units: PhoneSequences, hmm: Hmm, scores: np.ndarray, acoustic_scale: float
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
def _mark(segments: Segments, units: PhoneSequences, needed: np.ndarray) -> None:
    for segment, unit in enumerate(segments.units):
        for phone in range(units.splits[unit], units.splits[unit + 1]):
            for state in units.tied_states[phone]:
                needed[state, segments.starts[segment] : segments.ends[segment]] = True


@hot_kernel
def _search(
    segments: Segments,
    units: PhoneSequences,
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


# --- Acoustic rescoring: each model aligns every arc of a word graph within the arc's own frames.

_RAREST_PAUSE = 1e-4  # under a model that allows none, where another proposed one


class AcousticRescorer(NamedTuple):
    """One acoustic model, ready to score one utterance."""

    hmm: Hmm
    tree: Tree
    score: PairScorer
    acoustic_scale: float  # at which alignments compete
    weight: float  # of its acoustic scores in the sum
    subsampling: int = 1  # the frames for each of its scores


def rescorers_of(system: System, batch: Batch, weight: float) -> Iterator[AcousticRescorer]:
    """One for each utterance of an adapted batch."""
    model, scale = system.model, system.config.pruning.acoustic_scale
    for decodable in model.decodables(batch):
        for score in pair_scorers(decodable):
            yield AcousticRescorer(model.hmm, model.tree, score, scale, weight, model.subsampling)


def rescore_arcs(
    graph: Lattice, vocabulary: Vocabulary, rescorers: Sequence[AcousticRescorer]
) -> Lattice | None:
    """``graph`` with the rescorers' merged scores in place of all its own but the LM's.

    ``None`` if it has no path whose words are all long enough for every rescorer's HMMs.
    """
    context = max(1, *(rescorer.tree.context for rescorer in rescorers))
    expanded = expand_contexts(graph, vocabulary, context)
    lattice = expanded.lattice
    acoustic_scores, scores = np.zeros(len(lattice.arcs)), lattice.scores.astype(np.float64)
    for rescorer in rescorers:
        log_likelihoods, transition_scores = _align_arcs(expanded, rescorer)
        acoustic_scores += rescorer.weight * log_likelihoods
        scores += (transition_scores + _pause_scores(expanded, rescorer.hmm)) / len(rescorers)
    lattice = replace(lattice, acoustic_scores=acoustic_scores.astype(np.float32))
    lattice = lattice.with_scores(scores).connected()
    return lattice if np.isfinite(lattice.scores).all() else None


def _align_arcs(graph: ExpandedGraph, rescorer: AcousticRescorer) -> tuple[np.ndarray, np.ndarray]:
    """The log-likelihood of each arc's best alignment, and the score of its transitions."""
    lattice, units = graph.lattice, _units(graph, rescorer.tree)
    arcs = np.lexsort((lattice.ends, lattice.starts, graph.units))
    arcs = arcs[_has_phones(lattice)[arcs]]
    steps = (-(-times[arcs] // rescorer.subsampling) for times in (lattice.starts, lattice.ends))
    segments = Segments(graph.units[arcs], *steps)
    scores = _scores_where(needed_scores(segments, units), rescorer)
    found = np.zeros((2, len(lattice.arcs)))
    found[:, arcs] = align(segments, units, rescorer.hmm, scores, rescorer.acoustic_scale)
    return found[0], found[1]


def _has_phones(lattice: Lattice) -> np.ndarray:
    return (lattice.labels > NO_WORD) | lattice.is_pause


def _units(graph: ExpandedGraph, tree: Tree) -> PhoneSequences:
    phones = graph.windows[:, graph.windows.shape[1] // 2].astype(np.int64)
    tied_states = np.zeros((len(phones), tree.roots.shape[1]), np.int32)
    rows, distributions = np.nonzero(tree.roots[phones // POSITIONS] >= 0)
    tied_states[rows, distributions] = tree.tied_states(graph.windows[rows], distributions)
    return PhoneSequences(graph.phone_splits, phones, tied_states)


def _scores_where(needed: np.ndarray, rescorer: AcousticRescorer) -> np.ndarray:
    """A table of (frames, tied states), of which only the cells that are ``needed`` are filled."""
    states, frames = np.divmod(np.flatnonzero(needed), needed.shape[1])
    by_frame = np.argsort(frames, kind="stable")
    frames, states = frames[by_frame], states[by_frame]
    scores = np.empty(needed.T.shape, np.float32)
    scores[frames, states] = rescorer.score(frames, states)
    return scores


def _pause_scores(graph: ExpandedGraph, hmm: Hmm) -> np.ndarray:
    """The log probability of pausing or not. As in a decoding graph, no pause follows a pause."""
    is_pause = graph.lattice.is_pause
    is_epsilon = (graph.lattice.labels == NO_WORD) & ~is_pause
    pause = max(hmm.config.silence_probability, _RAREST_PAUSE * is_pause.any())
    chance = np.where(graph.follows_pause | is_epsilon, 0.0, pause)
    with np.errstate(divide="ignore"):
        return np.log(np.where(is_pause, chance, 1 - chance))
