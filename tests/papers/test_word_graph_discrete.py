import numpy as np
import pytest
import torch

from combo.common import storage
from combo.config.papers import DiscreteConfig
from combo.emissions.base import Occupancy
from combo.papers.word_graph_discrete import Codebooks, DiscreteMixtures, even_widths
from tests.tiny import hard_occupancy, mixtures

WIDTHS, ENTRIES = [1, 2, 2], 6
UNFLOORED = DiscreteConfig(floor=1e-9)


def discrete(sizes):
    codebooks = Codebooks(WIDTHS, torch.randn(ENTRIES, 5), torch.rand(5) + 0.5)
    logits = torch.randn(len(WIDTHS), ENTRIES, sum(sizes))
    return DiscreteMixtures(np.array(sizes), codebooks, logits, torch.randn(sum(sizes)))


def by_definition(model, frames):
    """Return the codes, and each component's weighted probability of each frame."""
    books = model.codebooks
    squares = ((frames[:, None] - books.centroids) / books.deviations).square()
    codes = torch.stack([part.sum(2).argmin(1) for part in squares.split(WIDTHS, dim=2)], dim=1)
    joint = model.log_weights().exp()
    for book, entries in enumerate(codes.T):
        joint = joint * model.logits[book].softmax(0)[entries]
    return codes, joint


def counted(model, frames, occupancy):
    model.accumulate(statistics := model.new_statistics(), frames, occupancy)
    return statistics


def assert_sums_to_one(model):
    assert torch.allclose(model.logits.exp().sum(1), torch.ones(()), atol=1e-5)
    assert torch.allclose(model.state_sums(model.weight_logits.exp()), torch.ones(()), atol=1e-3)


def test_the_paper_s_subvectors_are_the_default():
    assert even_widths(39, 21, blocks=3) == [1, 2, 2, 2, 2, 2, 2] * 3
    assert even_widths(40, 21) == [1, 1] + [2] * 19


def test_k_means_finds_planted_clusters():
    centres = torch.tensor([[-5.0, 0, 9], [5, 9, 0]])
    frames = centres[torch.randint(2, (400,))] + 0.1 * torch.randn(400, 3)
    found = Codebooks.fit(frames, [1, 2], 2, seed=0).centroids
    assert torch.allclose(found.sort(0).values, centres.sort(0).values, atol=0.1)


@pytest.mark.parametrize("gradients", [False, True])
def test_both_paths_score_by_the_definition(device, gradients, tmp_path):
    model, frames = discrete([3, 1, 2] * 7), torch.randn(30, 5)
    expected = model.state_sums(by_definition(model, frames)[1].T).T.log().detach()
    storage.save(model, tmp_path / "model.json")
    model, frames = storage.load(tmp_path / "model.json").to(device), frames.to(device)
    rows, states = torch.arange(30, device=device), torch.randint(21, (30,), device=device)
    with torch.set_grad_enabled(gradients):
        scores, pairs = model(frames), model.score_pairs(frames, rows, states)
    assert torch.allclose(scores.cpu(), expected, atol=1e-4)
    assert torch.allclose(pairs, scores[rows, states], atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_counts_are_the_gradient_by_the_log_probabilities(dtype):
    model, frames, weights = discrete([2, 3]), torch.randn(40, 5), torch.randn(40)
    occupancy = Occupancy(torch.arange(40), torch.randint(2, (40,)), weights)
    (model.score_pairs(frames, *occupancy[:2]) @ weights).backward()
    counts = counted(model, frames.to(dtype), occupancy).counts
    expected = counts - model.probabilities() * counts.sum(1, keepdim=True)
    assert torch.allclose(model.logits.grad, expected, atol=1e-4)


def test_em_never_lowers_the_likelihood_and_leaves_unseen_states_alone():
    model, frames = discrete([2, 3, 2]), torch.randn(300, 5)
    occupancy, likelihoods, first = hard_occupancy(torch.randint(2, (300,))), [], model
    for _ in range(6):
        statistics = counted(model, frames, occupancy)
        likelihoods.append(float(statistics.log_likelihood))
        model = model.update(statistics, UNFLOORED)
        assert_sums_to_one(model)
    assert np.all(np.diff(likelihoods) > 0)
    assert torch.allclose(model.probabilities()[..., 5:], first.probabilities()[..., 5:], atol=1e-5)


def test_map_and_the_floor_follow_their_equations():
    prior, frames = discrete([1]), torch.randn(7, 5)
    statistics = counted(prior, frames, hard_occupancy(torch.zeros(7).long()))
    seen = torch.bincount(by_definition(prior, frames)[0][:, 1], minlength=ENTRIES)
    updated = prior.update(statistics, UNFLOORED, prior)
    expected = (50 * prior.probabilities()[1, :, 0] + seen) / 57
    assert torch.allclose(updated.probabilities()[1, :, 0], expected, atol=1e-5)
    floored = prior.update(statistics, DiscreteConfig(floor=0.1))
    assert floored.probabilities().min() > 0.09 / ENTRIES
    assert_sums_to_one(updated)
    assert_sums_to_one(floored)


def test_the_mmi_update_follows_its_equations_and_raises_the_posterior():
    model, states = discrete([2, 2]), torch.randint(2, (400,))
    frames, config = torch.randn(400, 5) + states[:, None], DiscreteConfig(floor=1e-9, epsilon=0.5)
    posteriors = model(frames).detach().softmax(1)
    everywhere = Occupancy(torch.arange(800) // 2, torch.arange(800) % 2, posteriors.flatten())
    reference, general = (
        counted(model, frames, o).counts for o in (hard_occupancy(states), everywhere)
    )
    updated = model.mmi_update(reference, general, config)
    assert_sums_to_one(updated)

    def step(old, numerator, denominator):
        slope = numerator / numerator.sum() - denominator / denominator.sum()
        new = old * (slope + max(-slope.min(), 0) + 0.5)
        return new / new.sum()

    expected = step(model.probabilities()[2, :, 1], reference[2, :, 1], general[2, :, 1])
    assert torch.allclose(updated.probabilities()[2, :, 1], expected, atol=1e-5)
    expected = step(model.log_weights()[:2].exp(), reference[0].sum(0)[:2], general[0].sum(0)[:2])
    assert torch.allclose(updated.log_weights()[:2].exp(), expected, atol=1e-5)
    loss = torch.nn.functional.cross_entropy
    assert loss(updated(frames), states) < loss(model(frames), states)


def test_the_prior_is_the_density_at_the_centroids_or_else_the_mass_of_the_cells():
    gaussians = mixtures([1, 1], 1)
    means, deviations = gaussians.means.detach().T, (gaussians.log_variances.detach().T / 2).exp()
    samples = means + deviations * torch.randn(20_000, 2)
    frames = samples.reshape(-1, 1)
    codebooks = Codebooks.fit(frames, [1], 24, seed=0)
    densities = torch.distributions.Normal(means, deviations).log_prob(codebooks.centroids)
    plain = DiscreteMixtures.from_gaussians(gaussians, codebooks, 1e-9)
    assert torch.allclose(plain.probabilities()[0], densities.softmax(0), atol=1e-5)

    masses = torch.bincount(codebooks(samples[:, :1])[:, 0], minlength=24) / len(samples)
    sized = DiscreteMixtures.from_gaussians(gaussians, codebooks, 1e-9, (torch.ones(2), frames))
    errors = [(model.probabilities()[0, :, 0] - masses).abs().sum() for model in (sized, plain)]
    assert errors[0] < min(0.05, errors[1] / 2)
