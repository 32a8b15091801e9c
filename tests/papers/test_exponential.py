from itertools import product

import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import torch

from combo.common import storage
from combo.config.decoding import EXHAUSTIVE
from combo.config.papers import ThetaConfig
from combo.emissions.base import Decodable
from combo.emissions.streams import Streams
from combo.papers.exponential import (
    Dirichlet,
    Exponential,
    ExponentialMixtures,
    Gaussian,
    product_tree,
)
from tests.tiny import compiler, frames_of, hard_occupancy, mixtures, random_graph, random_tree

FAMILIES = [Dirichlet(3, -1.0, 50.0), Exponential(50.0)]


def density(family, theta):
    theta = torch.tensor([theta], dtype=torch.float64)
    normaliser = float(family.log_partition(theta))
    return lambda *statistics: np.exp(theta[0].numpy() @ statistics - normaliser)


def model_of(family, sizes, theta=None):
    theta = torch.rand(sum(sizes), 1) + 0.2 if theta is None else theta
    return ExponentialMixtures(mixtures(sizes, 2), torch.arange(len(sizes)) % 3, 3, family, theta)


def random_frames(count):
    return torch.cat([torch.randn(count, 2), torch.randn(count, 3).log_softmax(1)], dim=1)


@pytest.mark.parametrize("theta", [0.3, 2.5])
def test_each_density_integrates_to_one(theta):
    gaussian = density(Gaussian(), [theta, -0.7])
    dirichlet, exponential = (density(family, [theta]) for family in FAMILIES)
    totals = [
        scipy.integrate.quad(lambda x: gaussian(x, x * x), -20, 20),
        scipy.integrate.dblquad(lambda _, p: dirichlet(np.log(p)), 0, 1, 0, lambda p: 1 - p),
        scipy.integrate.quad(exponential, -np.inf, 0),
    ]
    assert [total for total, _ in totals] == pytest.approx([1, 1, 1], abs=1e-5)


@pytest.mark.parametrize("theta", [-0.6, 0.0, 3.0])
def test_theta_is_recovered_from_samples_within_its_bounds(random, theta):
    def estimate(family, *statistics):
        return family.estimate(torch.tensor([[values.mean() for values in statistics]]))[0].tolist()

    logs = np.log(random.dirichlet([1 + theta, 1, 1], 50_000)[:, 0])
    assert estimate(FAMILIES[0], logs) == pytest.approx([theta], abs=0.05)
    assert estimate(Dirichlet(3, 0.0, 1.0), logs) == pytest.approx([np.clip(theta, 0, 1)], abs=0.05)
    values = -random.exponential(1 / (1 + theta), 50_000)
    assert estimate(FAMILIES[1], values) == pytest.approx([1 + theta], rel=0.02)
    values = random.normal(theta, 0.5, 50_000)
    assert estimate(Gaussian(), values, values**2) == pytest.approx([4 * theta, -2], abs=0.2)


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_score_is_a_mixture_of_products_of_scipy_s_densities(family, gradients, tmp_path):
    storage.save(model_of(family, [1, 2]), tmp_path / "model.json")
    model, frames = storage.load(tmp_path / "model.json"), random_frames(4)
    x, logs = frames[:, :2].numpy(), frames[:, 2:].double().log_softmax(1).numpy()
    parts = (model.gaussians.means, model.gaussians.log_variances, model.theta, model.log_weights())
    expected = 0
    for mean, log_variance, (theta,), weight in zip(*(p[1:].tolist() for p in parts), strict=True):
        if isinstance(family, Dirichlet):
            extra = scipy.stats.dirichlet([1, 1 + theta, 1]).pdf(np.exp(logs).T)
        else:
            extra = scipy.stats.expon(scale=1 / theta).pdf(-logs[:, 1])
        normal = scipy.stats.multivariate_normal(mean, np.exp(log_variance))
        expected += np.exp(weight) * normal.pdf(x) * extra
    with torch.set_grad_enabled(gradients):
        assert model(frames)[:, 1].tolist() == pytest.approx(np.log(expected), abs=1e-3)


def test_em_recovers_each_component_s_theta_and_keeps_the_gaussians():
    model = model_of(FAMILIES[1], [2], torch.ones(2, 1))
    model.gaussians.means.data = torch.tensor([[-2.0, 0], [2, 0]])
    chosen = torch.multinomial(model.log_weights().exp(), 20_000, replacement=True)
    gaussians, frames = model.gaussians, torch.zeros(20_000, 5)
    noise = torch.randn(20_000, 2) * (gaussians.log_variances[chosen] / 2).exp()
    frames[:, :2] = (gaussians.means[chosen] + noise).detach()
    frames[:, 2] = torch.rand(20_000).log() / torch.tensor([0.5, 4.0])[chosen]
    for _ in range(8):
        statistics = model.new_statistics()
        model.accumulate(statistics, frames, hard_occupancy(chosen * 0))
        model = model.update(statistics, ThetaConfig())
    assert model.theta[:, 0].tolist() == pytest.approx([0.5, 4.0], rel=0.08)
    assert model.gaussians is gaussians


def test_emllr_counts_the_gaussian_part_by_the_whole_model_s_posteriors():
    model, frames = model_of(FAMILIES[1], [2], torch.tensor([[0.2], [5.0]])), random_frames(50)
    occupancy = hard_occupancy(torch.zeros(50).long())
    weights, constants = model.gaussians.natural()
    powers = torch.cat([frames[:, :2], frames[:, :2].square(), torch.ones(50, 1)], dim=1)
    joint = (
        powers[:, :4] @ weights.T + constants + frames[:, 2:3] * model.theta.T + model.theta.T.log()
    )
    found = model.gaussian_statistics(frames, occupancy).moments.float()
    assert torch.allclose(found, joint.softmax(1).T @ powers, atol=0.01)


def test_a_search_gets_the_scores_of_the_tensors(engine, random):
    model, graph = model_of(FAMILIES[0], [1, 5, 2, 3, 1]), random_graph(random)
    frames = frames_of(random_frames(20))
    (trellis,) = engine.search([graph], Decodable(model, frames), EXHAUSTIVE)
    path = trellis.best_path(1.0)
    expected = model(frames.values)[range(20), trellis.labels[path].tolist()]
    assert trellis.acoustic_scores[path] == pytest.approx(expected.tolist(), abs=1e-3)


@pytest.mark.parametrize("contexts", [(1, 1), (0, 1), (1, 0)])
def test_the_states_are_the_pairs_that_some_context_gives(random, contexts):
    hmm = compiler(random).hmm
    first, second = (random_tree(hmm, context, random) for context in contexts)
    tree, pairs = product_tree(first, second)
    windows = np.array(list(product(range(hmm.num_phones), repeat=3)))
    own = [one.tied_states(windows, windows[:, 0] * 0) for one in (tree, first, second)]
    assert np.array_equal(pairs[own[0]].T, own[1:])
    assert len(pairs) == tree.num_states == len(np.unique(pairs, axis=0))
    assert len(pairs) <= 1.2 * len(np.unique(own[0]))  # the boundary is asked about as silence


def test_streams_on_their_own_trees_score_their_own_states(engine, random):
    first, second = mixtures([2, 1], 3), mixtures([1, 3, 2], 2)
    pairs, weights = torch.tensor([[0, 0], [0, 2], [1, 1], [1, 2], [1, 0]]), torch.rand(5, 2)
    model, values = Streams([first, second], [3, 2], weights, pairs), torch.randn(20, 5)
    expected = first(values[:, :3])[:, pairs[:, 0]] * weights[:, 0]
    expected = (expected + second(values[:, 3:])[:, pairs[:, 1]] * weights[:, 1]).detach()
    (trellis,) = engine.search(
        [random_graph(random)], Decodable(model, frames_of(values)), EXHAUSTIVE
    )
    path, rows = trellis.best_path(1.0), torch.arange(20)
    states = torch.from_numpy(trellis.labels[path]).long()
    assert trellis.acoustic_scores[path] == pytest.approx(expected[rows, states].tolist(), abs=1e-3)
    assert torch.allclose(
        model.score_pairs(values, rows, states), expected[rows, states], atol=1e-4
    )
    found = model.gaussian_statistics(values, hard_occupancy(states))
    assert first.state_sums(found.occupancy)[1] == pytest.approx(int((states > 1).sum()), abs=0.01)
