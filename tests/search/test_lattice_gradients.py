"""The forward-backward on lattices by levels against the engines, and both forms by gradcheck."""

import numpy as np
import pytest
import torch

from combo.graphs.fsa import FINAL, Fsa, pack_arcs
from combo.search.lattice_gradients import forward_backward_by_levels, forward_backward_on_host


def random_lattice(random, states):
    """Return a chain through all states, with more arcs that skip some."""
    skips = np.sort(random.integers(states - 1, size=(3 * states, 2)), axis=1).tolist()
    chain = [[state, state + 1] for state in range(states - 1)]
    sources, targets = np.array(sorted(chain + [[a, b] for a, b in skips if a < b])).T
    labels = np.where(targets == states - 1, FINAL, 1)
    return Fsa(pack_arcs(sources, targets, labels, np.zeros(len(labels))))


@pytest.fixture
def lattices(random):
    return [random_lattice(random, states) for states in (9, 2, 30, 4)]


def test_totals_posteriors_and_their_gradients_are_the_engines(engine, lattices, device):
    scores, values = 3 * torch.randn(2, sum(len(lattice.arcs) for lattice in lattices))

    def results(function, scores):
        totals, posteriors = function(lattices, scores.requires_grad_())
        losses = (totals.square().sum(), posteriors @ values.to(posteriors))
        gradients = [torch.autograd.grad(loss, scores, retain_graph=True)[0] for loss in losses]
        return [result.detach().cpu() for result in (totals, posteriors, *gradients)]

    actual = results(forward_backward_by_levels, scores.to(device, copy=True))
    torch.testing.assert_close(
        actual, results(engine.forward_backward, scores), atol=1e-4, rtol=1e-4
    )


@pytest.mark.parametrize("function", [forward_backward_by_levels, forward_backward_on_host])
def test_both_outputs_pass_gradcheck(lattices, function):
    small = lattices[:2]
    scores = torch.randn(sum(len(lattice.arcs) for lattice in small)).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: function(small, x), scores)


def test_an_impossible_arc_spoils_no_gradient():
    arcs = np.array([[0, 1, 1], [0, 2, 1], [1, 2, 1], [2, 3, FINAL]])
    scores = torch.tensor([-np.inf, 1.0, 2.0, 3.0], requires_grad=True)
    totals, posteriors = forward_backward_by_levels([Fsa(pack_arcs(*arcs.T, np.zeros(4)))], scores)
    (totals.sum() + posteriors.sum()).backward()
    assert totals.tolist() == [4] and posteriors.tolist() == scores.grad.tolist() == [0, 1, 0, 1]
