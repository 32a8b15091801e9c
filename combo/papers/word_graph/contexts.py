"""A word graph expanded by pronunciations, and by the phones around each word.

A word's tied states depend on the phones before and after it, which differ from path to path. So
each state is split by the phones that lead to it, and then by those that follow it. Every arc then
has one pronunciation and one context on either side, and can be scored on its own.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from combo.common.jit import kernel
from combo.common.ragged import expand, rows_of, splits_of, splits_of_rows
from combo.graphs.graph import pack_arcs
from combo.graphs.vocabulary import BOUNDARY, NO_WORD, SILENCE, Vocabulary
from combo.search.lattice import Lattice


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
