"""Word lattices, with times and with acoustic, graph and LM scores apart."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from combo.common.storage import storable
from combo.graphs.graph import FINAL, Fsa, pack_arcs
from combo.graphs.vocabulary import NO_WORD
from combo.search.paths import arcs_within, best_path, state_scores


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
