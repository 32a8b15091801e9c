"""Acoustic rescoring: each model aligns every arc of a word graph within the arc's own frames."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from combo.features.dataset import Batch
from combo.graphs.hmm import Hmm
from combo.graphs.tree import Tree
from combo.graphs.vocabulary import NO_WORD, POSITIONS, Vocabulary
from combo.papers.word_graph.contexts import ExpandedGraph, expand_contexts
from combo.papers.word_graph.viterbi import Segments, Units, align, needed_scores
from combo.search.lattice import Lattice
from combo.search.scorers import PairScorer, pair_scorers
from combo.system.system import System

_RAREST_PAUSE = 1e-4  # under a model that allows none, where another proposed one


class Rescorer(NamedTuple):
    """One acoustic model, ready to score one utterance."""

    hmm: Hmm
    tree: Tree
    score: PairScorer
    acoustic_scale: float  # at which alignments compete
    weight: float  # of its acoustic scores in the sum
    subsampling: int = 1  # the frames for each of its scores


def rescorers_of(system: System, batch: Batch, weight: float) -> Iterator[Rescorer]:
    """One for each utterance of an adapted batch."""
    model, scale = system.model, system.config.pruning.acoustic_scale
    for decodable in model.decodables(batch):
        for score in pair_scorers(decodable):
            yield Rescorer(model.hmm, model.tree, score, scale, weight, model.subsampling)


def rescore_arcs(
    graph: Lattice, vocabulary: Vocabulary, rescorers: Sequence[Rescorer]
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


def _align_arcs(graph: ExpandedGraph, rescorer: Rescorer) -> tuple[np.ndarray, np.ndarray]:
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


def _units(graph: ExpandedGraph, tree: Tree) -> Units:
    phones = graph.windows[:, graph.windows.shape[1] // 2].astype(np.int64)
    tied_states = np.zeros((len(phones), tree.roots.shape[1]), np.int32)
    rows, distributions = np.nonzero(tree.roots[phones // POSITIONS] >= 0)
    tied_states[rows, distributions] = tree.tied_states(graph.windows[rows], distributions)
    return Units(graph.phone_splits, phones, tied_states)


def _scores_where(needed: np.ndarray, rescorer: Rescorer) -> np.ndarray:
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
