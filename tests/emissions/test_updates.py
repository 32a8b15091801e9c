import numpy as np
import pytest
import torch

from combo.config.decoding import EbwConfig, GaussianConfig, MllrConfig
from combo.emissions.gaussian import GaussianMixtures, extended_baum_welch, maximum_a_posteriori
from combo.emissions.mixtures import GaussianStatistics
from combo.emissions.regression_tree import RegressionTree, estimate_mllr, transform_means
from tests.tiny import hard_occupancy, mixtures

FLOORS = GaussianConfig()


def accumulated(model, frames, states):
    statistics = model.new_statistics()
    model.accumulate(statistics, frames, hard_occupancy(states))
    return statistics


def one_gaussian(*moments):
    model = GaussianMixtures(np.array([1]), torch.zeros(1, 1), torch.zeros(1, 1), torch.zeros(1))
    return model, *(GaussianStatistics(torch.tensor([row]).double(), 0) for row in moments)


def test_extended_baum_welch_follows_its_formula():
    model, towards, away = one_gaussian([10.0, 30, 20], [-5.0, 8, 10])
    updated = extended_baum_welch(model, towards, away, model, EbwConfig(2, smoothing=70), FLOORS)
    assert updated.means.item() == pytest.approx(15 / 100)
    assert updated.log_variances.exp().item() == pytest.approx((22 + 90) / 100 - 0.15**2)


def test_damping_is_twice_what_keeps_a_variance_positive():
    model, towards, away = one_gaussian([0.0, 0, 0], [0.0, 100, 1])
    updated = extended_baum_welch(model, towards, away, model, EbwConfig(2, smoothing=0), FLOORS)
    assert updated.log_variances.exp().item() == pytest.approx((200 - 100) / (200 - 1))


def test_extended_baum_welch_raises_the_mutual_information_of_a_classifier(device):
    model, states = mixtures([2, 3, 1], 2).to(device), torch.randint(3, (2000,)).to(device)
    frames, history = torch.randn(2000, 2).to(device) ** 3 / 3 + states[:, None], []
    for _ in range(8):
        posteriors = model(frames).detach().softmax(1)
        history.append(posteriors.gather(1, states[:, None]).log().mean().item())
        away = model.new_statistics()
        for state in range(3):
            everyone = hard_occupancy(torch.full_like(states, state))
            model.accumulate(away, frames, everyone._replace(weights=posteriors[:, state]))
        towards = accumulated(model, frames, states)
        model = extended_baum_welch(model, towards, away, model, EbwConfig(smoothing=50), FLOORS)
    assert min(np.diff(history)) > 0
    assert history[-1] > history[0] + 0.3


def test_map_weighs_the_prior_against_the_frames():
    model, seen, nothing = one_gaussian([60.0, 150, 30], [0.0, 0, 0])
    adapted = maximum_a_posteriori(model, seen, 10, FLOORS)
    assert adapted.means.item() == pytest.approx(1.5)
    assert adapted.log_variances.exp().item() == pytest.approx(160 / 40 - 1.5**2)
    assert maximum_a_posteriori(model, nothing, 10, FLOORS).means.item() == 0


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


def test_a_pooled_variance_is_the_mean_square_about_each_frame_s_own_mean():
    config, states = GaussianConfig(pooled_variance=True), torch.randint(3, (600,))
    frames = torch.randn(600, 2) * (1 + states[:, None]) + 5 * states[:, None]
    model = mixtures([1, 1, 1, 1], 2)  # the last state has no frames
    statistics = accumulated(model, frames, states)
    updated = model.update(statistics, config)
    expected = (frames - updated.means[states]).square().mean(0)
    torch.testing.assert_close(updated.log_variances.exp(), expected.expand(4, 2))
    adapted = maximum_a_posteriori(updated, accumulated(model, 2 * frames, states), 20, config)
    assert (adapted.log_variances == adapted.log_variances[0]).all()
