"""Which HMM states hold the frames of a batch."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from combo.common.storage import storable
from combo.emissions.base import Occupancy
from combo.graphs.graph import Graph
from combo.graphs.hmm import Hmm
from combo.search.config import Pruning
from combo.search.trellis import Trellis

_POSTERIOR_THRESHOLD = 1e-3


@storable
@dataclass(frozen=True)
class Alignment:
    """Weighted entries, sorted by frame. An utterance that could not be aligned has none.

    A Viterbi alignment has one entry for each frame; a Baum-Welch one has several.
    """

    frames: np.ndarray  # counted through the batch
    states: np.ndarray  # tied
    transitions: np.ndarray
    weights: np.ndarray

    @staticmethod
    def join(parts: Sequence["Alignment"]) -> "Alignment":
        kinds = {"frames": np.int32, "states": np.int32, "transitions": np.int32}
        columns = (
            np.concatenate([[], *(getattr(part, name) for part in parts)]).astype(kind)
            for name, kind in {**kinds, "weights": np.float32}.items()
        )
        return Alignment(*columns)

    @staticmethod
    def from_search(
        results: Sequence[tuple[Graph, Trellis] | None], splits: np.ndarray, pruning: Pruning
    ) -> "Alignment":
        """The posteriors within the lattice beam, or the best paths if that is zero."""
        parts = []
        for result, first in zip(results, splits[:-1], strict=True):
            if result is None:
                continue
            graph, trellis = result
            if pruning.lattice_beam:
                arcs, weights = trellis.posteriors(pruning.acoustic_scale, _POSTERIOR_THRESHOLD)
            else:
                arcs = trellis.best_path(pruning.acoustic_scale)
                weights = np.ones(len(arcs))
            transitions = graph.transitions[trellis.graph_arcs[arcs]]
            parts.append(
                Alignment(trellis.frames[arcs] + first, trellis.labels[arcs], transitions, weights)
            )
        return Alignment.join(parts)

    def occupancy(self, device: torch.device) -> Occupancy:
        frames, states = torch.from_numpy(self.frames), torch.from_numpy(self.states)
        return Occupancy(frames.long(), states.long(), torch.from_numpy(self.weights)).to(device)

    def where(self, kept: np.ndarray) -> "Alignment":
        return Alignment(*(column[kept] for column in vars(self).values()))

    def weigh_silence(self, hmm: Hmm, weight: float) -> "Alignment":
        """Scale the weights of silence and spoken noise."""
        is_speech = hmm.is_speech(hmm.transitions.phone[self.transitions])
        weights = np.where(is_speech, self.weights, self.weights * np.float32(weight))
        return Alignment(self.frames, self.states, self.transitions, weights).where(weights > 0)
