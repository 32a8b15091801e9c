"""Diagonal Gaussian mixtures, with any number of components in each tied state."""

import math
from typing import Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.errors import ComboError
from combo.common.storage import storable
from combo.emissions.base import Occupancy
from combo.emissions.config import GaussianConfig
from combo.emissions.natural import NaturalMixtures
from combo.emissions.statistics import GaussianStatistics


def pool_variances(variances: Tensor, counts: Tensor) -> Tensor:
    """The mean of all rows, weighted by a column of ``counts``, in every row."""
    return ((counts * variances).sum(0) / counts.sum()).expand_as(variances)


@storable
class GaussianMixtures(NaturalMixtures):
    """Every value of the parameters is a valid model, so any optimiser may move them."""

    def __init__(
        self, sizes: np.ndarray, means: Tensor, log_variances: Tensor, weight_logits: Tensor
    ) -> None:
        super().__init__(sizes, means.device)
        self.means = nn.Parameter(means.detach().float().clone())
        self.log_variances = nn.Parameter(log_variances.detach().float().clone())
        self.weight_logits = nn.Parameter(weight_logits.detach().float().clone())

    @staticmethod
    def single(statistics: GaussianStatistics, config: GaussianConfig) -> "GaussianMixtures":
        """One Gaussian for each row. A row with too few frames gets that of all frames."""
        count = len(statistics.moments)
        mean, variance = statistics.pooled().means_and_variances()
        flat = GaussianMixtures(
            np.ones(count, np.int64),
            mean.expand(count, -1),
            variance.clamp(min=1e-10).log().expand(count, -1),
            mean.new_zeros(count),
        )
        return flat.update(statistics, config)

    @property
    def dimension(self) -> int:
        return self.means.shape[1]

    def gaussian_part(self) -> "GaussianMixtures":
        return self

    def with_gaussian_part(self, gaussians: "GaussianMixtures") -> "GaussianMixtures":
        return gaussians

    def gaussian_statistics(self, frames: Tensor, occupancy: Occupancy) -> GaussianStatistics:
        self.accumulate(statistics := self.new_statistics(), frames, occupancy)
        return statistics

    def natural(self) -> tuple[Tensor, Tensor]:
        precisions = (-self.log_variances).exp()
        scaled_means = self.means * precisions
        normaliser = torch.addcmul(self.log_variances, self.means, scaled_means).sum(1)
        normaliser = normaliser + self.means.shape[1] * math.log(2 * math.pi)
        weights = torch.cat([scaled_means, -0.5 * precisions], dim=1)
        return weights, self.log_weights() - 0.5 * normaliser

    def moments(self) -> Tensor:
        """The statistics of one average frame of each component."""
        means, variances = self.means.detach().double(), self.log_variances.detach().double().exp()
        return torch.cat([means, variances + means.square(), torch.ones_like(means[:, :1])], dim=1)

    @torch.no_grad()
    def update(self, statistics: GaussianStatistics, config: GaussianConfig) -> "GaussianMixtures":
        """The maximum-likelihood estimate, within the floors and smoothing of ``config``."""
        counts = statistics.occupancy[:, None]
        state_counts = self.state_sums(counts)[self.owners]
        means, variances = statistics.means_and_variances()
        if config.variance_smoothing:
            typical = self.state_sums(counts * variances)[self.owners] / state_counts
            trust = counts / (counts + config.variance_smoothing)
            variances = torch.lerp(typical, variances, trust)
        if config.pooled_variance:
            variances = pool_variances(variances, counts)
        floor = config.variance_floor * statistics.pooled().means_and_variances()[1]
        log_variances = variances.maximum(floor.clamp(min=1e-10)).log()
        log_weights = (counts / state_counts).clamp(min=config.weight_floor).log().float()
        enough = counts >= config.min_occupancy
        return GaussianMixtures(
            self.sizes,
            torch.where(enough, means.float(), self.means),
            torch.where(enough | config.pooled_variance, log_variances.float(), self.log_variances),
            torch.where(state_counts[:, 0] > 0, log_weights[:, 0], self.weight_logits),
        )


@runtime_checkable
class WithGaussians(Protocol):
    """Emissions that have Gaussians among their parts, which MLLR can adapt."""

    def gaussian_part(self) -> GaussianMixtures: ...

    def with_gaussian_part(self, gaussians: GaussianMixtures) -> nn.Module:
        """This model with other Gaussians in place of its :meth:`gaussian_part`."""

    def gaussian_statistics(self, frames: Tensor, occupancy: Occupancy) -> GaussianStatistics:
        """Of the :meth:`gaussian_part`, whose components share frames as this model's do."""


def with_gaussians(emissions: nn.Module) -> WithGaussians:
    if not isinstance(emissions, WithGaussians):
        raise ComboError(f"MLLR needs Gaussians, which {type(emissions).__name__} does not have.")
    return emissions
