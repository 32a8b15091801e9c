"""The frame-level lattice that either engine returns."""

from dataclasses import dataclass

import numpy as np

from combo.graphs.graph import FINAL, Fsa
from combo.search.paths import best_path, forward_backward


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
