"""Streams score, search and update as their definition says."""

import numpy as np
import pytest
import scipy.optimize
import torch
from torch import nn

from combo import ComboError
from combo.config.decoding import EXHAUSTIVE
from combo.config.training import GaussianConfig
from combo.emissions.base import Decodable
from combo.emissions.streams import Streams, lp_weights
from tests import tiny

WIDTHS = [3, 5, 2]


def streams(*others):
    sizes = [[1, 2, 5, 3, 1], [6, 1, 1, 2, 2], [2] * 5]
    members = [*map(tiny.mixtures, sizes[: 3 - len(others)], WIDTHS), *others]
    return Streams(members, WIDTHS, torch.rand(5, 3))


def by_definition(model, frames):
    parts = frames.split(WIDTHS, dim=1)
    return sum(model.weights[:, i] * model.streams[i](parts[i]) for i in range(3))


def test_scores_are_the_weighted_sum_over_streams_of_any_kind(device):
    model, frames = streams(nn.Linear(2, 5)).to(device), torch.randn(20, 10, device=device)
    expected = by_definition(model, frames)
    torch.testing.assert_close(model(frames), expected)
    rows, states = torch.arange(20, device=device), torch.randint(5, (20,), device=device)
    torch.testing.assert_close(model.score_pairs(frames, rows, states), expected[rows, states])


@pytest.mark.parametrize("others", [[], [nn.Linear(2, 5)]])
def test_one_search_finds_the_best_path_under_all_streams(engine, random, others):
    model, graph = streams(*others), tiny.random_graph(random)
    frames = torch.randn(7, 10)
    scores = by_definition(model, frames).detach().numpy()
    labels, score = max(tiny.path_scores(graph, scores), key=lambda pair: pair[1])
    (trellis,) = engine.search([graph], Decodable(model, tiny.frames_of(frames)), EXHAUSTIVE)
    best = trellis.only_best(1.0)
    assert best.labels[:-1].tolist() == labels.tolist()
    assert best.weighted(1.0).sum() == pytest.approx(score, abs=1e-3)


def test_an_update_is_each_stream_s_own():
    model, frames = streams(), torch.randn(500, 10)
    occupancy, statistics = tiny.hard_occupancy(torch.randint(5, (500,))), model.new_statistics()
    model.accumulate(statistics, frames, occupancy)
    updated = model.update(statistics + model.new_statistics(), GaussianConfig())
    for old, new, stream_frames in zip(
        model.streams, updated.streams, frames.split(WIDTHS, 1), strict=True
    ):
        alone = old.new_statistics()
        old.accumulate(alone, stream_frames, occupancy)
        torch.testing.assert_close(new.means, old.update(alone, GaussianConfig()).means)
    with pytest.raises(ComboError, match="Linear"):
        streams(nn.Linear(2, 5)).new_statistics()


@pytest.mark.parametrize(("power", "total"), [(2, 0.35), (3, 0.15)])
def test_weights_meet_the_constraint_where_the_auxiliary_function_is_stationary(power, total):
    costs = torch.tensor([[50.0, 62.0, 41.0], [3.0, 1.0, 2.0]], dtype=torch.float64)
    weights = lp_weights(costs, power, total).numpy()
    np.testing.assert_allclose((weights**power).sum(1), total)
    on_sphere = {"type": "eq", "fun": lambda point: (point**power).sum() - total}
    for row, actual in zip((costs / costs.sum(1, keepdim=True)).numpy(), weights, strict=True):
        solved = scipy.optimize.minimize(
            lambda point, row=row: -row @ point, np.full(3, 0.3), constraints=on_sphere, tol=1e-12
        )
        np.testing.assert_allclose(actual, solved.x, atol=1e-4)


def test_a_state_with_no_frames_or_a_density_over_one_gets_equal_weights():
    weights = lp_weights(torch.tensor([[0.0, 0.0, 0.0], [5.0, -1.0, 2.0]]), 2, 1 / 3)
    torch.testing.assert_close(weights, torch.full((2, 3), 1 / 3))
