"""SPIF as a feature: a search gives each frame its rival states, and those make its dictionary."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from combo.common.device import load_linear_algebra
from combo.common.parallel import shared_map
from combo.common.storage import storable
from combo.features.dataset import Dataset
from combo.features.frames import Frames
from combo.features.front_end import DerivedFeature, FrontEnd
from combo.papers.exponential.lattice_spif import NO_STATE, LatticeSpif
from combo.papers.exponential.spif_feature import owners_of
from combo.search.aligned import AlignedLattice
from combo.search.config import Pruning
from combo.search.lattice import Weights
from combo.search.paths import forward_backward
from combo.system.adaptation.mllr import Mllr
from combo.system.first_pass import FirstPass

_LEAST_POSTERIOR = 1e-3  # of a rival


@storable
class LatticeSpifPosteriors(DerivedFeature):
    """The log posteriors of the phones at each frame of a first pass, which adapts by ``mllr``."""

    name = "spif"
    batch_frames = 100_000  # so that many frames share the work on each state's pool

    def __init__(
        self, first_pass: FirstPass, mllr: Mllr, pruning: Pruning, spif: LatticeSpif
    ) -> None:
        super().__init__()
        self.first_pass, self.mllr, self.pruning, self.spif = first_pass, mllr, pruning, spif
        self.dimension = spif.classes

    def inputs(self) -> FrontEnd:
        return self.first_pass.as_model().front_end

    def compute(self, data: Dataset) -> Iterator[Frames]:
        decoder = self.first_pass.decoder(self.first_pass.as_model().with_adaptation(self.mllr))
        decoder = replace(decoder, config=replace(decoder.config, pruning=self.pruning))
        data, config = decoder.adapted(data), self.spif.config
        weights = Weights(1 / self.pruning.acoustic_scale)

        def posteriors(index: int) -> Frames:
            batch = data[index]
            pairs = zip(decoder.decode_batch(batch), batch.lengths.tolist(), strict=True)
            rivals = [rival_states(*pair, weights, config.states) for pair in pairs]
            frames, owners = batch.features[FirstPass.name], owners_of(batch, config.leave_out)
            found = self.spif(frames, np.concatenate(rivals), owners.to(data.device))
            return frames.with_values(found)

        load_linear_algebra(data.device)
        return shared_map(posteriors, range(len(data)), "SPIF")


def rival_states(aligned: AlignedLattice, length: int, weights: Weights, most: int) -> np.ndarray:
    """(frames, most): the likeliest tied states at each frame, and then ``NO_STATE``."""
    _, of_arcs = forward_backward(aligned.lattice, aligned.lattice.weighted(weights))
    width = aligned.states.max(initial=0) + 1
    cells, steps = np.unique(aligned.frames * width + aligned.states, return_inverse=True)
    posteriors = np.bincount(steps, of_arcs[aligned.arcs], len(cells))
    frames, states = np.divmod(cells, width)
    order = np.lexsort((-posteriors, frames))
    ranks = np.arange(len(cells)) - np.searchsorted(frames, frames)
    kept = (ranks < most) & (posteriors[order] > _LEAST_POSTERIOR)
    rivals = np.full((length, most), NO_STATE)
    rivals[frames[kept], ranks[kept]] = states[order][kept]
    return rivals
