"""SPIF as a feature: a search gives each frame a Gaussian, and that chooses its dictionary."""

import zlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from combo.common.device import load_linear_algebra
from combo.common.parallel import shared_map
from combo.common.storage import storable
from combo.features.dataset import Batch, Dataset
from combo.features.frames import Frames
from combo.features.front_end import DerivedFeature, FrontEnd
from combo.papers.exponential.spif import Spif
from combo.search.config import Pruning
from combo.system.first_pass import FirstPass


@storable
class SpifPosteriors(DerivedFeature):
    """The log posteriors of the phones at each frame of a first pass."""

    name = "spif"
    batch_frames = 250_000  # so that many frames share each dictionary

    def __init__(self, first_pass: FirstPass, pruning: Pruning, spif: Spif) -> None:
        super().__init__()
        self.first_pass, self.pruning, self.spif = first_pass, pruning, spif
        self.dimension = spif.classes

    def inputs(self) -> FrontEnd:
        return self.first_pass.as_model().front_end

    def compute(self, data: Dataset) -> Iterator[Frames]:
        def posteriors(index: int) -> Frames:
            batch = data[index]
            frames, owners = (
                batch.features[FirstPass.name],
                owners_of(batch, self.spif.config.leave_out),
            )
            gaussians = best_gaussians(self.first_pass, batch, self.pruning)
            return frames.with_values(self.spif(frames.values, gaussians, owners.to(data.device)))

        load_linear_algebra(data.device)
        return shared_map(posteriors, range(len(data)), "SPIF")


def best_gaussians(first_pass: FirstPass, batch: Batch, pruning: Pruning) -> np.ndarray:
    """At each frame, the likeliest Gaussian of the state that the best path has there."""
    model = first_pass.as_model()
    path = first_pass.decoder(model).recognise(model, batch, replace(pruning, lattice_beam=0.0))
    frames = model.frames(batch).values
    shares, _ = model.gaussians.posteriors(frames, path.occupancy(model.device))
    zeros = torch.zeros_like(frames[:, 0])
    highest = zeros.scatter_reduce(0, shares.frames, shares.weights, "amax")
    best = shares.where(shares.weights == highest[shares.frames])
    return zeros.long().scatter_reduce(0, best.frames, best.columns, "amax").cpu().numpy()


def owners_of(batch: Batch, leave_out: str) -> Tensor:
    """At each frame, a hash of its ``speaker`` or ``utterance``, as exemplars have one."""
    names = [each.speaker if leave_out == "speaker" else each.id for each in batch.utterances]
    hashes = [zlib.crc32(name.encode(errors="surrogateescape")) % 2**24 for name in names]
    return torch.from_numpy(np.repeat(hashes, batch.lengths)).int()
