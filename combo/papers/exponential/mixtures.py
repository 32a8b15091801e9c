"""Gaussian mixtures in which each component also models the log posterior of its phone (Eq. 8)."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from combo.common.storage import storable
from combo.emissions.base import Occupancy
from combo.emissions.gaussian import GaussianMixtures
from combo.emissions.natural import NaturalMixtures
from combo.emissions.statistics import GaussianStatistics
from combo.papers.exponential.config import ThetaConfig
from combo.papers.exponential.families import Family, Gaussian


@storable
class ExponentialMixtures(NaturalMixtures):
    """A frame is that of ``gaussians``, and then the log posteriors of ``classes`` phones.

    Args:
        phones: The class of each tied state.
        theta: The parameter of ``family`` in each component, (components, 1).
    """

    phones: Tensor

    def __init__(
        self,
        gaussians: GaussianMixtures,
        phones: Tensor,
        classes: int,
        family: Family,
        theta: Tensor,
    ) -> None:
        super().__init__(gaussians.sizes, theta.device)
        self.gaussians, self.classes, self.family = gaussians, classes, family
        self.theta = nn.Parameter(theta.detach().float().clone())
        self.register_buffer("phones", phones)

    @property
    def dimension(self) -> int:
        return self.gaussians.dimension + self.classes

    def log_weights(self) -> Tensor:
        return self.gaussians.log_weights()

    def natural(self) -> tuple[Tensor, Tensor]:
        of_frames, theta = self.gaussians.natural()[0], self.family.valid(self.theta)
        theta = torch.where(theta == self.theta, self.theta, theta)  # a gradient at the bounds too
        log_partitions = Gaussian().log_partition(of_frames) + self.family.log_partition(theta)
        zeros = theta.new_zeros(len(theta), self.classes)
        linear, square = of_frames.chunk(2, dim=1)
        weights = [linear, zeros.scatter(1, self.phones[self.owners, None], theta), square, zeros]
        return torch.cat(weights, dim=1), self.log_weights() - log_partitions

    @torch.no_grad()
    def update(self, statistics: GaussianStatistics, config: ThetaConfig) -> "ExponentialMixtures":
        """Eq. 11, with the Gaussians fixed. A component leans on its state, and that on all."""
        columns = self.gaussians.dimension + self.phones[self.owners, None]
        sums, counts = statistics.moments.gather(1, columns), statistics.occupancy[:, None]
        prior = config.smoothing + 1e-6
        overall = sums.sum() / counts.sum()
        of_states = (self.state_sums(sums) + prior * overall) / (self.state_sums(counts) + prior)
        theta = self.family.estimate((sums + prior * of_states[self.owners]) / (counts + prior))
        return ExponentialMixtures(self.gaussians, self.phones, self.classes, self.family, theta)

    def gaussian_part(self) -> GaussianMixtures:
        return self.gaussians

    def with_gaussian_part(self, gaussians: GaussianMixtures) -> "ExponentialMixtures":
        return ExponentialMixtures(gaussians, self.phones, self.classes, self.family, self.theta)

    def gaussian_statistics(self, frames: Tensor, occupancy: Occupancy) -> GaussianStatistics:
        """For eMLLR (section 3.4)."""
        self.accumulate(statistics := self.new_statistics(), frames, occupancy)
        own = torch.arange(self.gaussians.dimension)
        kept = torch.cat([own, own + self.dimension, torch.tensor([-1])])
        return replace(statistics, moments=statistics.moments[:, kept])
