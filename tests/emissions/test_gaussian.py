"""Maximum-likelihood estimation of Gaussian mixtures, and mixing up."""

import numpy as np
import pytest
import torch

from combo.config.training import GaussianConfig
from combo.emissions.gaussian import GaussianMixtures, mix_up
from combo.emissions.mixtures import GaussianStatistics
from tests.tiny import hard_occupancy, mixtures

SIZES = [1, 2, 3, 4, 5, 9, 16, 21]


def accumulated(model, frames, occupancy):
    statistics = model.new_statistics()
    model.accumulate(statistics, frames, occupancy)
    return statistics


def test_em_never_lowers_the_likelihood_on_a_fixed_alignment(device):
    model, states = mixtures(SIZES, 4).to(device), torch.randint(8, (3000,), device=device)
    frames = torch.randn(3000, 4, device=device) ** 3 + states[:, None]
    history = []
    for _ in range(25):
        history.append(model(frames).double().gather(1, states[:, None]).mean().item())
        statistics = accumulated(model, frames, hard_occupancy(states))
        model = model.update(statistics, GaussianConfig(variance_smoothing=0))
    assert min(np.diff(history)) > -1e-5
    assert history[-1] > history[1] + 0.1


def test_mixing_up_and_em_recover_a_planted_mixture(random):
    config, centres = GaussianConfig(), torch.tensor([[-4.0], [4.0]])
    frames = torch.randn(4000, 1) + centres[(torch.rand(4000) < 0.25).long()]
    occupancy, statistics = (
        hard_occupancy(torch.zeros(4000).long()),
        GaussianStatistics.zeros(1, 1, "cpu"),
    )
    statistics.add(frames, occupancy)
    model = mix_up(
        GaussianMixtures.single(statistics, config), statistics.occupancy, 2, config, random
    )
    for _ in range(60):
        model = model.update(accumulated(model, frames, occupancy), config)
    order = model.means[:, 0].argsort()
    torch.testing.assert_close(model.means[order], centres, atol=0.1, rtol=0)
    assert model.log_weights()[order].exp().tolist() == pytest.approx([0.75, 0.25], abs=0.03)


def test_mixing_up_meets_its_total_keeps_means_and_spares_poor_states(random):
    model = mixtures([2, 2, 2], 3)
    occupancy = torch.tensor([900.0, 300, 20, 10, 80, 90])
    grown = mix_up(model, occupancy, 9, GaussianConfig(), random)
    assert grown.sizes.tolist() == [4, 2, 3]
    before, after = (m.state_sums(m.log_weights().exp()[:, None] * m.means) for m in (model, grown))
    torch.testing.assert_close(before, after)


def test_floors_hold_and_unseen_states_stay():
    model = mixtures([1, 1, 2], 2)
    frames, states = torch.cat([torch.ones(50, 2), torch.randn(50, 2)]), torch.arange(100) // 50
    config = GaussianConfig(variance_floor=0.1)
    updated = model.update(accumulated(model, frames, hard_occupancy(states)), config)
    torch.testing.assert_close(updated.log_variances[0].exp(), 0.1 * frames.var(0, unbiased=False))
    for old, new in zip(model.parameters(), updated.parameters(), strict=True):
        assert torch.equal(old[2:], new[2:])


def test_smoothing_pulls_a_rare_gaussian_towards_its_state():
    statistics = GaussianStatistics(torch.tensor([[0.0, 900, 90], [0, 10, 10]]).double(), 0)
    updated = mixtures([2], 1).update(statistics, GaussianConfig(variance_smoothing=10))
    assert updated.log_variances.exp()[:, 0].tolist() == pytest.approx([9.91, 5.05])
