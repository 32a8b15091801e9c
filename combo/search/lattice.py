"""Word lattices, with times and with acoustic, graph and LM scores apart."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from combo.common.jit import kernel
from combo.common.ragged import expand, rows_of, splits_of
from combo.common.storage import storable
from combo.emissions.base import Decodable
from combo.graphs.fsa import FINAL, Fsa, pack_arcs
from combo.graphs.vocabulary import NO_WORD

# --- Best paths and forward-backward on FSAs whose states are in topological order.


@kernel
def _sweep(
    sources: np.ndarray, targets: np.ndarray, scores: np.ndarray, size: int, summed: bool
) -> tuple[np.ndarray, np.ndarray]:
    forward, backward = np.full(size, -np.inf), np.full(size, -np.inf)
    forward[0] = backward[-1] = 0.0
    for arc in range(len(scores)):
        old, new = forward[targets[arc]], forward[sources[arc]] + scores[arc]
        forward[targets[arc]] = np.logaddexp(old, new) if summed else max(old, new)
    for arc in range(len(scores) - 1, -1, -1):
        old, new = backward[sources[arc]], backward[targets[arc]] + scores[arc]
        backward[sources[arc]] = np.logaddexp(old, new) if summed else max(old, new)
    return forward, backward


def state_scores(fsa: Fsa, scores: np.ndarray, summed: bool) -> tuple[np.ndarray, np.ndarray]:
    """Forward and backward scores of each state: of all paths if ``summed``, else of the best."""
    return _sweep(fsa.sources, fsa.targets, scores.astype(np.float64), fsa.num_states, summed)


def forward_backward(fsa: Fsa, scores: np.ndarray) -> tuple[float, np.ndarray]:
    """The log-sum of all paths under these arc scores, and each arc's posterior."""
    forward, backward = state_scores(fsa, scores, summed=True)
    return forward[-1], np.exp(forward[fsa.sources] + scores + backward[fsa.targets] - forward[-1])


def arcs_within(fsa: Fsa, scores: np.ndarray, beam: float) -> np.ndarray:
    """The arcs on paths within ``beam`` of the best."""
    forward, backward = state_scores(fsa, scores, summed=False)
    through = forward[fsa.sources] + scores + backward[fsa.targets]
    return np.flatnonzero(through >= forward[-1] - beam)


def best_path(fsa: Fsa, scores: np.ndarray) -> np.ndarray:
    """The arcs of the best path under these arc scores, the final arc included."""
    return _trace(fsa.sources, fsa.targets, scores.astype(np.float64), fsa.num_states)


@kernel
def _trace(sources: np.ndarray, targets: np.ndarray, scores: np.ndarray, size: int) -> np.ndarray:
    best, leaving = np.full(size, -np.inf), np.full(size, -1)
    best[-1] = 0.0
    for arc in range(len(scores) - 1, -1, -1):
        score = best[targets[arc]] + scores[arc]
        if score >= best[sources[arc]]:
            best[sources[arc]], leaving[sources[arc]] = score, arc
    path = [leaving[0]]
    while targets[path[-1]] != size - 1:
        path.append(leaving[targets[path[-1]]])
    return np.array(path)


def expected_sums(fsa: Fsa, scores: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each arc, the mean sum of ``values`` along the paths through it."""
    forward, backward = state_scores(fsa, scores, summed=True)
    entering = np.exp(forward[fsa.sources] + scores - forward[fsa.targets])
    leaving = np.exp(scores + backward[fsa.targets] - backward[fsa.sources])
    return _average(fsa.sources, fsa.targets, entering, leaving, values.astype(np.float64))


@kernel
def _average(
    sources: np.ndarray,
    targets: np.ndarray,
    entering: np.ndarray,
    leaving: np.ndarray,
    values: np.ndarray,
) -> np.ndarray:
    """``entering`` and ``leaving`` are each arc's share of its target's and its source's paths."""
    before, after = np.zeros(targets.max() + 1), np.zeros(targets.max() + 1)
    for arc in range(len(values)):
        before[targets[arc]] += entering[arc] * (before[sources[arc]] + values[arc])
    for arc in range(len(values) - 1, -1, -1):
        after[sources[arc]] += leaving[arc] * (after[targets[arc]] + values[arc])
    return before[sources] + values + after[targets]


# --- Word lattices, with times and with acoustic, graph and LM scores apart.


@storable
@dataclass(frozen=True)
class Weights:
    """A path scores ``acoustic / lm_weight + graph - insertion_penalty * words``."""

    lm_weight: float
    insertion_penalty: float = 0.0


@storable
@dataclass(frozen=True, eq=False)
class Lattice(Fsa):
    """Labels are words, with NO_WORD for pauses, and scores are those of the graph.

    The graph spreads an LM score over neighbouring arcs, so compare whole paths, not arcs.
    """

    starts: np.ndarray  # the first frame
    ends: np.ndarray  # the frame after the last
    acoustic_scores: np.ndarray  # unscaled log-likelihoods
    lm_scores: np.ndarray  # the LM's part of the graph scores

    @staticmethod
    def empty() -> "Lattice":
        """The lattice of no frames and no words."""
        zero, score = np.zeros(1, np.int32), np.zeros(1, np.float32)
        return Lattice(pack_arcs(zero, zero + 1, zero + FINAL, score), zero, zero, score, score)

    @property
    def is_pause(self) -> np.ndarray:
        """Which arcs take frames and hold no word."""
        return (self.labels == NO_WORD) & (self.starts < self.ends)

    def weighted(self, weights: Weights, words: np.ndarray | None = None) -> np.ndarray:
        """One score for each arc. ``words`` says which arcs count as one, if not all do."""
        penalties = weights.insertion_penalty * (self.labels > NO_WORD if words is None else words)
        return self.acoustic_scores / np.float64(weights.lm_weight) + self.scores - penalties

    def best_path(self, weights: Weights) -> np.ndarray:
        return best_path(self, self.weighted(weights))

    def within(self, weights: Weights, beam: float) -> np.ndarray:
        """The arcs on paths within ``beam`` of the best."""
        return arcs_within(self, self.weighted(weights), beam)

    def connected(self) -> "Lattice":
        """Without the arcs that lie on no path from the start to the end."""
        return self.subset(self.within(Weights(1.0), 1e30))

    def relabelled(self, labels: Sequence[int]) -> "Lattice":
        """``labels`` has the new label for each old one."""
        new = np.array([*labels, FINAL])[self.labels]
        return replace(self, arcs=pack_arcs(self.sources, self.targets, new, self.scores))

    def with_lm_scores(
        self, old: np.ndarray, sources: np.ndarray, targets: np.ndarray, lm_scores: np.ndarray
    ) -> "Lattice":
        """Copies of the arcs ``old``, between new states and with new scores for the LM's."""
        scores = self.scores[old] - self.lm_scores[old] + lm_scores
        return Lattice(
            pack_arcs(sources, targets, self.labels[old], scores),
            self.starts[old],
            self.ends[old],
            self.acoustic_scores[old],
            lm_scores.astype(np.float32),
        )

    def nbest(self, weights: Weights, count: int, hidden: int = NO_WORD) -> list[np.ndarray]:
        """The best paths of up to ``count`` different word sequences, best first.

        Labels up to ``hidden`` do not make two sequences differ.
        """
        scores = self.weighted(weights)
        _, backward = state_scores(self, scores, summed=False)
        losses = (backward[self.sources] - scores - backward[self.targets]).clip(0).tolist()
        splits, targets, labels = self.splits.tolist(), self.targets.tolist(), self.labels.tolist()
        queue: list[tuple[float, int, tuple[int, ...], tuple[int, ...]]] = [(0.0, 0, (), ())]
        seen: set[tuple[int, tuple[int, ...]]] = set()
        paths: list[np.ndarray] = []
        while queue and len(paths) < count:
            loss, negated, words, path = heapq.heappop(queue)  # ties go to the latest state
            state = -negated
            if (state, words) in seen:
                continue
            seen.add((state, words))
            if state == self.num_states - 1:
                paths.append(np.array(path))
            for arc in range(splits[state], splits[state + 1]):
                longer = (*words, labels[arc]) if labels[arc] > hidden else words
                heapq.heappush(queue, (loss + losses[arc], -targets[arc], longer, (*path, arc)))
        return paths


# --- The frame-level lattice that either engine returns.


@dataclass(frozen=True, eq=False)
class Trellis(Fsa):
    """The arcs of a graph that survived at each frame, with the graph's labels and scores."""

    graph_arcs: np.ndarray
    frames: np.ndarray  # a final arc has the frame after the last
    acoustic_scores: np.ndarray  # unscaled log-likelihoods

    def weighted(self, acoustic_scale: float) -> np.ndarray:
        return self.scores + acoustic_scale * self.acoustic_scores

    def best_path(self, acoustic_scale: float) -> np.ndarray:
        """One arc for each frame."""
        return best_path(self, self.weighted(acoustic_scale))[:-1]

    def only_best(self, acoustic_scale: float) -> "Trellis":
        """The trellis of the best path alone."""
        return self.subset(best_path(self, self.weighted(acoustic_scale)))

    def posteriors(self, acoustic_scale: float, threshold: float) -> tuple[np.ndarray, np.ndarray]:
        """The arcs that take a frame with a posterior over ``threshold``, and those posteriors."""
        _, posteriors = forward_backward(self, self.weighted(acoustic_scale))
        arcs = np.flatnonzero((posteriors > threshold) & (self.labels != FINAL))
        return arcs, posteriors[arcs]


# --- Word lattices whose arcs keep their alignments, so that another model can score them.


@dataclass(frozen=True)
class AlignedLattice:
    """A step is one frame of one arc. Steps lie arc after arc."""

    lattice: Lattice
    states: np.ndarray  # the tied state of each step
    transitions: np.ndarray

    @staticmethod
    def empty() -> "AlignedLattice":
        return AlignedLattice(Lattice.empty(), np.zeros(0, np.int32), np.zeros(0, np.int32))

    @cached_property
    def splits(self) -> np.ndarray:
        """Arc -> its steps."""
        return splits_of(self.lattice.ends - self.lattice.starts)

    @cached_property
    def arcs(self) -> np.ndarray:
        """The arc of each step."""
        return rows_of(self.splits)

    @cached_property
    def frames(self) -> np.ndarray:
        """The frame of each step."""
        return np.arange(len(self.arcs)) + (self.lattice.starts - self.splits[:-1])[self.arcs]

    def beside(self, path: "AlignedLattice") -> tuple["AlignedLattice", np.ndarray]:
        """This lattice with a one-path lattice added from start to end, and that path's arcs."""
        ours, theirs = self.lattice, path.lattice
        added, final = theirs.num_states - 2, ours.num_states - 1
        first, second = ours.arcs.copy(), theirs.arcs.copy()
        first[ours.targets == final, 1] += added
        second[:, :2] += (final - 1) * (second[:, :2] > 0)
        attributes = ([getattr(each, f.name) for each in (ours, theirs)] for f in fields(ours)[1:])
        both = Lattice(np.concatenate([first, second]), *map(np.concatenate, attributes))
        order = np.argsort(both.sources, kind="stable")
        _, steps = expand(splits_of(both.ends - both.starts), order)
        joined = AlignedLattice(
            both.subset(order),
            np.concatenate([self.states, path.states])[steps],
            np.concatenate([self.transitions, path.transitions])[steps],
        )
        return joined, np.flatnonzero(order >= len(first))


@storable
@dataclass(frozen=True)
class LatticeBatch:
    """The lattices of a batch, and the distinct (frame, tied state) cells that their steps use."""

    lattices: list[Lattice]
    cell_frames: np.ndarray  # counted through the batch, and sorted
    cell_states: np.ndarray
    step_cells: np.ndarray

    @staticmethod
    def of(aligned: Sequence[AlignedLattice], first_frames: Sequence[int]) -> "LatticeBatch":
        pairs = zip(aligned, first_frames, strict=True)
        frames = np.concatenate(
            [np.zeros(0, np.int64), *(each.frames + first for each, first in pairs)]
        )
        states = np.concatenate([np.zeros(0, np.int32), *(each.states for each in aligned)])
        width = states.max(initial=0) + 1
        cells, step_cells = np.unique(frames * width + states, return_inverse=True)
        columns = (each.astype(np.int32) for each in (*np.divmod(cells, width), step_cells))
        return LatticeBatch([each.lattice for each in aligned], *columns)

    def cells(self, device: torch.device) -> tuple[Tensor, Tensor]:
        frames, states = torch.from_numpy(self.cell_frames), torch.from_numpy(self.cell_states)
        return frames.to(device).long(), states.to(device).long()

    def cell_scores(self, decodable: Decodable) -> Tensor:
        return decodable.pairs(*self.cells(decodable.device))

    def arc_scores(self, cell_scores: Tensor) -> Tensor:
        """The acoustic score of each arc of each lattice, in float64."""
        sizes = np.concatenate([lattice.ends - lattice.starts for lattice in self.lattices])
        arcs, cells = (
            torch.from_numpy(index).to(cell_scores.device).long()
            for index in (rows_of(splits_of(sizes)), self.step_cells)
        )
        steps = cell_scores.double().index_select(0, cells)
        return steps.new_zeros(len(sizes)).index_add(0, arcs, steps)

    @torch.no_grad()
    def rescored(self, decodable: Decodable) -> list[Lattice]:
        """The lattices with the acoustic scores of ``decodable``."""
        scores = self.arc_scores(self.cell_scores(decodable)).float().cpu().numpy()
        parts = np.split(scores, np.cumsum([len(lattice.arcs) for lattice in self.lattices])[:-1])
        return [replace(a, acoustic_scores=b) for a, b in zip(self.lattices, parts, strict=True)]
