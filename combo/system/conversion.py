"""Alignments for a model that cannot align yet, and has HMMs or a frame rate of its own."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from combo.emissions.decodable import Decodable
from combo.features.dataset import Batch
from combo.features.frames import Frames
from combo.graphs.graph import Graph
from combo.graphs.vocabulary import POSITIONS
from combo.search.trellis import Trellis
from combo.system.aligner import Aligner
from combo.system.alignment import Alignment

_WRONG_PHONE = 3.0  # the cost of a step in a phone that the source has at none of its frames


@dataclass(frozen=True)
class ConvertingAligner(Aligner):
    """The model's source aligns. The result is the model's path that keeps closest to that.

    A search finds it, since a short phone may have to borrow steps from its neighbours.
    """

    def search(self, batch: Batch) -> list[tuple[Graph, Trellis] | None]:
        source = Aligner(self.model.ml_model(), self.vocabulary, self.engine, self.pruning)
        alignment = source.align_batch(batch)
        found = self.search_on(batch, Decodable.of(self._closeness(batch, alignment)))
        is_aligned = np.isin(batch.splits[:-1], alignment.frames)
        return [each if aligned else None for each, aligned in zip(found, is_aligned, strict=True)]

    def _closeness(self, batch: Batch, alignment: Alignment) -> Frames:
        """At each step, how well each tied state fits the aligned phone and the place in it."""
        hmm, steps = self.model.ml_model().hmm, self.model.steps(batch)
        step_of_frame = np.concatenate(
            [
                first + np.arange(length) // self.model.subsampling
                for first, length in zip(steps.cumsum() - steps, batch.lengths, strict=True)
            ]
        )
        rows = step_of_frame[alignment.frames]
        frames = np.bincount(rows, minlength=steps.sum()).clip(1)
        shares = np.zeros((steps.sum(), len(hmm.inventory)), np.float32)
        phones = hmm.transitions.phone[alignment.transitions] // POSITIONS
        np.add.at(shares, (rows, phones), 1 / frames[rows])
        places = _places_in_phones(hmm.begins_phone[alignment.transitions])
        places = np.bincount(rows, places, len(frames)) / frames

        phones_of_states, places_of_states = self._states()
        scores = np.log(shares @ phones_of_states + np.exp(-_WRONG_PHONE))
        scores -= np.abs(places[:, None] - places_of_states)
        values = torch.from_numpy(scores / self.pruning.acoustic_scale).float()
        return Frames(values.to(self.model.device), steps)

    def _states(self) -> tuple[np.ndarray, np.ndarray]:
        """Which tied states each base phone has, and how far through its phone each state lies."""
        hmm, tree = self.model.hmm, self.model.tree
        roots, states = replace(tree, roots=tree.roots.reshape(-1, 1)).states_by_phone()
        phones, distributions = np.divmod(roots, tree.roots.shape[1])
        members = np.zeros((len(hmm.inventory), tree.num_states), np.float32)
        members[phones, states] = 1
        places = np.zeros(tree.num_states)
        places[states] = (distributions + 0.5) / (tree.roots >= 0).sum(1)[phones]
        return members, places


def _places_in_phones(begins: np.ndarray) -> np.ndarray:
    """How far through its phone each frame is, from 0 to 1. ``begins`` marks the first of each."""
    firsts, numbers = np.flatnonzero(begins), begins.cumsum() - 1
    return (np.arange(len(begins)) - firsts[numbers] + 0.5) / np.bincount(numbers)[numbers]
