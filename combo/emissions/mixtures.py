"""What all mixtures share: any number of components in each tied state, and their weights."""

import math

import numpy as np
import torch
from torch import Tensor

from combo.common.ragged import rows_of, splits_of
from combo.emissions.base import Emissions


def segment_logsumexp(values: Tensor, segments: Tensor, count: int) -> Tensor:
    """Log-sum-exp of the last axis, within ``count`` groups that ``segments`` assigns."""
    shape = (*values.shape[:-1], count)
    best = values.new_full(shape, -math.inf)
    best = best.scatter_reduce(-1, segments.expand_as(values), values.detach(), "amax")
    shifted = (values - best.index_select(-1, segments)).exp()
    return values.new_zeros(shape).index_add(-1, segments, shifted).log() + best


class Mixtures(Emissions):
    """The components of all states lie end to end; state ``s`` has ``sizes[s]`` of them."""

    owners: Tensor  # (components,): the tied state of each
    weight_logits: Tensor

    def __init__(self, sizes: np.ndarray, device: torch.device) -> None:
        super().__init__()
        self.sizes, self.splits = sizes, splits_of(sizes)
        owners = torch.from_numpy(rows_of(self.splits)).to(device)
        self.register_buffer("owners", owners, persistent=False)

    @property
    def num_states(self) -> int:
        return len(self.sizes)

    @property
    def pair_bytes(self) -> int:
        return int(self.sizes.max()) * (24 * self.dimension + 64)

    def state_sums(self, values: Tensor) -> Tensor:
        """Add up rows, one for each component, within states."""
        return values.new_zeros(self.num_states, *values.shape[1:]).index_add(
            0, self.owners, values
        )

    def log_weights(self) -> Tensor:
        totals = segment_logsumexp(self.weight_logits, self.owners, self.num_states)
        return self.weight_logits - totals[self.owners]

    def components_of(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """For every component of each of ``states``: its place in ``states``, and the component."""
        firsts = torch.searchsorted(self.owners, states.contiguous())
        sizes = torch.searchsorted(self.owners, states.contiguous(), right=True) - firsts
        places = torch.repeat_interleave(sizes)
        shifts = firsts - (sizes.cumsum(0) - sizes)
        return places, torch.arange(len(places), device=places.device) + shifts[places]
