"""Diagonal Gaussian mixtures, with any number of components in each tied state."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.ragged import expand, rows_of, splits_of
from combo.common.simd import LANES
from combo.common.storage import storable
from combo.emissions import kernels
from combo.emissions.base import Emissions, Occupancy
from combo.emissions.config import GaussianConfig
from combo.emissions.statistics import GaussianStatistics, frame_gradient, on_kernels, powers_of

_POSTERIOR_THRESHOLD = 1e-4  # components under it are left out of statistics
_BLOCK_ELEMENTS = 2**26  # frames times components scored at once by the tensor path


def segment_logsumexp(values: Tensor, segments: Tensor, count: int) -> Tensor:
    """Log-sum-exp of the last axis, within ``count`` groups that ``segments`` assigns."""
    shape = (*values.shape[:-1], count)
    best = values.new_full(shape, -math.inf)
    best = best.scatter_reduce(-1, segments.expand_as(values), values.detach(), "amax")
    shifted = (values - best.index_select(-1, segments)).exp()
    return values.new_zeros(shape).index_add(-1, segments, shifted).log() + best


def pool_variances(variances: Tensor, counts: Tensor) -> Tensor:
    """The mean of all rows, weighted by a column of ``counts``, in every row."""
    return ((counts * variances).sum(0) / counts.sum()).expand_as(variances)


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
        if on_kernels(frames) and not torch.is_grad_enabled():
            values = frames.detach().contiguous().numpy()
            return torch.from_numpy(kernels.score_all(self.packed(), values))
        weights, constants = self.natural()
        scores = [
            segment_logsumexp(
                torch.addmm(constants, block, weights.T), self.owners, self.num_states
            )
            for block in powers_of(frames).split(max(1, _BLOCK_ELEMENTS // len(weights)))
        ]
        return torch.cat(scores)

    def score_pairs(self, frames: Tensor, rows: Tensor, states: Tensor) -> Tensor:
        if on_kernels(frames):
            return _PairScores.apply(frames, *self.natural(), self, rows, states)
        entries, _, joint = self._joint(frames, rows, states)
        return segment_logsumexp(joint, entries, len(rows))

    def _joint(self, frames: Tensor, rows: Tensor, states: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For every component of every pair: the pair, the component, and its weighted density."""
        entries, components = (
            torch.from_numpy(index).to(frames.device)
            for index in expand(self.splits, states.cpu().numpy())
        )
        weights, constants = self.natural()
        products = weights[components] * powers_of(frames)[rows[entries]]
        return entries, components, constants[components] + products.sum(1)

    def moments(self) -> Tensor:
        """The statistics of one average frame of each component."""
        means, variances = self.means.detach().double(), self.log_variances.detach().double().exp()
        return torch.cat([means, variances + means.square(), torch.ones_like(means[:, :1])], dim=1)

    @torch.no_grad()
    def posteriors(
        self, frames: Tensor, occupancy: Occupancy, threshold: float = _POSTERIOR_THRESHOLD
    ) -> tuple[Occupancy, Tensor]:
        """Share the weights of states among their components.

        Also returns the log-likelihood of each entry of ``occupancy``.
        """
        if on_kernels(frames):
            return self._posteriors_on_kernels(frames, occupancy, threshold)
        entries, components, joint = self._joint(frames, occupancy.frames, occupancy.columns)
        scores = segment_logsumexp(joint, entries, len(occupancy.frames))
        shares = (joint - scores[entries]).exp()
        shared = Occupancy(
            occupancy.frames[entries], components, occupancy.weights[entries] * shares
        )
        return shared.where(shares > threshold), scores

    def _posteriors_on_kernels(
        self, frames: Tensor, occupancy: Occupancy, threshold: float
    ) -> tuple[Occupancy, Tensor]:
        model = self.packed()
        room = self.sizes[occupancy.columns.numpy()].sum()
        shared = (np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room, np.float32))
        scores = np.empty(len(occupancy.frames), np.float32)
        count = kernels.share_among_components(
            model,
            frames.detach().contiguous().numpy(),
            occupancy.arrays(),
            threshold,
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


class _PairScores(torch.autograd.Function):
    """Pairs scored by the kernels. The gradient of the natural parameters is the statistics."""

    @staticmethod
    def forward(context: Any, frames: Tensor, weights: Tensor, _: Tensor, *rest: Any) -> Tensor:
        model, rows, states = context.rest = rest
        context.save_for_backward(frames, weights)
        return model.posteriors(frames, Occupancy(rows, states, torch.ones(len(rows))), 1.0)[1]

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (frames, weights), (model, rows, states) = context.saved_tensors, context.rest
        components, _ = model.posteriors(frames, Occupancy(rows, states, gradient), 1e-7)
        statistics = model.new_statistics()
        statistics.add(frames.detach(), components)
        moments = statistics.moments.float()
        of_frames = frame_gradient(frames, components, weights) if frames.requires_grad else None
        return of_frames, moments[:, :-1], moments[:, -1], None, None, None
