"""The best alignment of every arc of a word graph, within its own frames, under any model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from combo.common.jit import hot_kernel
from combo.graphs.graph import pack_arcs
from combo.graphs.hmm import OUTSIDE, Hmm
from combo.graphs.tree import Tree
from combo.graphs.vocabulary import NO_WORD, POSITIONS, Vocabulary
from combo.papers.word_graph.contexts import SpeltGraph, spell
from combo.search.lattice import Lattice, Weights

_RAREST_PAUSE = 1e-4  # under a model that allows none, where another proposed one


class Judge(NamedTuple):
    """One model's view of one utterance."""

    hmm: Hmm
    tree: Tree
    score: Callable[[np.ndarray, np.ndarray], np.ndarray]  # of sorted frames, in tied states
    acoustic_scale: float  # at which alignments compete
    share: float  # by which its acoustic scores enter the sum


def judged(graph: Lattice, vocabulary: Vocabulary, judges: Sequence[Judge]) -> Lattice | None:
    """``graph`` with the judges' scores and no LM's. ``None`` if no path is long enough for all."""
    spelt = spell(graph, vocabulary, max(1, *(judge.tree.context for judge in judges)))
    lattice, parts = spelt.lattice, [_arc_scores(spelt, judge) for judge in judges]
    acoustic = np.sum([j.share * part[0] for j, part in zip(judges, parts, strict=True)], axis=0)
    scores = lattice.scores + np.mean([part[1] for part in parts], axis=0)
    arcs = pack_arcs(lattice.sources, lattice.targets, lattice.labels, scores)
    lattice = replace(lattice, arcs=arcs, acoustic_scores=acoustic.astype(np.float32))
    kept = lattice.within(Weights(1.0), 1e30)
    return lattice.subset(kept) if np.isfinite(scores[kept]).all() and len(kept) else None


def _arc_scores(spelt: SpeltGraph, judge: Judge) -> tuple[np.ndarray, np.ndarray]:
    """Each arc's log-likelihood; and the score of its transitions and of pausing or not."""
    hmm, tree, lattice = judge.hmm, judge.tree, spelt.lattice
    phones = spelt.windows[:, spelt.windows.shape[1] // 2].astype(np.int64)
    tied = np.zeros((len(phones), tree.roots.shape[1]), np.int32)
    rows, distributions = np.nonzero(tree.roots[phones // POSITIONS] >= 0)
    tied[rows, distributions] = tree.tied_states(spelt.windows[rows], distributions)
    table, costs = hmm.transitions, hmm.config.transition_scale * hmm.log_probabilities
    moves = (np.append(hmm.entries, len(costs)), table.source, table.target, table.distribution)

    order = np.lexsort((lattice.ends, lattice.starts, spelt.units))
    order = order[spelt.units[order] >= 0]
    spans = (spelt.units[order], lattice.starts[order], lattice.ends[order])
    found = np.zeros((2, len(order)))
    shape = (2, 2, np.diff(spelt.splits).max() + 1, table.target.max() + 2)
    model = (spelt.splits, phones, tied, moves, costs)
    needed = np.zeros((tree.num_states, lattice.ends.max()), bool)
    _mark(spans, spelt.splits, tied, needed)
    states, frames = np.divmod(np.flatnonzero(needed), needed.shape[1])
    by_frame, scores = frames.argsort(kind="stable"), np.empty(needed.T.shape, np.float32)
    cells = frames[by_frame], states[by_frame]
    scores[cells] = judge.score(*cells)
    _align(spans, *model, scores, judge.acoustic_scale, found, np.empty(shape))

    totals, transitions = np.zeros((2, len(lattice.arcs)))
    totals[order], transitions[order] = found
    fits = np.isfinite(totals)
    pause = max(hmm.config.silence_probability, _RAREST_PAUSE * (lattice.labels == NO_WORD).any())
    with np.errstate(divide="ignore"):
        choices = np.log(np.where(lattice.labels == NO_WORD, pause, 1 - pause))
    acoustic = np.where(fits, totals - transitions, 0) / judge.acoustic_scale
    return acoustic, np.where(fits, transitions + choices * ~spelt.follows_pause, -np.inf)


@hot_kernel
def _mark(
    spans: tuple[np.ndarray, np.ndarray, np.ndarray],
    splits: np.ndarray,
    tied: np.ndarray,
    needed: np.ndarray,
) -> None:
    """Set the cells of ``needed``, (tied states, frames), that the spans can reach."""
    units, starts, ends = spans
    for span in range(len(units)):
        for place in range(splits[units[span]], splits[units[span] + 1]):
            for state in tied[place]:
                needed[state, starts[span] : ends[span]] = True


@hot_kernel
def _align(
    spans: tuple[np.ndarray, np.ndarray, np.ndarray],
    splits: np.ndarray,
    phones: np.ndarray,
    tied: np.ndarray,
    moves: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    costs: np.ndarray,
    scores: np.ndarray,
    scale: float,
    found: np.ndarray,
    cells: np.ndarray,
) -> None:
    """Viterbi for each (unit, start, end). Sorted spans that differ only in their end share it.

    ``cells`` is (two frames in turn, total and transitions' part, phone, HMM state). A phone's
    last place, which OUTSIDE indexes, holds the best way into it.
    """
    (units, starts, ends), (entries, sources, targets, distributions) = spans, moves
    frame = 0
    for span in range(len(units)):
        first, size = splits[units[span]], splits[units[span] + 1] - splits[units[span]]
        if span == 0 or units[span] != units[span - 1] or starts[span] != starts[span - 1]:
            frame = starts[span]
            cells[frame % 2, 0, : size + 1] = -np.inf
            cells[frame % 2, :, 0, OUTSIDE] = 0.0
        while frame < ends[span]:
            old, new, row = cells[frame % 2], cells[1 - frame % 2], scores[frame]
            for place in range(size + 1):
                for state in range(new.shape[2]):
                    new[0, place, state] = -np.inf
            for place in range(size):
                phone = phones[first + place]
                for move in range(entries[phone], entries[phone + 1]):
                    source, target = sources[move], targets[move]
                    if target != OUTSIDE:
                        emitted = scale * row[tied[first + place, distributions[move]]]
                        total = old[0, place, source] + costs[move] + emitted
                        if total > new[0, place, target]:
                            new[0, place, target] = total
                            new[1, place, target] = old[1, place, source] + costs[move]
                for move in range(entries[phone], entries[phone + 1]):
                    if targets[move] == OUTSIDE:
                        total = new[0, place, sources[move]] + costs[move]
                        if total > new[0, place + 1, OUTSIDE]:
                            new[0, place + 1, OUTSIDE] = total
                            new[1, place + 1, OUTSIDE] = new[1, place, sources[move]] + costs[move]
            frame += 1
        found[0, span] = cells[frame % 2, 0, size, OUTSIDE]
        found[1, span] = cells[frame % 2, 1, size, OUTSIDE] if found[0, span] > -np.inf else 0.0
