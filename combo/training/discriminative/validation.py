"""Choosing among models on dev, by rescoring the lattices of the model that they started from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from combo.common.parallel import parallel_map
from combo.common.ragged import splits_of
from combo.common.storage import storable
from combo.features.dataset import Batch, Dataset, Transforms
from combo.search.aligned import LatticeBatch
from combo.search.lattice import Lattice
from combo.system.decoder import Decoder
from combo.system.model import AcousticModel


@storable
@dataclass(frozen=True)
class DevLattices:
    transforms: Transforms
    batches: Sequence[LatticeBatch]

    @staticmethod
    def make(decoder: Decoder, data: Dataset) -> "DevLattices":
        """``data`` has its speakers' transforms."""

        def decode(index: int) -> LatticeBatch:
            batch = data[index]
            firsts = splits_of(decoder.model.steps(batch))[:-1].tolist()
            return LatticeBatch.of(list(decoder.decode_batch(batch)), firsts)

        return DevLattices(
            data.transforms, list(parallel_map(decode, range(len(data)), "Decoding"))
        )

    def rescored(self, model: AcousticModel, data: Dataset) -> dict[str, Lattice]:
        """The lattices, by utterance id, with the acoustic scores of ``model``."""
        data = data.adapted(self.transforms)

        def rescore(index: int) -> list[Lattice]:
            lattices = self.batches[index]
            return lattices.with_cell_scores(_cell_scores(lattices, model, data[index]))

        lattices = (
            each for batch in parallel_map(rescore, range(len(data)), "Rescoring") for each in batch
        )
        return {
            utterance.id: each for utterance, each in zip(data.utterances, lattices, strict=True)
        }


@torch.no_grad()
def _cell_scores(lattices: LatticeBatch, model: AcousticModel, batch: Batch) -> Tensor:
    """Run by run, since under MLLR each speaker has emissions of their own."""
    (frames, states), parts, first = lattices.cells(model.device), [], 0
    for decodable in model.decodables(batch):
        end = first + int(decodable.lengths.sum())
        own = slice(*np.searchsorted(lattices.cell_frames, [first, end]))
        parts.append(decodable.pairs(frames[own] - first, states[own]))
        first = end
    return torch.cat(parts)
