"""Diagonal Gaussian mixtures, and the ways to estimate them.

:class:`GaussianMixtures` is Kaldi's ``AmDiagGmm``. Its scoring and statistics are those of
``mixtures``, and this module has what makes a new model from statistics:

- :meth:`GaussianMixtures.update`, by maximum likelihood (``gmm-est``);
- :func:`mix_up`, by splitting Gaussians (``gmm-mixup``);
- :func:`extended_baum_welch`, for MMI and MPE (``gmm-est-gaussians-ebw`` and
  ``gmm-est-weights-ebw``);
- :func:`maximum_a_posteriori`, for adaptation (``gmm-est-map``).
"""

import math
from typing import Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.errors import ComboError
from combo.common.ragged import rows_of, splits_of
from combo.common.storable import storable
from combo.config.training import EbwConfig, GaussianConfig
from combo.emissions.base import Occupancy
from combo.emissions.mixtures import GaussianStatistics, NaturalMixtures

_WEIGHT_ROUNDS = 50  # of the iteration by which extended Baum-Welch finds the mixture weights

_PERTURBATION = 0.1  # standard deviations by which the halves of a split move in each dimension


@storable
class GaussianMixtures(NaturalMixtures):
    """A mixture of diagonal Gaussians for each tied state, with any number of components.

    Every value of the parameters is a valid model, so any optimiser may move them.

    Args:
        sizes: (tied states,), the number of components in each.
        means: (components, dimension), with the components of one state after another's.
        log_variances: (components, dimension).
        weight_logits: (components,), whose softmax within a state gives the mixture weights.
    """

    def __init__(
        self, sizes: np.ndarray, means: Tensor, log_variances: Tensor, weight_logits: Tensor
    ) -> None:
        super().__init__(sizes, means.device)
        self.means = nn.Parameter(means.detach().float().clone())
        self.log_variances = nn.Parameter(log_variances.detach().float().clone())
        self.weight_logits = nn.Parameter(weight_logits.detach().float().clone())

    @staticmethod
    def single(statistics: GaussianStatistics, config: GaussianConfig) -> "GaussianMixtures":
        """Return a model with one Gaussian for each row of ``statistics``.

        A row with too few frames gets the mean and variance of all frames, as in a flat start.
        """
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
        statistics = self.new_statistics()
        self.accumulate(statistics, frames, occupancy)
        return statistics

    def natural(self) -> tuple[Tensor, Tensor]:
        precisions = (-self.log_variances).exp()
        scaled_means = self.means * precisions
        normaliser = torch.addcmul(self.log_variances, self.means, scaled_means).sum(1)
        normaliser = normaliser + self.means.shape[1] * math.log(2 * math.pi)
        weights = torch.cat([scaled_means, -0.5 * precisions], dim=1)
        return weights, self.log_weights() - 0.5 * normaliser

    def moments(self) -> Tensor:
        """Return each component's expected ``[x, x ** 2, 1]``, the statistics of a mean frame."""
        means, variances = self.means.detach().double(), self.log_variances.detach().double().exp()
        return torch.cat([means, variances + means.square(), torch.ones_like(means[:, :1])], dim=1)

    @torch.no_grad()
    def update(self, statistics: GaussianStatistics, config: GaussianConfig) -> "GaussianMixtures":
        """Return the maximum-likelihood estimate, within the floors and smoothing of ``config``.

        A Gaussian with too few frames keeps its mean and variance, and a state with none its
        weights.
        """
        counts = statistics.occupancy[:, None]
        state_counts = self.state_sums(counts)[self.component_states]
        means, variances = statistics.means_and_variances()
        if config.variance_smoothing:
            state_variances = (
                self.state_sums(counts * variances)[self.component_states] / state_counts
            )
            trust = counts / (counts + config.variance_smoothing)
            variances = torch.lerp(state_variances, variances, trust)
        if config.pooled_variance:
            variances = _pool_variances(variances, counts)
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

    def gaussian_part(self) -> GaussianMixtures:
        """Return the Gaussians."""

    def with_gaussian_part(self, gaussians: GaussianMixtures) -> nn.Module:
        """Return this model with other Gaussians in place of its :meth:`gaussian_part`."""

    def gaussian_statistics(self, frames: Tensor, occupancy: Occupancy) -> GaussianStatistics:
        """Return the statistics of the Gaussians, which share frames as this model's parts do."""


def require_gaussians(emissions: nn.Module) -> WithGaussians:
    """Return ``emissions``, for work on their Gaussians.

    Raises:
        ComboError: They have none.
    """
    if not isinstance(emissions, WithGaussians):
        raise ComboError(f"MLLR needs Gaussians, which {type(emissions).__name__} does not have.")
    return emissions


@torch.no_grad()
def mix_up(
    model: GaussianMixtures,
    occupancy: Tensor,
    total: int,
    config: GaussianConfig,
    random: np.random.Generator,
) -> GaussianMixtures:
    """Return ``model`` grown towards ``total`` components, by splitting the heaviest of each state.

    Args:
        model: The mixtures to grow.
        occupancy: (components,), the frames that each holds.
        total: The number of components to aim for. The result may have fewer.
        config: How the new components are shared among states.
        random: Draws the directions in which the two halves of a split move apart.
    """
    state_occupancy = model.state_sums(occupancy).cpu().numpy()
    extra = _extra_components(model.sizes, state_occupancy, total - len(occupancy), config)
    states = rows_of(model.splits)
    rank = np.empty_like(states)
    rank[np.lexsort((-occupancy.cpu().numpy(), states))] = np.arange(len(states))
    is_split = rank - model.splits[states] < extra[states]

    parents = np.repeat(np.arange(len(states)), 1 + is_split)
    # The halves of a split move opposite ways, with sides of 1 and -1. All others have 0.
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
    """Return one mixture of up to ``size`` components for all ``frames``, such as a UBM.

    It starts from one Gaussian, and splits and runs EM by turns. ``seed`` fixes the splits.
    """
    config, random = GaussianConfig(), np.random.default_rng(seed)
    rows = torch.arange(len(frames), device=frames.device)
    blocks = [
        Occupancy(block, torch.zeros_like(block), torch.ones_like(block).float())
        for block in rows.split(4096)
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


@torch.no_grad()
def extended_baum_welch(
    model: GaussianMixtures,
    towards: GaussianStatistics,
    away: GaussianStatistics,
    prior: GaussianMixtures,
    config: EbwConfig,
    floors: GaussianConfig,
) -> GaussianMixtures:
    """Return the model moved towards some frames and away from others.

    This is the update of Povey's thesis, "Discriminative training for large vocabulary speech
    recognition". Each Gaussian is damped by a constant D, which is at least twice what keeps its
    variances positive.

    Args:
        model: The model that gathered the statistics.
        towards: The numerator's statistics.
        away: The denominator's statistics.
        prior: The model towards which I-smoothing pulls.
        config: The constant E, and the amounts of smoothing.
        floors: The least variances and weights.
    """
    moments = towards.moments - away.moments + config.smoothing * prior.moments()
    sums, squares, counts = centred_moments(model, moments)
    variances = model.log_variances.double().exp()
    # The new variance is positive beyond the larger root of a quadratic in the damping.
    root = ((squares - counts * variances).square() + 4 * variances * sums.square()).sqrt()
    min_damping = ((root - squares - counts * variances) / (2 * variances)).amax(1)
    damping = (config.damping * away.occupancy).maximum(2 * min_damping).clamp(min=1e-3)
    moments = moments + damping[:, None] * model.moments()

    # The weights have no closed form. Each round raises the thesis's auxiliary function.
    weights = model.log_weights().double().exp()
    prior_weights = prior.log_weights().double().exp()
    gains = towards.occupancy + (config.weight_smoothing + 1e-3) * prior_weights
    costs = away.occupancy / weights
    max_costs = costs.new_zeros(model.num_states).scatter_reduce(
        0, model.component_states, costs, "amax"
    )
    for _ in range(_WEIGHT_ROUNDS):
        weights = gains + (max_costs[model.component_states] - costs) * weights
        weights = weights / model.state_sums(weights)[model.component_states]
    return _from_moments(model, moments, weights, floors)


@torch.no_grad()
def maximum_a_posteriori(
    prior: GaussianMixtures, statistics: GaussianStatistics, frames: float, floors: GaussianConfig
) -> GaussianMixtures:
    """Return the MAP estimate of means, variances and weights.

    Each Gaussian of ``prior`` counts as so many ``frames`` (tau), against those in ``statistics``.
    """
    sizes = torch.from_numpy(prior.sizes).to(prior.component_states.device)[prior.component_states]
    weights = statistics.occupancy + frames * sizes * prior.log_weights().exp()
    return _from_moments(prior, statistics.moments + frames * prior.moments(), weights, floors)


def centred_moments(model: GaussianMixtures, moments: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return sums of ``[x, x ** 2, 1]`` as they would be about the means of ``model``.

    Returns:
        The sums of ``x - mean`` and of its square, (components, dimension), and the counts,
        (components, 1).
    """
    means, counts = model.means.detach().double(), moments[:, -1:]
    sums, squares = moments[:, :-1].chunk(2, dim=1)
    return sums - counts * means, squares - 2 * means * sums + counts * means.square(), counts


def _extra_components(
    sizes: np.ndarray, occupancy: np.ndarray, budget: int, config: GaussianConfig
) -> np.ndarray:
    """Share ``budget`` new components among the states, and return how many each gains.

    Shares follow a power of each state's ``occupancy``, as in Kaldi's ``GetSplitTargets``. No state
    more than doubles, or is left with too few frames for each component.
    """
    max_extra = np.clip(occupancy // config.split_occupancy - sizes, 0, sizes).astype(np.int64)
    # Every component that a state could gain makes a claim, and the strongest are granted.
    splits = splits_of(max_extra)
    states = rows_of(splits)
    size_after = sizes[states] + 1 + np.arange(len(states)) - splits[states]
    claims = occupancy[states] ** config.occupancy_power / (size_after - 0.5)
    granted = np.argsort(-claims, kind="stable")[: max(budget, 0)]
    return np.bincount(states[granted], minlength=len(sizes))


def _from_moments(
    model: GaussianMixtures, moments: Tensor, weights: Tensor, floors: GaussianConfig
) -> GaussianMixtures:
    """Return Gaussians of these moments, whose counts are all positive, within the floors.

    ``weights`` need not be normalised. The variance floor is a share of the variance among all of
    ``model``'s Gaussians.
    """
    means, squares = (moments[:, :-1] / moments[:, -1:]).chunk(2, dim=1)
    overall = GaussianStatistics(model.moments(), means.new_zeros(())).pooled()
    floor = floors.variance_floor * overall.means_and_variances()[1]
    weights = (weights / model.state_sums(weights)[model.component_states]).clamp(
        min=floors.weight_floor
    )
    variances = squares - means.square()
    if floors.pooled_variance:
        variances = _pool_variances(variances, moments[:, -1:])
    return GaussianMixtures(model.sizes, means, variances.maximum(floor).log(), weights.log())


def _pool_variances(variances: Tensor, counts: Tensor) -> Tensor:
    """Return, in every row, the mean of all rows weighted by a column of ``counts``."""
    return ((counts * variances).sum(0) / counts.sum()).expand_as(variances)
