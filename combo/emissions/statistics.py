"""The statistics of diagonal Gaussians: weighted sums of frames and of their squares."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.memory import budget
from combo.emissions import kernels
from combo.emissions.base import Occupancy


def powers_of(frames: Tensor) -> Tensor:
    return torch.cat([frames, frames.square()], dim=-1)


def on_kernels(frames: Tensor) -> bool:
    return frames.device.type == "cpu" and frames.dtype == torch.float32


@dataclass
class GaussianStatistics:
    moments: Tensor  # (rows, 2 * dimension + 1) float64: weighted sums of [x, x ** 2, 1]
    log_likelihood: Tensor  # scalar

    @staticmethod
    def zeros(rows: int, dimension: int, device: torch.device) -> "GaussianStatistics":
        moments = torch.zeros(rows, 2 * dimension + 1, dtype=torch.float64, device=device)
        return GaussianStatistics(moments, moments.new_zeros(()))

    def __add__(self, other: "GaussianStatistics") -> "GaussianStatistics":
        return GaussianStatistics(
            self.moments + other.moments, self.log_likelihood + other.log_likelihood
        )

    def add(self, frames: Tensor, occupancy: Occupancy) -> None:
        """Add weighted frames to the rows that the columns of ``occupancy`` name."""
        if on_kernels(frames):
            scratch = np.ones(self.moments.shape[1])
            kernels.add_moments(
                self.moments.numpy(), frames.contiguous().numpy(), occupancy.arrays(), scratch
            )
        else:
            powers = nn.functional.pad(powers_of(frames.double()), (0, 1), value=1.0)
            with budget(frames.device) as room:
                size = max(1, room // (16 * powers.shape[1]))
                for rows, columns, weights in zip(*(p.split(size) for p in occupancy), strict=True):
                    self.moments.index_add_(0, columns, powers[rows].mul_(weights[:, None]))

    @property
    def occupancy(self) -> Tensor:
        return self.moments[:, -1]

    def means_and_variances(self) -> tuple[Tensor, Tensor]:
        means, squares = (self.moments[:, :-1] / self.moments[:, -1:].clamp(min=1e-10)).chunk(2, 1)
        return means, squares - means.square()

    def pooled(self) -> "GaussianStatistics":
        """All rows as one."""
        return GaussianStatistics(self.moments.sum(0, keepdim=True), self.log_likelihood)


def frame_gradient(frames: Tensor, occupancy: Occupancy, table: Tensor) -> Tensor:
    """The gradient, by the frames, of the occupancy-weighted sum of ``table[c] @ [x, x ** 2]``."""
    used, mixed = occupancy.mix(table)
    linear, square = mixed.chunk(2, dim=1)
    return torch.zeros_like(frames).index_copy(0, used, linear + 2 * square * frames[used])
