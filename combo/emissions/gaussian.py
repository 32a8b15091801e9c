"""Diagonal Gaussian mixtures, with any number of components in each tied state."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.ragged import expand, rows_of, splits_of
from combo.common.simd import LANES
from combo.common.storage import storable
from combo.emissions import kernels
from combo.emissions.base import Emissions, Occupancy
from combo.emissions.config import GaussianConfig

_POSTERIOR_THRESHOLD = 1e-4  # components under it are left out of statistics
_BLOCK_ELEMENTS = 2**26  # frames times components scored at once by the tensor path


def segment_logsumexp(values: Tensor, segments: Tensor, count: int) -> Tensor:
    """Log-sum-exp of the last axis, within ``count`` groups that ``segments`` assigns."""
    shape = (*values.shape[:-1], count)
    best = values.new_full(shape, -math.inf)
    best = best.scatter_reduce(-1, segments.expand_as(values), values.detach(), "amax")
    shifted = (values - best.index_select(-1, segments)).exp()
    return values.new_zeros(shape).index_add(-1, segments, shifted).log() + best


def _powers(frames: Tensor) -> Tensor:
    return torch.cat([frames, frames.square()], dim=1)


def _on_kernels(frames: Tensor) -> bool:
    return frames.device.type == "cpu" and frames.dtype == torch.float32


def _arrays(occupancy: Occupancy) -> tuple[np.ndarray, ...]:
    return tuple(part.contiguous().numpy() for part in occupancy)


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
        if _on_kernels(frames):
            scratch = np.ones(self.moments.shape[1])
            kernels.add_moments(
                self.moments.numpy(), frames.contiguous().numpy(), _arrays(occupancy), scratch
            )
        else:
            powers = nn.functional.pad(_powers(frames.double()), (0, 1), value=1.0)
            weighted = powers[occupancy.frames] * occupancy.weights[:, None]
            self.moments.index_add_(0, occupancy.columns, weighted)

    @property
    def occupancy(self) -> Tensor:
        return self.moments[:, -1]

    def means_and_variances(self) -> tuple[Tensor, Tensor]:
        means, squares = (self.moments[:, :-1] / self.moments[:, -1:].clamp(min=1e-10)).chunk(2, 1)
        return means, squares - means.square()

    def pooled(self) -> "GaussianStatistics":
        """All rows as one."""
        return GaussianStatistics(self.moments.sum(0, keepdim=True), self.log_likelihood)


@storable
class GaussianMixtures(Emissions):
    """The components of all states lie end to end; state ``s`` has ``sizes[s]`` of them.

    Every value of the parameters is a valid model, so any optimiser may move them.
    """

    owners: Tensor  # (components,): the tied state of each

    def __init__(
        self, sizes: np.ndarray, means: Tensor, log_variances: Tensor, weight_logits: Tensor
    ) -> None:
        super().__init__()
        self.sizes, self.splits = sizes, splits_of(sizes)
        self.means = nn.Parameter(means.detach().float().clone())
        self.log_variances = nn.Parameter(log_variances.detach().float().clone())
        self.weight_logits = nn.Parameter(weight_logits.detach().float().clone())
        owners = torch.from_numpy(rows_of(self.splits)).to(means.device)
        self.register_buffer("owners", owners, persistent=False)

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
    def num_states(self) -> int:
        return len(self.sizes)

    def state_sums(self, values: Tensor) -> Tensor:
        """Add up rows, one for each component, within states."""
        return values.new_zeros(self.num_states, *values.shape[1:]).index_add(
            0, self.owners, values
        )

    def log_weights(self) -> Tensor:
        totals = segment_logsumexp(self.weight_logits, self.owners, self.num_states)
        return self.weight_logits - totals[self.owners]

    def natural(self) -> tuple[Tensor, Tensor]:
        """Weights and constants: a weighted log-density is ``constant + weights @ [x, x ** 2]``."""
        precisions = (-self.log_variances).exp()
        scaled_means = self.means * precisions
        normaliser = torch.addcmul(self.log_variances, self.means, scaled_means).sum(1)
        normaliser = normaliser + self.means.shape[1] * math.log(2 * math.pi)
        weights = torch.cat([scaled_means, -0.5 * precisions], dim=1)
        return weights, self.log_weights() - 0.5 * normaliser

    @torch.no_grad()
    def packed(self) -> kernels.PackedGaussians:
        """The current parameters for the CPU kernels."""
        weights, constants = self.natural()
        if weights.shape[1] % LANES:
            weights = nn.functional.pad(weights, (0, -weights.shape[1] % LANES))
        return kernels.PackedGaussians(weights.numpy(), constants.numpy(), self.splits)

    def forward(self, frames: Tensor) -> Tensor:
        if _on_kernels(frames) and not torch.is_grad_enabled():
            values = frames.detach().contiguous().numpy()
            return torch.from_numpy(kernels.score_all(self.packed(), values))
        weights, constants = self.natural()
        scores = [
            segment_logsumexp(
                torch.addmm(constants, block, weights.T), self.owners, self.num_states
            )
            for block in _powers(frames).split(max(1, _BLOCK_ELEMENTS // len(weights)))
        ]
        return torch.cat(scores)

    @torch.no_grad()
    def posteriors(self, frames: Tensor, occupancy: Occupancy) -> tuple[Occupancy, Tensor]:
        """Share the weights of states among their components.

        Also returns the log-likelihood of each entry of ``occupancy``.
        """
        if _on_kernels(frames):
            return self._posteriors_on_kernels(frames, occupancy)
        entries, components = (
            torch.from_numpy(index).to(frames.device)
            for index in expand(self.splits, occupancy.columns.cpu().numpy())
        )
        weights, constants = self.natural()
        rows = occupancy.frames[entries]
        joint = constants[components] + (weights[components] * _powers(frames)[rows]).sum(1)
        scores = segment_logsumexp(joint, entries, len(occupancy.frames))
        shares = (joint - scores[entries]).exp()
        shared = Occupancy(rows, components, occupancy.weights[entries] * shares)
        return shared.where(shares > _POSTERIOR_THRESHOLD), scores

    def _posteriors_on_kernels(
        self, frames: Tensor, occupancy: Occupancy
    ) -> tuple[Occupancy, Tensor]:
        model = self.packed()
        room = self.sizes[occupancy.columns.numpy()].sum()
        shared = (np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room, np.float32))
        scores = np.empty(len(occupancy.frames), np.float32)
        count = kernels.share_among_components(
            model,
            frames.detach().contiguous().numpy(),
            _arrays(occupancy),
            _POSTERIOR_THRESHOLD,
            np.zeros(model.weights.shape[1], np.float32),
            np.empty(self.sizes.max() + LANES, np.float32),
            shared,
            scores,
        )
        kept = Occupancy(*(torch.from_numpy(part[:count]) for part in shared))
        return kept, torch.from_numpy(scores)

    def new_statistics(self) -> GaussianStatistics:
        return GaussianStatistics.zeros(len(self.means), self.means.shape[1], self.means.device)

    @torch.no_grad()
    def accumulate(
        self, statistics: GaussianStatistics, frames: Tensor, occupancy: Occupancy
    ) -> None:
        components, scores = self.posteriors(frames, occupancy)
        statistics.add(frames, components)
        statistics.log_likelihood += (scores * occupancy.weights).sum(dtype=torch.float64)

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
        floor = config.variance_floor * statistics.pooled().means_and_variances()[1]
        log_variances = variances.maximum(floor.clamp(min=1e-10)).log()
        log_weights = (counts / state_counts).clamp(min=config.weight_floor).log().float()
        enough = counts >= config.min_occupancy
        return GaussianMixtures(
            self.sizes,
            torch.where(enough, means.float(), self.means),
            torch.where(enough, log_variances.float(), self.log_variances),
            torch.where(state_counts[:, 0] > 0, log_weights[:, 0], self.weight_logits),
        )
