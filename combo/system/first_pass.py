"""What one system makes of the speech, as a feature for the systems that follow it."""

import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import torch

from combo.common.parallel import shared_map
from combo.common.storage import storable
from combo.features.derived import DerivedFeature
from combo.features.extraction import precomputed, temporary_dataset, write_frames
from combo.features.frames import Frames
from combo.search.config import Pruning
from combo.system.decoder import Decoder
from combo.system.model import AcousticModel
from combo.system.system import System, evaluating

if TYPE_CHECKING:
    from lhotse.cut import Cut


@storable
class FirstPass(DerivedFeature):
    """The frames that ``system`` scores, after its unsupervised adaptation and any offsets.

    With a ``pruning``, one more search adds three values: the Gaussian that its best path has at
    the frame, and hashes of the names of the utterance and of the speaker. All are whole numbers
    that a float32 holds exactly.
    """

    name = "first_pass"

    def __init__(self, system: System, pruning: Pruning | None = None) -> None:
        super().__init__()
        self.system, self.pruning = system.requires_grad_(False), pruning
        self.dimension = system.dimension + 3 * (pruning is not None)

    def as_model(self) -> AcousticModel:
        """The system's own emissions, reading this feature."""
        model = self.system.model
        front_end = model.front_end.reading(self).columns(0, model.dimension)
        parts = (model.hmm, model.tree, model.emissions)
        return AcousticModel(front_end, *parts, score_scale=model.score_scale)

    def write(self, folder: Path | None, cuts: Sequence["Cut"]) -> None:
        system, model = self.system, self.system.model
        decoder = Decoder(model, system.vocabulary, system.graph, system.config, system.engine())

        def recognise(index: int) -> Frames:
            batch = data[index]
            frames = model.frames(batch)
            if self.pruning is None:
                return frames
            path = decoder.recognise(model, batch, replace(self.pruning, lattice_beam=0.0))
            shares, _ = model.gaussians.posteriors(frames.values, path.occupancy(data.device))
            zeros = torch.zeros_like(frames.values[:, 0])
            highest = zeros.scatter_reduce(0, shares.frames, shares.weights, "amax")
            best = shares.where(shares.weights == highest[shares.frames])
            gaussians = zeros.scatter_reduce(0, best.frames, best.columns.float(), "amax")
            names = [[_hash(each.id), _hash(each.speaker)] for each in batch.utterances]
            columns = [frames.values, gaussians[:, None], frames.per_frame(zeros.new_tensor(names))]
            return frames.with_values(torch.cat(columns, dim=1))

        with evaluating(system):
            data = precomputed(temporary_dataset(cuts, model.front_end), model.front_end)
            data = decoder.adapted(data)
            write_frames(folder, data, shared_map(recognise, range(len(data)), "First pass"))


def _hash(name: str) -> int:
    return zlib.crc32(name.encode(errors="surrogateescape")) % 2**24
