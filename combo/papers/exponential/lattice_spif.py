"""SPIF on dictionaries of the states that a first pass could not decide between.

The paper's dictionaries come from the first pass's best Gaussian, so they mostly repeat its
choice, right or wrong. These give each rival as many exemplars, and let the frame decide.
"""

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.ragged import splits_of, splits_of_rows
from combo.common.storage import storable
from combo.features.frames import Frames
from combo.papers.exponential.config import SpifConfig
from combo.papers.exponential.elastic_net import elastic_net
from combo.papers.exponential.posteriors import log_posteriors

NO_STATE = -1
_LATTICE_CPU_BLOCK, _LATTICE_GPU_BLOCK = 128, 16384  # frames that are solved at once


@storable
class LatticeSpif(nn.Module):
    """A pool of exemplars for each tied state, and the posteriors of Eq. 3 that they give frames.

    Args:
        frames: The training frames that the exemplars are made of.
        windows: (exemplars, frames in each): their rows of ``frames``, state by state.
        owners: The hash of each exemplar's speaker or utterance, whose frames may not use it.
        sizes: The exemplars of each state.
        phones: The class of each state.
    """

    frames: Tensor
    windows: Tensor
    owners: Tensor

    def __init__(
        self,
        frames: Tensor,
        windows: Tensor,
        owners: Tensor,
        sizes: np.ndarray,
        phones: np.ndarray,
        classes: int,
        floor: float,
        config: SpifConfig,
    ) -> None:
        super().__init__()
        self.sizes, self.phones, self.config = sizes, phones, config
        self.classes, self.floor = classes, floor
        self.register_buffer("frames", frames.half())
        self.register_buffer("windows", windows.int())
        self.register_buffer("owners", owners.int())

    @torch.no_grad()
    def forward(self, frames: Frames, rivals: np.ndarray, owners: Tensor) -> Tensor:
        """The log posteriors. A row of ``rivals`` has a frame's states, and then ``NO_STATE``.

        A frame whose rivals are all of one phone has nothing to solve.
        """
        device, is_rival, phones = frames.values.device, rivals != NO_STATE, self.phones[rivals]
        in_doubt = np.flatnonzero((is_rival & (phones != phones[:, :1])).any(1))
        rows = torch.from_numpy(in_doubt).to(device)
        shares = torch.from_numpy(is_rival).to(device).float()
        values = _unit(frames.spliced(windows_of(frames, self.config)[rows]))
        shares[rows] = self._shares(values, rivals[in_doubt], owners[rows])
        masses = shares.new_zeros(len(shares), self.classes)
        masses.scatter_add_(1, torch.from_numpy(phones).to(device).long(), shares)
        return log_posteriors(masses, self.floor)

    def _shares(self, values: Tensor, rivals: np.ndarray, owners: Tensor) -> Tensor:
        """The squared coefficients of each rival's exemplars, added up."""
        chosen, counts = self._nearest(values, rivals, owners), (rivals != NO_STATE).sum(1)
        shares = values.new_zeros(rivals.shape)
        size = _LATTICE_CPU_BLOCK if values.device.type == "cpu" else _LATTICE_GPU_BLOCK
        settings = (self.config.l1, self.config.l2, self.config.iterations)
        for count in np.unique(counts).tolist():
            alike = torch.from_numpy(np.flatnonzero(counts == count)).to(values.device)
            for rows in alike.split(size):
                dictionaries = chosen[rows, :count].flatten(1)
                exists = dictionaries >= 0
                atoms = self._exemplars(dictionaries) * exists[:, :, None]
                weights = elastic_net(atoms, values[rows, None], exists[:, None], *settings)
                shares[rows, :count] = weights.square().view(len(rows), count, -1).sum(2)
        return shares

    def _nearest(self, values: Tensor, rivals: np.ndarray, owners: Tensor) -> Tensor:
        """The exemplars of each rival that are most like the frame, padded with -1."""
        device, cells = values.device, np.flatnonzero(rivals != NO_STATE)
        states = rivals.ravel()[cells]
        by_state = torch.from_numpy(cells[np.argsort(states, kind="stable")]).to(device)
        splits, pools = splits_of_rows(states, len(self.sizes)), splits_of(self.sizes)
        chosen = torch.full((rivals.size, self.config.nearest), -1, device=device)
        for state in np.unique(states).tolist():
            own = by_state[splits[state] : splits[state + 1]]
            pool = torch.arange(pools[state], pools[state + 1], device=device)
            rows = own.div(rivals.shape[1], rounding_mode="floor")
            cosines = values[rows] @ self._exemplars(pool).T
            cosines.masked_fill_(owners[rows, None] == self.owners[pool], -torch.inf)
            best, places = cosines.topk(min(self.config.nearest, len(pool)))
            chosen[own, : places.shape[1]] = pool[places].masked_fill(best.isinf(), -1)
        return chosen.view(*rivals.shape, self.config.nearest)

    def _exemplars(self, chosen: Tensor) -> Tensor:
        rows = self.windows[chosen]
        joined = self.frames.index_select(0, rows.flatten())
        return _unit(joined.view(*chosen.shape, rows.shape[-1] * joined.shape[1]).float())


def windows_of(frames: Frames, config: SpifConfig) -> Tensor:
    """For each frame, the rows that make up its vector."""
    return frames.neighbours(config.splice * config.splice_step)[:, :: config.splice_step]


def _unit(vectors: Tensor) -> Tensor:
    return nn.functional.normalize(vectors, dim=-1)
