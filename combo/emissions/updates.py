"""Estimates of Gaussians other than maximum likelihood: extended Baum-Welch, and MAP."""

import torch
from torch import Tensor

from combo.emissions.config import EbwConfig, GaussianConfig
from combo.emissions.gaussian import GaussianMixtures, pool_variances
from combo.emissions.statistics import GaussianStatistics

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
