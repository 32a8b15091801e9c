"""Acoustic rescoring: each model aligns every arc of a word graph within the arc's own frames."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from combo.graphs.graph import FINAL, pack_arcs
from combo.graphs.hmm import Hmm
from combo.graphs.tree import Tree
from combo.graphs.vocabulary import NO_WORD, POSITIONS, Vocabulary
from combo.papers.word_graph.contexts import ExpandedGraph, expand_contexts
from combo.papers.word_graph.viterbi import Segments, Units, align, needed_scores
from combo.search.lattice import Lattice

_RAREST_PAUSE = 1e-4  # under a model that allows none, where another proposed one


class Judge(NamedTuple):
    """One acoustic model, ready to score one utterance."""

    hmm: Hmm
    tree: Tree
    score: Callable[[np.ndarray, np.ndarray], np.ndarray]  # of sorted frames, in tied states
    acoustic_scale: float  # at which alignments compete
    weight: float  # of its acoustic scores in the sum


def judged(graph: Lattice, vocabulary: Vocabulary, rescorers: Sequence[Judge]) -> Lattice | None:
    """``graph`` with the rescorers' merged scores, and none of an LM.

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
    arcs = pack_arcs(lattice.sources, lattice.targets, lattice.labels, scores)
    lattice = replace(lattice, arcs=arcs, acoustic_scores=acoustic_scores.astype(np.float32))
    lattice = lattice.connected()
    return lattice if np.isfinite(lattice.scores).all() else None


def _align_arcs(graph: ExpandedGraph, rescorer: Judge) -> tuple[np.ndarray, np.ndarray]:
    """The log-likelihood of each arc's best alignment, and the score of its transitions."""
    lattice, units = graph.lattice, _units(graph, rescorer.tree)
    arcs = np.lexsort((lattice.ends, lattice.starts, graph.units))
    arcs = arcs[lattice.labels[arcs] != FINAL]
    segments = Segments(graph.units[arcs], lattice.starts[arcs], lattice.ends[arcs])
    scores = _scores_where(needed_scores(segments, units), rescorer)
    found = np.zeros((2, len(lattice.arcs)))
    found[:, arcs] = align(segments, units, rescorer.hmm, scores, rescorer.acoustic_scale)
    return found[0], found[1]


def _units(graph: ExpandedGraph, tree: Tree) -> Units:
    phones = graph.windows[:, graph.windows.shape[1] // 2].astype(np.int64)
    tied_states = np.zeros((len(phones), tree.roots.shape[1]), np.int32)
    rows, distributions = np.nonzero(tree.roots[phones // POSITIONS] >= 0)
    tied_states[rows, distributions] = tree.tied_states(graph.windows[rows], distributions)
    return Units(graph.phone_splits, phones, tied_states)


def _scores_where(needed: np.ndarray, rescorer: Judge) -> np.ndarray:
    """A table of (frames, tied states), of which only the cells that are ``needed`` are filled."""
    states, frames = np.divmod(np.flatnonzero(needed), needed.shape[1])
    by_frame = np.argsort(frames, kind="stable")
    frames, states = frames[by_frame], states[by_frame]
    scores = np.empty(needed.T.shape, np.float32)
    scores[frames, states] = rescorer.score(frames, states)
    return scores


def _pause_scores(graph: ExpandedGraph, hmm: Hmm) -> np.ndarray:
    """The log probability of pausing or not. As in a decoding graph, no pause follows a pause."""
    is_pause = graph.lattice.labels == NO_WORD
    pause = max(hmm.config.silence_probability, _RAREST_PAUSE * is_pause.any())
    chance = np.where(graph.follows_pause, 0.0, pause)
    with np.errstate(divide="ignore"):
        return np.log(np.where(is_pause, chance, 1 - chance))
