"""Acoustic rescoring: each model aligns every arc of a word graph within the arc's own frames.

This is the second pass in section 3 of the paper that ``word_graph.py`` cites. Unlike Kaldi's
``gmm-rescore-lattice``, it needs no alignments in the lattice, so the models may have any trees.

A word's tied states depend on the phones before and after it, which differ from path to path. So
:func:`rescore_arcs` first splits each state by the phones that lead to it, and then by those that
follow it. Every arc then has one pronunciation and one context on either side, which together are
its unit. A Viterbi search aligns each unit within its arc's frames, and the models' scores of the
arc are merged.

A CTC model has no contexts, and spells the words in its own letters. It aligns those within an
arc's frames too, but may put the delimiter between two words in either of them, or in neither.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from combo.common.jit import hot_kernel, kernel
from combo.common.ragged import expand, rows_of, splits_of, splits_of_rows
from combo.features.dataset import Batch
from combo.graphs.ctc import BLANK, CtcHmm
from combo.graphs.fsa import pack_arcs
from combo.graphs.hmm import OUTSIDE, Hmm
from combo.graphs.tree import Tree
from combo.graphs.vocabulary import (
    BEGINS_WORD,
    BOUNDARY,
    ENDS_WORD,
    NO_WORD,
    POSITIONS,
    SILENCE,
    Vocabulary,
)
from combo.search.lattice import Lattice
from combo.search.token_passing import PairScorer, pair_scorers
from combo.system.system import System

# A pause has this probability under a model that allows none, where another has proposed one.
_RAREST_PAUSE = 1e-4


class AcousticRescorer(NamedTuple):
    """One acoustic model, ready to score one utterance."""

    hmm: Hmm
    tree: Tree
    score: PairScorer  # gives the log-likelihoods of pairs of a frame and a tied state
    acoustic_scale: float  # at which alignments compete
    weight: float  # of its acoustic scores in the sum
    subsampling: int = 1  # the frames for each of its scores
    letters: Vocabulary | None = None  # of a CTC model, the graph's words as it spells them


def rescorers_of(system: System, batch: Batch, weight: float) -> Iterator[AcousticRescorer]:
    """Yield a rescorer for each utterance of a batch, which must have its speakers' adaptations."""
    model, scale = system.model, system.config.pruning.acoustic_scale
    letters = system.vocabulary if isinstance(model.hmm, CtcHmm) else None
    for decodable in model.decodables(batch):
        for score in pair_scorers(decodable):
            yield AcousticRescorer(
                model.hmm, model.tree, score, scale, weight, model.subsampling, letters
            )


def rescore_arcs(
    graph: Lattice, vocabulary: Vocabulary, rescorers: Sequence[AcousticRescorer]
) -> Lattice | None:
    """Return ``graph`` with the rescorers' merged scores in place of all its own but the LM's.

    Acoustic scores are added with the rescorers' weights, and the scores of transitions and pauses
    are averaged. The result has the same sentences, on more arcs, less any path with a word that is
    too short for one of the rescorers' HMMs. If no path is left, it is None.
    """
    context = max(1, *(rescorer.tree.context for rescorer in rescorers))
    expanded = _expand_contexts(graph, vocabulary, context)
    lattice = expanded.lattice
    acoustic_scores, scores = np.zeros(len(lattice.arcs)), lattice.scores.astype(np.float64)
    for rescorer in rescorers:
        if isinstance(rescorer.hmm, CtcHmm):
            log_likelihoods, other_scores = _align_letters(lattice, rescorer, rescorer.hmm)
        else:
            log_likelihoods, transition_scores = _align_arcs(expanded, rescorer)
            other_scores = transition_scores + _pause_scores(expanded, rescorer.hmm)
        acoustic_scores += rescorer.weight * log_likelihoods
        scores += other_scores / len(rescorers)
    lattice = replace(lattice, acoustic_scores=acoustic_scores.astype(np.float32))
    lattice = lattice.with_scores(scores).connected()
    return lattice if np.isfinite(lattice.scores).all() else None


@dataclass(frozen=True)
class _ExpandedGraph:
    """A word graph in which each arc has a unit. Arcs at different times may share one."""

    lattice: Lattice  # Its scores are those of the LM and the pronunciations.
    follows_pause: np.ndarray  # (arcs,)
    units: np.ndarray  # (arcs,); that of an arc which is neither a word nor a pause has no phones
    phone_splits: np.ndarray  # unit -> its phones
    windows: np.ndarray  # (phones, 2 * context + 1): each phone, between its neighbours


def _expand_contexts(graph: Lattice, vocabulary: Vocabulary, context: int) -> _ExpandedGraph:
    """Expand a graph by its pronunciations, and by ``context`` phones, 1 or 2, on either side."""
    graph, _, phones = _with_pronunciations(graph, vocabulary)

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
    return _ExpandedGraph(graph.subset(order), follows_pause, units, phone_splits, windows)


def _with_pronunciations(
    graph: Lattice, vocabulary: Vocabulary
) -> tuple[Lattice, np.ndarray, np.ndarray]:
    """Give a word's arc a copy for each pronunciation.

    Returns:
        The new graph, the arc that each of its arcs copies, and their phones. Those are (arcs,
        longest pronunciation), padded with BOUNDARY.
    """
    words, others = np.flatnonzero(graph.labels > NO_WORD), np.flatnonzero(graph.labels <= NO_WORD)
    chosen, variants = expand(vocabulary.variant_splits, graph.labels[words])
    copied = np.append(words[chosen], others)
    scores = graph.lm_scores[copied].astype(np.float64)
    scores[: len(variants)] += vocabulary.variant_scores[variants]
    graph = _copies(graph, copied, graph.sources[copied], graph.targets[copied], scores)

    arcs, indices = expand(vocabulary.phone_splits, variants)
    columns = indices - vocabulary.phone_splits[variants[arcs]]
    phones = np.full((len(copied), columns.max(initial=0) + 1), BOUNDARY, np.int16)
    phones[arcs, columns] = vocabulary.phones[indices]
    phones[graph.is_pause, 0] = SILENCE
    return graph, copied, phones


def _split_by_history(
    graph: Lattice, phones: np.ndarray, context: int
) -> tuple[Lattice, np.ndarray, np.ndarray]:
    """Split states until all the paths to each end with the same ``context`` phones.

    Returns:
        The new graph, the arc that each of its arcs copies, and the phones before each arc.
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
    """Visit every state with every history that reaches it, breadth first.

    Returns:
        The new arcs as (old arc, source, target), and the new states as (old state, phone before
        last, last phone).
    """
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
            if targets[arc] == final:  # The final state must stay one state.
                previous = last = BOUNDARY
            target = (targets[arc], previous, last)
            if target not in numbers:
                numbers[target] = len(states)
                states.append(target)
            arcs.append((arc, source, numbers[target]))
        source += 1
    return np.array(arcs), np.array(states)


def _reversed(graph: Lattice) -> Lattice:
    """Return the same arcs in the same order, each leading the other way."""
    final, arcs = graph.num_states - 1, np.arange(len(graph.arcs))
    return _copies(graph, arcs, final - graph.targets, final - graph.sources, graph.scores)


def _copies(
    graph: Lattice, copied: np.ndarray, sources: np.ndarray, targets: np.ndarray, scores: np.ndarray
) -> Lattice:
    """Return arcs with the words, times and LM scores of those ``copied``, between new states."""
    arcs = pack_arcs(sources, targets, graph.labels[copied], scores)
    zeros = np.zeros(len(copied), np.float32)
    return Lattice(arcs, graph.starts[copied], graph.ends[copied], zeros, graph.lm_scores[copied])


def _number_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a number for each row, which equal rows share, and the index of one row of each."""
    order = np.lexsort(rows.T)  # This is many times faster than np.unique along an axis.
    is_new = np.append(True, np.diff(rows[order], axis=0).any(axis=1))
    numbers = np.empty(len(rows), np.int64)
    numbers[order] = np.cumsum(is_new) - 1
    return numbers, order[is_new]


def _windows(
    before: np.ndarray, phones: np.ndarray, after: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the splits from units to their phones, and the window around each phone."""
    context, sizes = before.shape[1], (phones != BOUNDARY).sum(axis=1)
    strings = np.column_stack([before, phones, np.zeros_like(after)])
    np.put_along_axis(strings, context + sizes[:, None] + np.arange(context), after, axis=1)
    splits = splits_of(sizes)
    units = rows_of(splits)
    positions = np.arange(len(units)) - splits[units]
    return splits, sliding_window_view(strings, 2 * context + 1, axis=1)[units, positions]


def _pause_scores(graph: _ExpandedGraph, hmm: Hmm) -> np.ndarray:
    """Return each arc's log probability of pausing or not.

    As in a decoding graph, no pause follows a pause.
    """
    is_pause = graph.lattice.is_pause
    is_epsilon = (graph.lattice.labels == NO_WORD) & ~is_pause
    pause = max(hmm.config.silence_probability, _RAREST_PAUSE * is_pause.any())
    chance = np.where(graph.follows_pause | is_epsilon, 0.0, pause)
    with np.errstate(divide="ignore"):
        return np.log(np.where(is_pause, chance, 1 - chance))


class _PhoneSequences(NamedTuple):
    """The phones of each unit, with their tied states under one model's tree."""

    splits: np.ndarray  # unit -> its phones
    phones: np.ndarray
    tied_states: np.ndarray  # (phones, distributions)


class _Segments(NamedTuple):
    """Units with their frames, sorted by unit, then by start, and then by end."""

    units: np.ndarray
    starts: np.ndarray
    ends: np.ndarray


def _align_arcs(graph: _ExpandedGraph, rescorer: AcousticRescorer) -> tuple[np.ndarray, np.ndarray]:
    """Return the log-likelihood of each arc's best alignment, and the score of its transitions."""
    units, hmm = _phone_sequences(graph, rescorer.tree), rescorer.hmm
    arcs, segments = _segments(graph.lattice, graph.units, rescorer.subsampling)
    table, splits = hmm.transitions, np.append(hmm.entries, hmm.num_transitions)
    weighted = hmm.config.transition_scale * hmm.log_probabilities
    transitions = _Transitions(splits, table.source, table.target, table.distribution, weighted)
    scores = _emission_scores(segments, units, rescorer)
    log_likelihoods, transition_scores = np.zeros((2, len(graph.units)))
    log_likelihoods[arcs], transition_scores[arcs] = _align_segments(
        segments, units, transitions, scores, rescorer.acoustic_scale
    )
    return log_likelihoods, transition_scores


def _segments(
    lattice: Lattice, units: np.ndarray, subsampling: int
) -> tuple[np.ndarray, _Segments]:
    """Return the arcs of words and pauses in order, and their units in a rescorer's own frames."""
    has_phones = (lattice.labels > NO_WORD) | lattice.is_pause
    arcs = np.lexsort((lattice.ends, lattice.starts, units))
    arcs = arcs[has_phones[arcs]]
    starts, ends = (-(-times[arcs] // subsampling) for times in (lattice.starts, lattice.ends))
    return arcs, _Segments(units[arcs], starts, ends)


def _align_letters(
    lattice: Lattice, rescorer: AcousticRescorer, hmm: CtcHmm
) -> tuple[np.ndarray, np.ndarray]:
    """Do :func:`_align_arcs` for a CTC model. A word has the best of its spellings.

    The second array is zero, or minus infinity where an arc is too short for its letters.
    """
    assert rescorer.letters is not None
    spelt, copied, phones = _with_pronunciations(lattice, rescorer.letters)
    numbers, examples = _number_rows(phones)
    arcs, segments = _segments(spelt, numbers, rescorer.subsampling)

    steps, width = segments.ends.max(), rescorer.tree.num_states
    scores = rescorer.score(*np.divmod(np.arange(steps * width), width)).reshape(steps, width)
    scores = np.column_stack([scores, scores[:, hmm.pause_states].max(1)])
    units = _letter_sequences(phones[examples], pause=width)
    found = _align_segments(segments, units, _letter_transitions(), scores, rescorer.acoustic_scale)

    best = np.zeros(len(lattice.arcs))
    best[copied[arcs]] = -np.inf
    np.maximum.at(best, copied[arcs], sum(found))
    fits = np.isfinite(best)
    return np.where(fits, best, 0.0), np.where(fits, 0.0, -np.inf)


def _letter_sequences(phones: np.ndarray, pause: int) -> _PhoneSequences:
    """Return the units of a CTC model, whose phones are those of :func:`_letter_transitions`.

    Args:
        phones: The letters of each unit, (units, longest), padded with BOUNDARY.
        pause: The column of the scores that serves for both the blank and the delimiter.
    """
    splits = splits_of((phones != BOUNDARY).sum(axis=1))
    phones = phones[phones != BOUNDARY].astype(np.int64)
    letters = np.where(phones == SILENCE, pause, phones // POSITIONS)
    is_repeat = letters == np.roll(letters, 1)
    is_repeat[splits[:-1][np.diff(splits) > 0]] = False
    before, after = (np.where(phones & edge, pause, BLANK) for edge in (BEGINS_WORD, ENDS_WORD))
    tied_states = np.column_stack([before, letters, after]).astype(np.int32)
    return _PhoneSequences(splits, is_repeat.astype(np.int64), tied_states)


def _phone_sequences(graph: _ExpandedGraph, tree: Tree) -> _PhoneSequences:
    phones = graph.windows[:, graph.windows.shape[1] // 2].astype(np.int64)
    tied_states = np.zeros((len(phones), tree.roots.shape[1]), np.int32)
    rows, distributions = np.nonzero(tree.roots[phones // POSITIONS] >= 0)
    tied_states[rows, distributions] = tree.tied_states(graph.windows[rows], distributions)
    return _PhoneSequences(graph.phone_splits, phones, tied_states)


def _emission_scores(
    segments: _Segments, units: _PhoneSequences, rescorer: AcousticRescorer
) -> np.ndarray:
    """Return a table of (frames, tied states), filled only where an alignment may read it."""
    needed = np.zeros((units.tied_states.max() + 1, segments.ends.max()), bool)
    _mark_needed(segments, units, needed)
    states, frames = np.divmod(np.flatnonzero(needed), needed.shape[1])
    by_frame = np.argsort(frames, kind="stable")
    frames, states = frames[by_frame], states[by_frame]
    scores = np.empty(needed.T.shape, np.float32)
    scores[frames, states] = rescorer.score(frames, states)
    return scores


@hot_kernel
def _mark_needed(segments: _Segments, units: _PhoneSequences, needed: np.ndarray) -> None:
    for segment, unit in enumerate(segments.units):
        for phone in range(units.splits[unit], units.splits[unit + 1]):
            for state in units.tied_states[phone]:
                needed[state, segments.starts[segment] : segments.ends[segment]] = True


class _Transitions(NamedTuple):
    """The transitions of all the phones' HMMs, as the kernels take them."""

    splits: np.ndarray  # phone -> its transitions
    sources: np.ndarray
    targets: np.ndarray
    distributions: np.ndarray
    scores: np.ndarray


def _letter_transitions() -> _Transitions:
    """Return the HMMs of a letter between blanks. Phone 1 is a repeat, and needs one first."""
    repeated = [(OUTSIDE, 0), (0, 0), (0, 1), (1, 1), (1, 2), (2, 2), (1, OUTSIDE), (2, OUTSIDE)]
    usual = [(OUTSIDE, 1), *repeated]
    sources, targets = np.array(usual + repeated).T.copy()
    splits = splits_of([len(usual), len(repeated)])
    return _Transitions(splits, sources, targets, targets, np.zeros(len(sources)))


class _Tokens(NamedTuple):
    """The best path to each (phone, HMM state) at one frame.

    The last column, which OUTSIDE indexes, holds the best way into each phone. The row after the
    last phone's holds the best way out of the unit.
    """

    totals: np.ndarray
    transition_scores: np.ndarray  # their part of the totals


def _align_segments(
    segments: _Segments,
    units: _PhoneSequences,
    transitions: _Transitions,
    scores: np.ndarray,
    acoustic_scale: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the log-likelihood of each segment's best alignment, and the score of its transitions.

    ``scores`` is (frames, tied states). A segment with too few frames gets 0 and -inf.
    """
    shape = (2, np.diff(units.splits).max() + 1, transitions.targets.max() + 2)
    old, new = _Tokens(*np.zeros(shape)), _Tokens(*np.zeros(shape))
    best = _Tokens(*np.empty((2, len(segments.units))))
    _search(segments, units, transitions, scores, acoustic_scale, old, new, best)
    fits = np.isfinite(best.totals)
    log_likelihoods = np.where(fits, best.totals - best.transition_scores, 0) / acoustic_scale
    return log_likelihoods, np.where(fits, best.transition_scores, -np.inf)


@hot_kernel
def _search(
    segments: _Segments,
    units: _PhoneSequences,
    transitions: _Transitions,
    scores: np.ndarray,
    scale: float,
    tokens: _Tokens,
    spare: _Tokens,
    best: _Tokens,
) -> None:
    """Fill ``best`` by a Viterbi search of each segment.

    A segment that differs from the one before only by a later end goes on from that one's tokens.
    """
    unit = start = frame = -1
    for segment in range(len(segments.units)):
        goes_on = segments.units[segment] == unit and segments.starts[segment] == start
        unit, start = segments.units[segment], segments.starts[segment]
        first, end = units.splits[unit], units.splits[unit + 1]
        phones, tied_states = units.phones[first:end], units.tied_states[first:end]
        if not goes_on:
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
    """Pass the ``old`` tokens through one frame, whose ``scores`` these are, into the ``new``."""
    for position in range(len(phones) + 1):
        for state in range(new.totals.shape[1]):
            new.totals[position, state] = -np.inf
    for position, phone in enumerate(phones):
        of_phone = range(transitions.splits[phone], transitions.splits[phone + 1])
        for number in of_phone:
            source, target = transitions.sources[number], transitions.targets[number]
            if target == OUTSIDE:
                continue
            score = transitions.scores[number]
            emitted = scale * scores[tied_states[position, transitions.distributions[number]]]
            total = old.totals[position, source] + score + emitted
            if total > new.totals[position, target]:
                new.totals[position, target] = total
                new.transition_scores[position, target] = (
                    old.transition_scores[position, source] + score
                )
        for number in of_phone:  # Leaving a phone takes no frame.
            if transitions.targets[number] != OUTSIDE:
                continue
            source, score = transitions.sources[number], transitions.scores[number]
            total = new.totals[position, source] + score
            if total > new.totals[position + 1, OUTSIDE]:
                new.totals[position + 1, OUTSIDE] = total
                paid = new.transition_scores[position, source]
                new.transition_scores[position + 1, OUTSIDE] = paid + score
