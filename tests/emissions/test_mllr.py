"""MLLR recovers planted transforms, and falls back where there is little speech."""

import numpy as np
import pytest
import torch

from combo.config.decoding import MllrConfig
from combo.emissions.mllr import RegressionTree, estimate_mllr, transform_means
from tests.tiny import hard_occupancy, mixtures


def accumulated(model, frames, states):
    statistics = model.new_statistics()
    model.accumulate(statistics, frames, hard_occupancy(states))
    return statistics


@pytest.fixture
def classes(device):
    """Sixty single Gaussians in three far clumps, the first of them silence."""
    model = mixtures([1] * 60, 3).requires_grad_(False)
    model.means += torch.tensor([0.0, -9, 9]).repeat_interleave(20)[:, None]
    return model.to(device), RegressionTree.grow(model, np.arange(60) >= 20, classes=3)


def adapted_means(model, tree, means, states):
    states = states.to(means.device)
    frames = (
        means[states] + torch.randn_like(means[states]) * (model.log_variances[states] / 2).exp()
    )
    config = MllrConfig(prior_frames=0)
    transforms = estimate_mllr(model, accumulated(model, frames, states), tree, config)
    return transform_means(model, tree, transforms).means.detach(), transforms


def test_planted_mllr_transforms_are_recovered_in_each_class(classes):
    model, tree = classes
    assert [len(set(clump)) for clump in tree.leaves.reshape(3, 20)] == [1, 1, 1]
    planted = (torch.eye(3, 4) + 0.3 * torch.randn(5, 3, 4)).to(model.means)
    target = transform_means(model, tree, planted).means.detach()
    means, transforms = adapted_means(model, tree, target, torch.randint(60, (90_000,)))
    torch.testing.assert_close(means, target, atol=0.08, rtol=0)
    used = np.unique(tree.leaves)
    torch.testing.assert_close(transforms[used, :, :3], planted[used, :, :3], atol=0.05, rtol=0)


def test_little_speech_falls_back_to_a_coarser_transform_or_none(classes):
    model, tree = classes
    moved, identity = 1.1 * model.means + 1, torch.eye(3, 4).to(model.means)
    _, shared = adapted_means(model, tree, moved, torch.randint(60, (1200,)))
    _, offset = adapted_means(model, tree, moved, torch.randint(60, (200,)))
    _, nothing = adapted_means(model, tree, moved, torch.randint(60, (20,)))
    assert (shared == shared[0]).all()
    assert (shared[0, :, :3] != identity[:, :3]).all()
    assert (offset[:, :, :3] == identity[:, :3]).all()
    assert offset[:, :, 3].min() > 0.3
    assert (nothing == identity).all()
