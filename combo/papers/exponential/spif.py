"""Sparse representation phone identification features (section 2)."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.ragged import splits_of
from combo.common.storage import storable
from combo.papers.exponential.config import SpifConfig
from combo.papers.exponential.elastic_net import elastic_net
from combo.papers.exponential.posteriors import log_posteriors

storable(SpifConfig)

_TILE = 64  # frames of one Gaussian that are solved together, at the most
_CPU_BLOCK, _GPU_BLOCK = 128, 32768  # frames of several tiles at once


@storable
class Spif(nn.Module):
    """The dictionaries of exemplars, and the posteriors of Eq. 3 that they give frames.

    Args:
        exemplars: Training frames of unit length: Gaussian by Gaussian, each in a random order.
        phones: The class of each exemplar.
        owners: The hash of each one's speaker or utterance, whose frames may not use it.
        sizes: The exemplars of each Gaussian.
        neighbours: (Gaussians, len(config.exemplars)): each one, and then the nearest others.
    """

    exemplars: Tensor
    phones: Tensor
    owners: Tensor
    table: Tensor  # (Gaussians, 2, neighbours): the first exemplar of each, and how many to take

    def __init__(
        self,
        exemplars: Tensor,
        phones: Tensor,
        owners: Tensor,
        sizes: np.ndarray,
        neighbours: np.ndarray,
        classes: int,
        floor: float,
        config: SpifConfig,
    ) -> None:
        super().__init__()
        self.sizes, self.neighbours, self.config = sizes, neighbours, config
        self.classes, self.floor = classes, floor
        self.register_buffer("exemplars", exemplars.half())
        self.register_buffer("phones", phones.short())
        self.register_buffer("owners", owners.int())
        taken = np.minimum(sizes[neighbours], config.exemplars[: neighbours.shape[1]])
        table = np.stack([splits_of(sizes)[neighbours], taken], axis=1)
        self.register_buffer("table", torch.from_numpy(table).to(phones.device), persistent=False)
        self._atoms = taken.sum(1)

    @torch.no_grad()
    def forward(self, frames: Tensor, best_gaussians: np.ndarray, owners: Tensor) -> Tensor:
        """The log posteriors of frames, each of which has a Gaussian and an owner."""
        values = nn.functional.normalize(frames, dim=1)
        masses = values.new_zeros(len(values), self.classes)
        for gaussians, rows in self._blocks(best_gaussians, values.device):
            chosen, exists = self._dictionaries(gaussians)
            atoms = self.exemplars[chosen].float() * exists[:, :, None]
            allowed = self.owners[chosen][:, None] != owners[rows][:, :, None]
            settings = (self.config.l1, self.config.l2, self.config.iterations)
            weights = elastic_net(atoms, values[rows], allowed, *settings)
            identities = nn.functional.one_hot(self.phones[chosen].long(), self.classes).float()
            masses[rows] = weights.square() @ identities
        return log_posteriors(masses, self.floor)

    def _blocks(
        self, gaussians: np.ndarray, device: torch.device
    ) -> Iterator[tuple[np.ndarray, Tensor]]:
        """The Gaussians of tiles of like size, and their rows. A short tile repeats its last."""
        order = np.argsort(gaussians, kind="stable")
        ordered = gaussians[order]
        places = np.arange(len(order)) - np.searchsorted(ordered, ordered)
        firsts = np.flatnonzero(places % _TILE == 0)
        sizes = np.diff(firsts, append=len(order))
        tiles = np.lexsort((self._atoms[ordered[firsts]], -sizes))
        while len(tiles):
            height = sizes[tiles[0]]
            count = (_CPU_BLOCK if device.type == "cpu" else _GPU_BLOCK) // max(height, 8)
            block, tiles = tiles[:count], tiles[count:]
            rows = firsts[block, None] + np.minimum(np.arange(height), sizes[block, None] - 1)
            yield ordered[firsts[block]], torch.from_numpy(order[rows]).to(device)

    def _dictionaries(self, gaussians: np.ndarray) -> tuple[Tensor, Tensor]:
        """Section 2.3: the exemplars of each in a row, and which entries are not padding."""
        firsts, sizes = self.table[torch.from_numpy(gaussians).to(self.table.device)].unbind(1)
        ends, width = sizes.cumsum(1), max(int(self._atoms[gaussians].max()), 1)
        places = torch.arange(width, device=ends.device).repeat(len(ends), 1)
        parts = torch.searchsorted(ends, places, right=True).clamp(max=ends.shape[1] - 1)
        exists = places < ends[:, -1:]
        return ((firsts - ends + sizes).gather(1, parts) + places) * exists, exists
