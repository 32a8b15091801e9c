from itertools import combinations

import numpy as np
import pytest
import torch
from scipy.stats import norm

from combo.common import storage
from combo.common.errors import ComboError
from combo.emissions.gaussian import GaussianMixtures
from combo.papers.bagging_merging import CRITERIA, cluster
from tests.tiny import mixtures

SIZES = [1, 7, 2, 12, 5]
GRID, STEP = np.linspace(-40, 40, 80_001, retstep=True)


def components(model):
    """Return the (weight, means, variances) of each component."""
    parts = model.log_weights().exp(), model.means, model.log_variances.exp()
    return list(zip(*(part.detach().double().cpu().numpy() for part in parts), strict=True))


def merged(one, other):
    weight = one[0] + other[0]
    mean = (one[0] * one[1] + other[0] * other[1]) / weight
    square = sum(w * (v + m**2) for w, m, v in (one, other)) / weight
    return weight, mean, square - mean**2


def log_densities(gaussian):
    """Return the log-densities on the grid, with a row for each dimension."""
    return norm.logpdf(GRID, gaussian[1][:, None], np.sqrt(gaussian[2])[:, None])


def divergence(one, other):
    own = log_densities(one)
    return (np.exp(own) * (own - log_densities(other))).sum() * STEP


def integrated_cost(criterion, one, other):
    both, weight = merged(one, other), one[0] + other[0]
    if criterion == "kl":
        return divergence(one, other) + divergence(other, one)
    if criterion == "bayes":
        lower = np.exp(np.minimum(log_densities(one), log_densities(other)))
        return -np.log(lower.sum(1) * STEP).sum()
    if criterion == "entropy":  # twice the likelihood that each one's frames lose
        return 2 * sum(part[0] * divergence(part, both) for part in (one, other))
    near = [sum(b[0] * np.exp(-divergence(a, b)) for b in (one, other)) for a in (one, other)]
    terms = zip((one, other), near, strict=True)
    return sum(a[0] * (np.log(mass / weight) + divergence(a, both)) for a, mass in terms)


def pair(means, variances, weight=0.3):
    parameters = [means, np.log(variances), np.log([weight, 1 - weight])]
    return GaussianMixtures(np.array([2]), *map(torch.tensor, parameters))


@pytest.mark.parametrize("criterion", CRITERIA)
def test_each_criterion_agrees_with_numerical_integration(criterion):
    same_variance = pair([[0.0], [1.5]], [[2.0], [2.0]])
    same_mean, same = pair([[1.0], [1.0]], [[0.1], [9.0]]), pair([[1.0], [1.0]], [[3.0], [3.0]])
    for model in (mixtures([2], 1), mixtures([2], 19), same_variance, same_mean, same):
        expected = integrated_cost(criterion, *components(model))
        assert cluster(model, criterion).costs[0] == pytest.approx(expected, rel=1e-4, abs=1e-5)


def test_wlml_is_the_true_divergence_of_a_pair_that_does_not_overlap():
    model = pair([[-9.0], [9.0]], [[1.0], [2.0]])
    one, other = components(model)
    true = np.logaddexp(*(np.log(part[0]) + log_densities(part) for part in (one, other)))
    expected = (np.exp(true) * (true - log_densities(merged(one, other)))).sum() * STEP
    assert cluster(model, "wlml").costs[0] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_the_order_is_that_of_trying_every_pair_in_the_model_at_each_step(criterion):
    model, state_weights = mixtures(SIZES, 3), np.array([1.0, 2.0, 0.5, 1.0, 3.0])
    alive, owners = dict(enumerate(components(model))), model.component_states.tolist()
    order, known = cluster(model, criterion, state_weights), {}

    def cost(a, b):
        (w, m, v), (x, n, u) = alive[a], alive[b]
        if (a, b, w, x) not in known:
            alone = pair(np.array([m, n]), np.array([v, u]), w / (w + x))
            mass = (w + x) * state_weights[owners[a]]
            known[a, b, w, x] = cluster(alone, criterion, np.array([mass])).costs[0]
        return known[a, b, w, x]

    for (kept, absorbed), found in zip(order.pairs, order.costs, strict=True):
        pairs = [(a, b) for a, b in combinations(alive, 2) if owners[a] == owners[b]]
        best = min(pairs, key=lambda candidate: cost(*candidate))
        assert {kept, absorbed} == set(best)
        assert found == pytest.approx(cost(*best), rel=1e-3, abs=1e-5)
        alive[kept] = merged(alive[kept], alive.pop(absorbed))
        cut = components(order.cut(model, len(alive))[0])
        for ours, theirs in zip(cut, alive.values(), strict=True):
            np.testing.assert_allclose(np.hstack(ours), np.hstack(theirs), rtol=1e-4, atol=1e-6)
    assert len(alive) == len(SIZES)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_merging_keeps_each_mixture_s_weight_mean_and_variance(criterion, device, tmp_path):
    def moments(model):
        return model.state_sums(model.moments() * model.weight_logits.detach().exp()[:, None])

    model = mixtures(SIZES, 5).to(device)
    model.weight_logits.data = model.log_weights().detach()
    storage.save(cluster(model, criterion), tmp_path / "order.json")
    for size in (5, 6, 13, 27, 100):
        small, _ = storage.load(tmp_path / "order.json").cut(model, size)
        assert len(small.means) == min(size, sum(SIZES))
        torch.testing.assert_close(moments(small), moments(model), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_copies_and_weightless_or_distant_gaussians_merge_to_a_valid_model(criterion):
    model = mixtures([8], 40)
    for parameter in model.parameters():
        parameter.data[1:3] = parameter.data[0]
    model.weight_logits.data[3:5], model.means.data[5] = -1e4, 1e3
    model.log_variances.data[6] = -20
    order = cluster(model, criterion)
    assert np.isfinite(order.costs).all()
    for size in range(1, 9):
        assert all(values.isfinite().all() for values in order.cut(model, size)[0].parameters())


def test_what_cannot_be_merged_is_refused():
    model = mixtures(SIZES, 2)
    with pytest.raises(ComboError, match="each of the 5 states needs one"):
        cluster(model, "kl").cut(model, 4)
    with pytest.raises(ComboError, match="Choose kl"):
        cluster(model, "cosine")
    model.means.data[3, 0] = float("nan")
    with pytest.raises(ComboError, match="not finite"):
        cluster(model, "kl")
