"""Diagonal Gaussian mixtures, with any number of components in each tied state."""

import math
from typing import Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.errors import ComboError
from combo.common.ragged import rows_of, splits_of
from combo.common.storage import storable
from combo.config.decoding import EbwConfig, GaussianConfig
from combo.emissions.base import Occupancy
from combo.emissions.mixtures import GaussianStatistics, NaturalMixtures

# --- Diagonal Gaussian mixtures, with any number of components in each tied state.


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


# --- Estimates of Gaussians other than maximum likelihood: extended Baum-Welch, and MAP.

_WEIGHT_ROUNDS = 50


def centred(model: GaussianMixtures, moments: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Sums of the distances from the model's means, sums of their squares, and counts."""
    means, counts = model.means.detach().double(), moments[:, -1:]
    sums, squares = moments[:, :-1].chunk(2, dim=1)
    return sums - counts * means, squares - 2 * means * sums + counts * means.square(), counts


def _rebuilt(
    model: GaussianMixtures, moments: Tensor, weights: Tensor, floors: GaussianConfig
) -> GaussianMixtures:
    """Gaussians of these moments, whose counts are all positive."""
    means, squares = (moments[:, :-1] / moments[:, -1:]).chunk(2, dim=1)
    overall = GaussianStatistics(model.moments(), means.new_zeros(())).pooled()
    floor = floors.variance_floor * overall.means_and_variances()[1]
    weights = (weights / model.state_sums(weights)[model.owners]).clamp(min=floors.weight_floor)
    variances = squares - means.square()
    if floors.pooled_variance:
        variances = pool_variances(variances, moments[:, -1:])
    return GaussianMixtures(model.sizes, means, variances.maximum(floor).log(), weights.log())


@torch.no_grad()
def extended_baum_welch(
    model: GaussianMixtures,
    towards: GaussianStatistics,
    away: GaussianStatistics,
    prior: GaussianMixtures,
    config: EbwConfig,
    floors: GaussianConfig,
) -> GaussianMixtures:
    """Move towards some frames and away from others, with I-smoothing towards ``prior``.

    This is the update of Povey's thesis, "Discriminative training for large vocabulary speech
    recognition". Each Gaussian is damped by at least twice what keeps its variances positive.
    """
    moments = towards.moments - away.moments + config.smoothing * prior.moments()
    sums, squares, counts = centred(model, moments)
    variances = model.log_variances.double().exp()
    # The new variance is positive beyond the larger root of a quadratic in the damping.
    root = ((squares - counts * variances).square() + 4 * variances * sums.square()).sqrt()
    least = ((root - squares - counts * variances) / (2 * variances)).amax(1)
    damping = (config.damping * away.occupancy).maximum(2 * least).clamp(min=1e-3)
    moments = moments + damping[:, None] * model.moments()

    weights = model.log_weights().double().exp()
    gains = (
        towards.occupancy + (config.weight_smoothing + 1e-3) * prior.log_weights().double().exp()
    )
    pressure = away.occupancy / weights
    highest = pressure.new_zeros(model.num_states).scatter_reduce(0, model.owners, pressure, "amax")
    for _ in range(_WEIGHT_ROUNDS):
        weights = gains + (highest[model.owners] - pressure) * weights
        weights = weights / model.state_sums(weights)[model.owners]
    return _rebuilt(model, moments, weights, floors)


@torch.no_grad()
def maximum_a_posteriori(
    prior: GaussianMixtures, statistics: GaussianStatistics, frames: float, floors: GaussianConfig
) -> GaussianMixtures:
    """Each Gaussian of ``prior`` counts as so many ``frames``, against those in ``statistics``."""
    sizes = torch.from_numpy(prior.sizes).to(prior.owners.device)[prior.owners]
    weights = statistics.occupancy + frames * sizes * prior.log_weights().exp()
    return _rebuilt(prior, statistics.moments + frames * prior.moments(), weights, floors)


# --- Mixing up: more Gaussians, by splitting the heaviest.

_PERTURBATION = 0.1  # standard deviations by which the two halves move in each dimension


def _extra_components(
    sizes: np.ndarray, occupancy: np.ndarray, budget: int, config: GaussianConfig
) -> np.ndarray:
    """How many components each state gains. None more than doubles."""
    room = np.clip(occupancy // config.split_occupancy - sizes, 0, sizes).astype(np.int64)
    splits = splits_of(room)
    states = rows_of(splits)
    size_after = sizes[states] + 1 + np.arange(len(states)) - splits[states]
    claims = occupancy[states] ** config.occupancy_power / (size_after - 0.5)
    granted = np.argsort(-claims, kind="stable")[: max(budget, 0)]
    return np.bincount(states[granted], minlength=len(sizes))


@torch.no_grad()
def mix_up(
    model: GaussianMixtures,
    occupancy: Tensor,
    total: int,
    config: GaussianConfig,
    random: np.random.Generator,
) -> GaussianMixtures:
    """Grow ``model`` towards ``total`` components, given the frames that each now holds."""
    state_occupancy = model.state_sums(occupancy).cpu().numpy()
    extra = _extra_components(model.sizes, state_occupancy, total - len(occupancy), config)
    owners = rows_of(model.splits)
    rank = np.empty_like(owners)
    rank[np.lexsort((-occupancy.cpu().numpy(), owners))] = np.arange(len(owners))
    is_split = rank - model.splits[owners] < extra[owners]

    parents = np.repeat(np.arange(len(owners)), 1 + is_split)
    side = np.where(np.diff(parents, prepend=-1) > 0, 1, -1) * is_split[parents]
    directions = random.choice([-_PERTURBATION, _PERTURBATION], tuple(model.means.shape))
    steps = model.means.new_tensor(directions[parents] * side[:, None])
    index = torch.from_numpy(parents).to(steps.device)
    return GaussianMixtures(
        model.sizes + extra,
        model.means[index] + steps * (model.log_variances[index] / 2).exp(),
        model.log_variances[index],
        model.weight_logits[index] - math.log(2) * steps.new_tensor(is_split[parents]),
    )


@torch.no_grad()
def fit_mixture(frames: Tensor, size: int, seed: int) -> GaussianMixtures:
    """One mixture of up to ``size`` components for all of ``frames``, by EM and splitting."""
    config, random = GaussianConfig(), np.random.default_rng(seed)
    rows = torch.arange(len(frames), device=frames.device)
    blocks = [
        Occupancy(r, torch.zeros_like(r), torch.ones_like(r).float()) for r in rows.split(4096)
    ]
    statistics = GaussianStatistics.zeros(1, frames.shape[1], frames.device)
    for occupancy in blocks:
        statistics.add(frames, occupancy)
    model = GaussianMixtures.single(statistics, config)
    for _ in range(math.ceil(math.log2(size))):
        model = mix_up(model, statistics.occupancy, size, config, random)
        for _ in range(4):
            statistics = model.new_statistics()
            for occupancy in blocks:
                model.accumulate(statistics, frames, occupancy)
            model = model.update(statistics, config)
    return model
