"""The scores and statistics of mixtures, on the CPU kernels and in tensor code."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from combo.emissions.base import Occupancy
from tests.tiny import hard_occupancy, mixtures

SIZES = [1, 2, 3, 4, 5, 9, 16, 21]


def accumulated(model, frames, occupancy):
    statistics = model.new_statistics()
    model.accumulate(statistics, frames, occupancy)
    return statistics


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("dimension", [1, 8, 39])
def test_scores_agree_with_scipy(device, gradients, dimension):
    model, frames = mixtures(SIZES, dimension), 3 * torch.randn(37, dimension)
    means, log_variances, logits = (parameter.detach().numpy() for parameter in model.parameters())
    densities = np.array(
        [
            multivariate_normal(m, np.exp(v)).logpdf(frames)
            for m, v in zip(means, log_variances, strict=True)
        ]
    ).T
    expected = [
        logsumexp(densities[:, a:b] + logits[a:b], axis=1) - logsumexp(logits[a:b])
        for a, b in pairwise(model.splits)
    ]
    with torch.set_grad_enabled(gradients):
        scores = model.to(device)(frames.to(device))
    np.testing.assert_allclose(scores.detach().cpu().T, expected, rtol=1e-5, atol=1e-4)


def test_scores_pass_gradcheck():
    model, frames = mixtures([1, 3], 2).double(), torch.randn(4, 2).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda *_: model(frames), (frames, *model.parameters()))


def test_the_kernels_and_the_tensor_path_accumulate_alike(device):
    model, frames = mixtures(SIZES, 5), torch.randn(100, 5)
    rows = torch.arange(100).repeat_interleave(2)
    occupancy = Occupancy(rows, torch.randint(len(SIZES), (200,)), torch.rand(200))
    fast = accumulated(model, frames, occupancy)
    plain = accumulated(model.to(device).double(), frames.to(device).double(), occupancy.to(device))
    torch.testing.assert_close(fast.moments, plain.moments.cpu(), atol=1e-3, rtol=0)
    torch.testing.assert_close(fast.log_likelihood, plain.log_likelihood.cpu(), atol=1e-2, rtol=0)


def test_statistics_add():
    model, frames, states = mixtures(SIZES, 3), torch.randn(60, 3), torch.randint(8, (60,))
    halves = [
        accumulated(model, frames[part], hard_occupancy(states[part]))
        for part in (slice(25), slice(25, None))
    ]
    whole = accumulated(model, frames, hard_occupancy(states))
    torch.testing.assert_close((halves[0] + halves[1]).moments, whole.moments)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_pairs_have_the_scores_and_gradients_of_the_full_table(device, dtype):
    model, frames = mixtures(SIZES, 5).to(device, dtype), torch.randn(30, 5).to(device, dtype)
    rows, states = (
        torch.randint(30, (70,), device=device).sort()[0],
        torch.randint(8, (70,), device=device),
    )
    inputs, weights = (frames.requires_grad_(), *model.parameters()), torch.randn(70).to(frames)
    few, full = model.score_pairs(frames, rows, states), model(frames)[rows, states]
    actual, expected = (
        (scores, *torch.autograd.grad(scores @ weights, inputs)) for scores in (few, full)
    )
    torch.testing.assert_close(actual, expected, atol=1e-4, rtol=1e-4)
