"""Lattices of words and of frames, and the algorithms that serve any acyclic FSA.

- A :class:`Trellis` is what a search returns. It has an arc for each frame, like Kaldi's raw
  state-level ``Lattice``.
- A :class:`Lattice` has an arc for each word, with its times, and with acoustic, graph and LM
  scores apart. It is like a word-aligned ``CompactLattice`` without the alignments.
- An :class:`AlignedLattice` keeps those alignments too, so that another model can score it, and a
  :class:`LatticeBatch` is several of them, made ready for discriminative training.

Scores are log probabilities as in k2, so higher is better, where Kaldi has costs. The states of all
these FSAs are in topological order, so one pass over the arcs is a forward pass.
"""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from combo.common.jit import kernel
from combo.common.ragged import expand, rows_of, splits_of
from combo.common.storable import storable
from combo.emissions.base import Decodable
from combo.graphs.fsa import FINAL, Fsa, pack_arcs
from combo.graphs.vocabulary import NO_WORD


@storable
@dataclass(frozen=True)
class Weights:
    """The balance of the scores in a lattice, which is tuned on dev.

    A path scores ``acoustic / lm_weight + graph - insertion_penalty * words``. These are the
    ``LMWT`` and the word insertion penalty of Kaldi's scoring scripts.
    """

    lm_weight: float
    insertion_penalty: float = 0.0


@storable
@dataclass(frozen=True, eq=False)
class Lattice(Fsa):
    """A word lattice. Labels are words, with NO_WORD for pauses, and scores are the graph's.

    The graph spreads an LM score over neighbouring arcs, so compare whole paths, not arcs.

    Attributes:
        starts: The first frame of each arc.
        ends: The frame after its last.
        acoustic_scores: Its unscaled log-likelihood.
        lm_scores: The LM's part of its graph score.
    """

    starts: np.ndarray
    ends: np.ndarray
    acoustic_scores: np.ndarray
    lm_scores: np.ndarray

    @staticmethod
    def empty() -> "Lattice":
        """Return the lattice of no frames and no words, which has only a final arc."""
        zero, score = np.zeros(1, np.int32), np.zeros(1, np.float32)
        return Lattice(pack_arcs(zero, zero + 1, zero + FINAL, score), zero, zero, score, score)

    @property
    def is_pause(self) -> np.ndarray:
        """Return whether each arc takes frames and holds no word."""
        return (self.labels == NO_WORD) & (self.starts < self.ends)

    def weighted(self, weights: Weights, words: np.ndarray | None = None) -> np.ndarray:
        """Return the total score of each arc under ``weights``, in float64.

        ``words`` is a mask of the arcs that pay the insertion penalty. By default all words do, but
        of subword units only the last of each word should.
        """
        if words is None:
            words = self.labels > NO_WORD
        penalties = weights.insertion_penalty * words
        return self.acoustic_scores / np.float64(weights.lm_weight) + self.scores - penalties

    def best_path(self, weights: Weights) -> np.ndarray:
        """Return the arcs of the best path, the final arc included."""
        return best_path(self, self.weighted(weights))

    def within(self, weights: Weights, beam: float) -> np.ndarray:
        """Return the arcs on paths within ``beam`` of the best, which ``lattice-prune`` keeps."""
        return _arcs_within(self, self.weighted(weights), beam)

    def connected(self) -> "Lattice":
        """Return this lattice without the arcs that lie on no path from the start to the end."""
        return self.subset(self.within(Weights(1.0), 1e30))

    def relabelled(self, labels: Sequence[int]) -> "Lattice":
        """Return this lattice with ``labels[old]`` in place of each old label but FINAL."""
        new_labels = np.array([*labels, FINAL])[self.labels]
        return replace(self, arcs=pack_arcs(self.sources, self.targets, new_labels, self.scores))

    def with_lm_scores(
        self, old: np.ndarray, sources: np.ndarray, targets: np.ndarray, lm_scores: np.ndarray
    ) -> "Lattice":
        """Return a lattice of copies of the arcs ``old``, between new states.

        ``lm_scores`` replaces the LM's part of their graph scores. All four arrays have one entry
        for each new arc.
        """
        scores = self.scores[old] - self.lm_scores[old] + lm_scores
        return Lattice(
            pack_arcs(sources, targets, self.labels[old], scores),
            self.starts[old],
            self.ends[old],
            self.acoustic_scores[old],
            lm_scores.astype(np.float32),
        )

    def nbest(self, weights: Weights, count: int, hidden: int = NO_WORD) -> list[np.ndarray]:
        """Return the best paths of up to ``count`` different word sequences, best first.

        Each path is an array of arcs. Labels up to ``hidden`` do not make two sequences differ.
        """
        scores = self.weighted(weights)
        _, backward = state_scores(self, scores, summed=False)
        # This is an A* search with an exact heuristic. An arc's loss is what a path gives up by
        # taking it in place of the best way on, so paths end in the order of their scores.
        losses = (backward[self.sources] - scores - backward[self.targets]).clip(0).tolist()
        splits, targets, labels = self.splits.tolist(), self.targets.tolist(), self.labels.tolist()
        queue: list[tuple[float, int, tuple[int, ...], tuple[int, ...]]] = [(0.0, 0, (), ())]
        seen: set[tuple[int, tuple[int, ...]]] = set()
        paths: list[np.ndarray] = []
        while queue and len(paths) < count:
            loss, negated_state, words, path = heapq.heappop(queue)  # ties go to the latest state
            state = -negated_state
            if (state, words) in seen:
                continue
            seen.add((state, words))
            if state == self.num_states - 1:
                paths.append(np.array(path))
            for arc in range(splits[state], splits[state + 1]):
                longer = (*words, labels[arc]) if labels[arc] > hidden else words
                heapq.heappush(queue, (loss + losses[arc], -targets[arc], longer, (*path, arc)))
        return paths


@dataclass(frozen=True, eq=False)
class Trellis(Fsa):
    """The arcs of a graph that survived at each frame, with the graph's labels and scores.

    Attributes:
        graph_arcs: The arc of the graph behind each arc.
        frames: The frame that it takes. A final arc has the frame after the last.
        acoustic_scores: Its unscaled log-likelihood.
    """

    graph_arcs: np.ndarray
    frames: np.ndarray
    acoustic_scores: np.ndarray

    def weighted(self, acoustic_scale: float) -> np.ndarray:
        """Return the total score of each arc."""
        return self.scores + acoustic_scale * self.acoustic_scores

    def best_path(self, acoustic_scale: float) -> np.ndarray:
        """Return the arcs of the best path, one for each frame, without the final arc."""
        return best_path(self, self.weighted(acoustic_scale))[:-1]

    def only_best(self, acoustic_scale: float) -> "Trellis":
        """Return the trellis of the best path alone."""
        return self.subset(best_path(self, self.weighted(acoustic_scale)))

    def pruned(self, acoustic_scale: float, beam: float) -> "Trellis | None":
        """Return the trellis of the paths within ``beam`` of the best, or None if there is none."""
        scores = self.weighted(acoustic_scale)
        forward, backward = state_scores(self, scores, summed=False)
        through = forward[self.sources] + scores + backward[self.targets]
        arcs = np.flatnonzero(through > forward[-1] - beam - 1e-6)
        return self.subset(arcs) if len(arcs) else None

    def posteriors(self, acoustic_scale: float, threshold: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the arcs, other than final ones, whose posteriors exceed ``threshold``.

        The second result is those posteriors.
        """
        _, posteriors = forward_backward(self, self.weighted(acoustic_scale))
        arcs = np.flatnonzero((posteriors > threshold) & (self.labels != FINAL))
        return arcs, posteriors[arcs]


@dataclass(frozen=True)
class AlignedLattice:
    """A word lattice whose arcs keep their alignments, like Kaldi's ``CompactLattice``.

    A step is one frame of one arc. The steps of the first arc come first, then the second's.

    Attributes:
        lattice: The words.
        states: The tied state of each step.
        transitions: The HMM transition that each step takes.
    """

    lattice: Lattice
    states: np.ndarray
    transitions: np.ndarray

    @staticmethod
    def empty() -> "AlignedLattice":
        """Return the aligned lattice of no frames and no words."""
        return AlignedLattice(Lattice.empty(), np.zeros(0, np.int32), np.zeros(0, np.int32))

    @cached_property
    def splits(self) -> np.ndarray:
        """Return the row splits from an arc to its steps."""
        return splits_of(self.lattice.ends - self.lattice.starts)

    @cached_property
    def arcs(self) -> np.ndarray:
        """Return the arc of each step."""
        return rows_of(self.splits)

    @cached_property
    def frames(self) -> np.ndarray:
        """Return the frame of each step."""
        return np.arange(len(self.arcs)) + (self.lattice.starts - self.splits[:-1])[self.arcs]

    def beside(self, path: "AlignedLattice") -> tuple["AlignedLattice", np.ndarray]:
        """Add a lattice of one path, such as the reference, that shares only start and end.

        Returns:
            The joined lattice, and the arcs that ``path`` has in it.
        """
        lattice, extra = self.lattice, path.lattice
        # The path's inner states are numbered just before the final state, which moves up.
        num_inner, final = extra.num_states - 2, lattice.num_states - 1
        arcs, extra_arcs = lattice.arcs.copy(), extra.arcs.copy()
        arcs[lattice.targets == final, 1] += num_inner
        extra_arcs[:, :2] += (final - 1) * (extra_arcs[:, :2] > 0)
        attributes = [
            np.concatenate([getattr(lattice, field.name), getattr(extra, field.name)])
            for field in fields(lattice)[1:]
        ]
        both = Lattice(np.concatenate([arcs, extra_arcs]), *attributes)
        order = np.argsort(both.sources, kind="stable")
        _, steps = expand(splits_of(both.ends - both.starts), order)
        joined = AlignedLattice(
            both.subset(order),
            np.concatenate([self.states, path.states])[steps],
            np.concatenate([self.transitions, path.transitions])[steps],
        )
        return joined, np.flatnonzero(order >= len(arcs))


@storable
@dataclass(frozen=True)
class LatticeBatch:
    """The aligned lattices of a batch, in the form in which a model scores them again.

    A cell is a frame with a tied state. Many arcs share each cell, so it is scored only once.

    Attributes:
        lattices: One for each utterance.
        cell_frames: The frame of each cell, counted through the batch, in rising order.
        cell_states: The tied state of each cell.
        step_cells: The cell of each step of each arc of each lattice.
    """

    lattices: list[Lattice]
    cell_frames: np.ndarray
    cell_states: np.ndarray
    step_cells: np.ndarray

    @staticmethod
    def of(aligned: Sequence[AlignedLattice], first_frames: Sequence[int]) -> "LatticeBatch":
        """Return the batch of lattices whose utterances begin at these ``first_frames``."""
        frame_parts, state_parts = [np.zeros(0, np.int64)], [np.zeros(0, np.int32)]
        for lattice, first_frame in zip(aligned, first_frames, strict=True):
            frame_parts.append(lattice.frames + first_frame)
            state_parts.append(lattice.states)
        frames, states = np.concatenate(frame_parts), np.concatenate(state_parts)
        width = states.max(initial=0) + 1
        cells, step_cells = np.unique(frames * width + states, return_inverse=True)
        cell_frames, cell_states = np.divmod(cells, width)
        return LatticeBatch(
            [lattice.lattice for lattice in aligned],
            cell_frames.astype(np.int32),
            cell_states.astype(np.int32),
            step_cells.astype(np.int32),
        )

    def cells(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """Return the frame and the tied state of each cell, as int64 on ``device``."""
        frames, states = torch.from_numpy(self.cell_frames), torch.from_numpy(self.cell_states)
        return frames.to(device).long(), states.to(device).long()

    def cell_scores(self, decodable: Decodable) -> Tensor:
        """Return the score of each cell under ``decodable``, which must have the batch's frames."""
        return decodable.pairs(*self.cells(decodable.device))

    def arc_scores(self, cell_scores: Tensor) -> Tensor:
        """Add up the cells' scores along each arc of each lattice, in float64."""
        sizes = np.concatenate([lattice.ends - lattice.starts for lattice in self.lattices])
        arcs, cells = (
            torch.from_numpy(index).to(cell_scores.device).long()
            for index in (rows_of(splits_of(sizes)), self.step_cells)
        )
        steps = cell_scores.double().index_select(0, cells)
        return steps.new_zeros(len(sizes)).index_add(0, arcs, steps)

    @torch.no_grad()
    def rescored(self, decodable: Decodable) -> list[Lattice]:
        """Return the lattices with the acoustic scores of ``decodable``, on the same alignments."""
        scores = self.arc_scores(self.cell_scores(decodable)).float().cpu().numpy()
        parts = np.split(scores, np.cumsum([len(lattice.arcs) for lattice in self.lattices])[:-1])
        return [
            replace(lattice, acoustic_scores=acoustic)
            for lattice, acoustic in zip(self.lattices, parts, strict=True)
        ]


def state_scores(fsa: Fsa, scores: np.ndarray, summed: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the forward and backward scores (alpha and beta) of each state, in float64.

    Args:
        fsa: Its states must be in topological order.
        scores: One for each arc, in place of the FSA's own.
        summed: Whether to add up all paths (the log semiring), or take the best (the tropical).
    """
    return _forward_and_backward(
        fsa.sources, fsa.targets, scores.astype(np.float64), fsa.num_states, summed
    )


def forward_backward(fsa: Fsa, scores: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the log-sum of all paths under these arc scores, and each arc's posterior."""
    forward, backward = state_scores(fsa, scores, summed=True)
    return forward[-1], np.exp(forward[fsa.sources] + scores + backward[fsa.targets] - forward[-1])


def best_path(fsa: Fsa, scores: np.ndarray) -> np.ndarray:
    """Return the arcs of the best path under these arc scores, the final arc included.

    Where paths tie, it takes the earliest arc out of each state.
    """
    return _best_arcs(fsa.sources, fsa.targets, scores.astype(np.float64), fsa.num_states)


def expected_sums(fsa: Fsa, scores: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return, for each arc, the expected sum of ``values`` along the paths through it.

    Both arrays have one entry for each arc. If ``values`` are the arcs' accuracies, this is the
    average accuracy that the second forward-backward pass of MPE finds.
    """
    forward, backward = state_scores(fsa, scores, summed=True)
    entering = np.exp(forward[fsa.sources] + scores - forward[fsa.targets])
    leaving = np.exp(scores + backward[fsa.targets] - backward[fsa.sources])
    return _mean_sums(fsa.sources, fsa.targets, entering, leaving, values.astype(np.float64))


def _arcs_within(fsa: Fsa, scores: np.ndarray, beam: float) -> np.ndarray:
    """Return the arcs on paths within ``beam`` of the best, under these arc scores."""
    forward, backward = state_scores(fsa, scores, summed=False)
    through = forward[fsa.sources] + scores + backward[fsa.targets]
    return np.flatnonzero(through >= forward[-1] - beam)


@kernel
def _forward_and_backward(
    sources: np.ndarray, targets: np.ndarray, scores: np.ndarray, num_states: int, summed: bool
) -> tuple[np.ndarray, np.ndarray]:
    forward, backward = np.full(num_states, -np.inf), np.full(num_states, -np.inf)
    forward[0] = backward[-1] = 0.0
    for arc in range(len(scores)):
        old, new = forward[targets[arc]], forward[sources[arc]] + scores[arc]
        forward[targets[arc]] = np.logaddexp(old, new) if summed else max(old, new)
    for arc in range(len(scores) - 1, -1, -1):
        old, new = backward[sources[arc]], backward[targets[arc]] + scores[arc]
        backward[sources[arc]] = np.logaddexp(old, new) if summed else max(old, new)
    return forward, backward


@kernel
def _best_arcs(
    sources: np.ndarray, targets: np.ndarray, scores: np.ndarray, num_states: int
) -> np.ndarray:
    """Find each state's best arc towards the end, and then follow those from the start."""
    best, leaving = np.full(num_states, -np.inf), np.full(num_states, -1)
    best[-1] = 0.0
    for arc in range(len(scores) - 1, -1, -1):
        score = best[targets[arc]] + scores[arc]
        if score >= best[sources[arc]]:
            best[sources[arc]], leaving[sources[arc]] = score, arc
    path = [leaving[0]]
    while targets[path[-1]] != num_states - 1:
        path.append(leaving[targets[path[-1]]])
    return np.array(path)


@kernel
def _mean_sums(
    sources: np.ndarray,
    targets: np.ndarray,
    entering: np.ndarray,
    leaving: np.ndarray,
    values: np.ndarray,
) -> np.ndarray:
    """Average the sums of ``values`` before and after each state, and join them at each arc.

    ``entering`` is each arc's share of the paths into its target, and ``leaving`` its share of the
    paths out of its source.
    """
    before, after = np.zeros(targets.max() + 1), np.zeros(targets.max() + 1)
    for arc in range(len(values)):
        before[targets[arc]] += entering[arc] * (before[sources[arc]] + values[arc])
    for arc in range(len(values) - 1, -1, -1):
        after[sources[arc]] += leaving[arc] * (after[targets[arc]] + values[arc])
    return before[sources] + values + after[targets]
