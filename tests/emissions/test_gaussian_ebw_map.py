"""The estimates of Gaussians by extended Baum-Welch and by MAP, and their pooled variance."""

import numpy as np
import pytest
import torch

from combo.config.training import EbwConfig, GaussianConfig
from combo.emissions.gaussian import GaussianMixtures, extended_baum_welch, maximum_a_posteriori
from combo.emissions.mixtures import GaussianStatistics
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
