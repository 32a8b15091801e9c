"""The optimiser of Gaussians, against what its steps must not depend on."""

import copy
from pathlib import Path

import pytest
import torch

import combo
from combo.emissions.streams import Streams
from combo.training.gaussian_optimiser import GaussianOptimiser
from tests import tiny

SAMPLES = Path(__file__).parent.parent / "data"


@pytest.fixture(scope="module")
def optimiser_of():
    system = combo.load(SAMPLES / "format-5" / "prior", "cpu")

    def make(emissions, steps_per_epoch=4, **settings):
        holder = system._replace(model=system.model.replace(emissions=emissions))
        return GaussianOptimiser(holder, steps_per_epoch, **settings)

    return make


def train(emissions, optimiser, frames, steps=4, scale=1.0):
    """Raise the likelihood of ``frames`` in the first tied state, and return the last loss."""

    def closure():
        optimiser.zero_grad()
        loss = -scale * emissions(frames)[:, 0].mean()
        loss.backward()
        return loss.detach()

    return [optimiser.step(closure) for _ in range(steps)][-1]


def test_a_single_gaussian_reaches_the_mean_and_variance_of_its_frames(optimiser_of, device):
    gaussians, frames = tiny.mixtures([1, 2], 3).to(device), 1 + 2 * torch.randn(200, 3).to(device)
    unseen = gaussians.means[1:].detach().clone()
    train(gaussians, optimiser_of(gaussians, lr=0.5), frames, steps=150)
    torch.testing.assert_close(gaussians.means[0], frames.mean(0), atol=0.02, rtol=0)
    variances = frames.var(0, unbiased=False)
    torch.testing.assert_close(gaussians.log_variances[0].exp(), variances, atol=0, rtol=0.02)
    assert torch.equal(gaussians.means[1:], unseen)


def test_steps_depend_on_neither_the_units_of_the_features_nor_those_of_the_loss(optimiser_of):
    plain, frames, units = tiny.mixtures([3, 2], 3), torch.randn(50, 3), torch.tensor([0.01, 1, 50])
    start, scaled = copy.deepcopy(plain), copy.deepcopy(plain)
    with torch.no_grad():
        scaled.means *= units
        scaled.log_variances += 2 * units.log()
    train(plain, optimiser_of(plain), frames)
    train(scaled, optimiser_of(scaled), frames * units, scale=1e-4)
    assert (plain.means - start.means).abs().max() > 0.1
    torch.testing.assert_close(scaled.means / units, plain.means, atol=1e-3, rtol=0)
    scores = scaled(frames * units) + units.log().sum()
    torch.testing.assert_close(scores, plain(frames), atol=1e-2, rtol=0)


def test_smoothing_holds_back_a_gaussian_with_little_evidence(optimiser_of):
    gaussians = tiny.mixtures([1, 1], 1)
    start, deviations = gaussians.means.detach().clone(), (gaussians.log_variances / 2).exp()
    gaussians.means.grad = torch.tensor([[1.0], [0.01]]) / deviations.detach()
    optimiser_of(gaussians, steps_per_epoch=4, lr=0.2, smoothing=2.0).step()
    moved = ((start - gaussians.means) / deviations).flatten().tolist()
    assert moved == pytest.approx([0.1 / 2**0.5, 0.001], rel=1e-2)


def test_a_batch_with_no_gradient_changes_nothing(optimiser_of):
    gaussians = tiny.mixtures([2], 3)
    start, optimiser = copy.deepcopy(gaussians.state_dict()), optimiser_of(gaussians)
    optimiser.step()
    train(gaussians, optimiser, torch.randn(5, 3), scale=0.0)
    torch.testing.assert_close(gaussians.state_dict(), start, atol=0, rtol=0)


def test_every_stream_is_trained_and_a_saved_state_resumes_exactly(optimiser_of):
    streams = Streams([tiny.mixtures([2], 2), tiny.mixtures([1], 1)], [2, 1], torch.ones(1, 2))
    start, optimiser, frames = copy.deepcopy(streams), optimiser_of(streams), torch.randn(20, 3)
    train(streams, optimiser, frames)
    for old, new in zip(start.streams, streams.streams, strict=True):
        assert (old.means != new.means).all()

    resumed = copy.deepcopy(streams)
    other = optimiser_of(resumed)
    other.load_state_dict(copy.deepcopy(optimiser.state_dict()))
    assert train(resumed, other, frames) == train(streams, optimiser, frames)


def test_wrong_arguments_are_named(optimiser_of):
    gaussians = tiny.mixtures([1], 1)
    for settings in [{"lr": 0}, {"smoothing": float("nan")}, {"steps_per_epoch": [1, 2]}]:
        with pytest.raises(combo.ComboError, match=f"{next(iter(settings))} must be a number"):
            optimiser_of(gaussians, **settings)
    with pytest.raises(combo.ComboError, match="Linear, with no Gaussians"):
        optimiser_of(torch.nn.Linear(1, 1))
    with pytest.raises(combo.ComboError, match="needs one system"):
        GaussianOptimiser(gaussians.parameters(), 1)
    gaussians.means.requires_grad_(False)
    with pytest.raises(combo.ComboError, match="do not freeze"):
        train(gaussians, optimiser_of(gaussians), torch.randn(5, 1))
