import numpy as np
import pytest
import torch

from combo.config.decoding import FmllrConfig
from combo.emissions.base import Occupancy
from combo.system.fmllr import fmllr_statistics, solve_fmllr
from tests.tiny import mixtures

IDENTITY = torch.eye(4, 5)


def estimate(count, planted, device="cpu"):
    """Draw frames from a model, undo ``planted`` on them, and find it again."""
    model, components = mixtures([30], 4).requires_grad_(False), torch.randint(30, (count,))
    model.means *= 3
    noise = torch.randn(count, 4) * (model.log_variances[components] / 2).exp()
    frames = (model.means[components] + noise - planted[:, 4]) @ planted[:, :4].inverse().T
    occupancy = Occupancy(torch.arange(count), components, torch.ones(count)).to(device)
    natural, splits = model.natural()[0].to(device), np.array([0, len(frames)])
    (statistics,) = fmllr_statistics(natural, frames.to(device), occupancy, splits)
    return solve_fmllr(statistics, IDENTITY, FmllrConfig())


@pytest.fixture
def planted():
    return IDENTITY + 0.2 * torch.randn(4, 5)


def test_a_planted_transform_is_recovered(planted, device):
    torch.testing.assert_close(estimate(20_000, planted, device), planted, atol=0.03, rtol=0)


def test_little_speech_gets_a_diagonal_transform(planted):
    found = estimate(200, planted)
    assert torch.equal(found[:, :4] != 0, torch.eye(4).bool())
    assert found[:, 4].all()


@pytest.mark.parametrize("count", [0, 10])
def test_almost_no_speech_gets_no_transform(planted, count):
    assert torch.equal(estimate(count, planted), IDENTITY)
