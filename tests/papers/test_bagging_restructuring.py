import numpy as np
import pytest
import torch
from scipy.special import logsumexp
from scipy.stats import norm

from combo.papers import bagging_restructuring
from combo.papers.bagging_restructuring import (
    draw_frames,
    monte_carlo_em,
    variational_em,
    variational_shares,
)
from tests.tiny import mixtures

SIZES = [1, 30, 2, 12, 17]
GRID, STEP = np.linspace(-15, 15, 6001, retstep=True)


@pytest.fixture(autouse=True)
def _several_blocks(monkeypatch):
    monkeypatch.setattr(bagging_restructuring, "_BLOCK_PAIRS", 100)
    monkeypatch.setattr(bagging_restructuring, "_BLOCK_SAMPLES", 10_000)


def models(dimension, device="cpu"):
    large = mixtures(SIZES, dimension).to(device)
    large.means.data *= 2
    return large, mixtures([1, 4, 2, 2, 3], dimension).to(device)


@torch.no_grad()
def true_likelihood(large, small):
    """Return a state's mean expected log-likelihood, for one dimension."""
    frames = torch.from_numpy(GRID).float()[:, None].to(large.means.device)
    return float((large(frames).exp() * small(frames)).sum()) * STEP / len(SIZES)


def test_the_variational_bound_never_falls(device):
    large, small = models(4, device)
    bounds = []
    for _ in range(15):
        bounds.append(variational_shares(large, small)[1])
        small = variational_em(large, small, 1)
    assert min(np.diff(bounds)) > -1e-6 and bounds[-1] > bounds[0] + 0.01


@torch.no_grad()
def test_the_bound_agrees_with_numerical_integration_and_is_below_the_truth():
    large, small = models(1)
    own, theirs = (
        norm.logpdf(GRID, model.means.numpy(), (model.log_variances / 2).exp().numpy())
        for model in (large, small)
    )
    expected = np.exp(own) @ theirs.T * STEP + small.log_weights().numpy()
    expected[(large.component_states[:, None] != small.component_states).numpy()] = -np.inf
    integrated = large.log_weights().exp().numpy() @ logsumexp(expected, axis=1) / len(SIZES)
    bound = variational_shares(large, small)[1]
    assert bound == pytest.approx(integrated, rel=1e-5)
    assert bound < true_likelihood(large, small)


def test_sampled_frames_have_each_state_s_moments(device):
    model = mixtures(SIZES, 3).to(device)
    frames, occupancy = draw_frames(model, np.array([40_001, 60_000, 40_000, 40_000, 40_000]), (0,))
    found = torch.zeros(len(SIZES), 7, device=device)
    found.index_add_(0, occupancy.columns, torch.cat([frames, frames**2, frames[:, :1] ** 0], 1))
    assert found[:, -1].tolist() == [40_002, 60_000, 40_000, 40_000, 40_000]
    expected = model.state_sums(model.moments() * model.log_weights().detach().exp()[:, None])
    torch.testing.assert_close(found / found[:, -1:], expected.float(), rtol=0.03, atol=0.01)


def test_monte_carlo_em_brings_a_model_closer_and_follows_its_seed(device):
    large, small = models(1, device)
    refined, again, other = (monte_carlo_em(large, small, 20, 5000, seed) for seed in (0, 0, 1))
    best = true_likelihood(large, large)
    assert best - true_likelihood(large, refined) < 0.1 * (best - true_likelihood(large, small))
    assert true_likelihood(large, refined) > true_likelihood(
        large, variational_em(large, small, 20)
    )
    assert torch.allclose(refined.means, again.means)
    assert not torch.allclose(refined.means, other.means)
