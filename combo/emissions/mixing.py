"""Mixing up: more Gaussians, by splitting the heaviest."""

import math

import numpy as np
import torch
from torch import Tensor

from combo.common.ragged import rows_of, splits_of
from combo.emissions.base import Occupancy
from combo.emissions.config import GaussianConfig
from combo.emissions.gaussian import GaussianMixtures
from combo.emissions.statistics import GaussianStatistics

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
