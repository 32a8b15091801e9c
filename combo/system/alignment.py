"""Which HMM states hold the frames of a batch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from combo.common.journal import resumable
from combo.common.parallel import shared_map
from combo.common.ragged import splits_of
from combo.common.storage import storable
from combo.emissions.base import Occupancy
from combo.features.dataset import Batch, Dataset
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

    frames: np.ndarray  # counted through the batch; of a model that subsamples, its steps
    states: np.ndarray  # tied
    transitions: np.ndarray
    weights: np.ndarray

    @staticmethod
    def join(parts: Sequence["Alignment"]) -> "Alignment":
        kinds = {"frames": np.int32, "states": np.int32, "transitions": np.int32}
        columns = (
            np.concatenate(
                [np.zeros(0, kind), *(getattr(part, name) for part in parts)], dtype=kind
            )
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

    def where(self, kept: np.ndarray | slice) -> "Alignment":
        return Alignment(*(column[kept] for column in vars(self).values()))

    def weigh_silence(self, hmm: Hmm, weight: float) -> "Alignment":
        """Scale the weights of silence and spoken noise."""
        is_speech = hmm.is_speech(hmm.transitions.phone[self.transitions])
        weights = np.where(is_speech, self.weights, self.weights * np.float32(weight))
        return Alignment(self.frames, self.states, self.transitions, weights).where(weights > 0)


def search_batches(
    search: Callable[[Batch], Alignment], data: Dataset, batch_frames: int | None, description: str
) -> list[Alignment]:
    """An alignment for each batch of ``data``. ``batch_frames`` is the engine's."""
    searched = data if batch_frames is None else data.by_length(batch_frames)

    def search_all() -> list[Alignment]:
        found = list(shared_map(lambda i: search(searched[i]), range(len(searched)), description))
        return found if searched is data else regrouped(found, searched, data)

    return resumable("alignments", search_all)


def by_utterance(alignments: Sequence[Alignment], data: Dataset) -> dict[str, Alignment]:
    """Each utterance's part, with frames counted from its own start."""
    parts = {}
    for utterances, alignment in zip(data.groups, alignments, strict=True):
        splits = splits_of([utterance.length for utterance in utterances])
        entries = np.searchsorted(alignment.frames, splits)
        for place, utterance in enumerate(utterances):
            own = alignment.where(slice(*entries[place : place + 2]))
            parts[utterance.id] = replace(own, frames=own.frames - int(splits[place]))
    return parts


def regrouped(alignments: Sequence[Alignment], old: Dataset, new: Dataset) -> list[Alignment]:
    """For other batches of the same utterances."""
    parts, joined = by_utterance(alignments, old), []
    for utterances in new.groups:
        own = [parts.pop(utterance.id) for utterance in utterances]
        pairs = zip(own, splits_of([utterance.length for utterance in utterances]), strict=False)
        joined.append(Alignment.join([replace(a, frames=a.frames + first) for a, first in pairs]))
    return joined
