"""Exponential families: a log-density is ``theta @ statistics - log_partition(theta)``.

After section 3 of Goel, Sainath, Ramabhadran, Olsen, Nahamoo and Kanevsky, "Incorporating sparse
representation phone identification features in automatic speech recognition using exponential
families".
"""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from combo.common.storage import storable

_BISECTIONS = 60


class Family(Protocol):
    """Parameters and statistics are (rows, parameters)."""

    def log_partition(self, theta: Tensor) -> Tensor:
        """One value for each row."""

    def estimate(self, means: Tensor) -> Tensor:
        """The likeliest valid parameters for these means of the sufficient statistics."""

    def valid(self, theta: Tensor) -> Tensor:
        """The nearest parameters that are allowed."""


@dataclass(frozen=True)
class Gaussian:
    """Eq. 5. The statistics are ``[x, x ** 2]``."""

    def log_partition(self, theta: Tensor) -> Tensor:
        linear, square = theta.chunk(2, dim=1)
        return ((-math.pi / square).log() / 2 - linear.square() / (4 * square)).sum(1)

    def estimate(self, means: Tensor) -> Tensor:
        centres, squares = means.chunk(2, dim=1)
        precisions = 1 / (squares - centres.square()).clamp(min=1e-10)
        return torch.cat([centres * precisions, -precisions / 2], dim=1)

    def valid(self, theta: Tensor) -> Tensor:
        linear, square = theta.chunk(2, dim=1)
        return torch.cat([linear, square.clamp(max=-1e-10)], dim=1)


@storable
@dataclass(frozen=True)
class Dirichlet:
    """Model 1, Eq. 9: a point on the simplex, of which the statistic is one coordinate's log."""

    classes: int
    low: float  # the bounds of theta, which must be above -1
    high: float

    def log_partition(self, theta: Tensor) -> Tensor:
        return ((1 + theta).lgamma() - (self.classes + theta).lgamma())[:, 0]

    def estimate(self, means: Tensor) -> Tensor:
        """Where the gradient of Eq. 12, which falls as theta rises, is zero."""
        low, high = torch.full_like(means, self.low), torch.full_like(means, self.high)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            rises = means > (1 + middle).digamma() - (self.classes + middle).digamma()
            low, high = torch.where(rises, middle, low), torch.where(rises, high, middle)
        return self.valid(low)

    def valid(self, theta: Tensor) -> Tensor:
        return theta.clamp(max(self.low, -0.999), self.high)


@storable
@dataclass(frozen=True)
class Exponential:
    """Model 2, Eq. 10: the statistic is any value under zero."""

    high: float  # the bound of theta, which a posterior that is always one would take to infinity

    def log_partition(self, theta: Tensor) -> Tensor:
        return -theta.log()[:, 0]

    def estimate(self, means: Tensor) -> Tensor:
        return self.valid(-1 / means.clamp(max=-1e-10))

    def valid(self, theta: Tensor) -> Tensor:
        return theta.clamp(1e-6, self.high)
