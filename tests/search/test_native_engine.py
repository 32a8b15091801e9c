"""What is particular to the native engine: its buffers, its scoring on demand and its routes."""

import numpy as np
import pytest
import torch

from combo.config.decoding import Pruning, SearchConfig
from combo.emissions.base import Decodable
from combo.search import native_engine
from combo.search.engine import choose_engine
from tests import tiny

WIDE = Pruning(1000, 1000, 10**6, 1.0, 1000)

LENGTHS = (4, 6, 3)


@pytest.fixture
def graphs(random):
    return [tiny.random_graph(random) for _ in LENGTHS]


def test_native_total_scores_pass_gradcheck(graphs):
    scores = [torch.randn(length, 5).double().requires_grad_() for length in LENGTHS]
    total_scores = native_engine.NativeEngine().total_scores
    assert torch.autograd.gradcheck(lambda *x: total_scores(graphs, tiny.frames_of(*x)), scores)


def test_gaussians_scored_on_demand_give_the_dense_result(graphs):
    model, frames = tiny.mixtures([1, 2, 5, 3, 9], 3), tiny.frames_of(*torch.randn(3, 37, 3))
    search = native_engine.NativeEngine().search
    dense = search(graphs, Decodable.of(frames.with_values(model(frames.values))), WIDE)
    for ours, theirs in zip(search(graphs, Decodable(model, frames), WIDE), dense, strict=True):
        assert np.array_equal(ours.arcs, theirs.arcs)
        np.testing.assert_allclose(ours.acoustic_scores, theirs.acoustic_scores, atol=1e-3)


@pytest.mark.parametrize("lattice_beam", [0, 3, 1000])
def test_full_buffers_change_nothing(random, monkeypatch, lattice_beam):
    graph, frames = tiny.random_graph(random, 30), tiny.frames_of(torch.randn(300, 5))
    pruning = Pruning(8, lattice_beam, 20, 1.0)
    (roomy,) = native_engine.NativeEngine().search([graph], Decodable.of(frames), pruning)
    monkeypatch.setattr(native_engine, "_INITIAL_LINKS", 2)
    (tight,) = native_engine.NativeEngine().search([graph], Decodable.of(frames), pruning)
    assert np.array_equal(roomy.arcs, tight.arcs)


@pytest.mark.parametrize("scores", [torch.randn, torch.zeros])
def test_max_active_bounds_the_states_of_a_frame(random, scores):
    graph, frames = tiny.random_graph(random, 200).ending_anywhere, tiny.frames_of(scores(80, 5))
    (trellis,) = native_engine.NativeEngine().search(
        [graph], Decodable.of(frames), Pruning(99, 99, 10, 1)
    )
    frames = trellis.frames[np.unique(trellis.sources, return_index=True)[1]]
    assert 5 <= np.bincount(frames).max() <= 10


@pytest.mark.cuda
@pytest.mark.parametrize("large", [False, True])
def test_cuda_searches_a_small_graph_and_only_scores_for_a_large_one(graphs, monkeypatch, large):
    for unused in ("_trellises", "batched_viterbi.search" if large else "_rounded_trellises"):
        monkeypatch.setattr(f"combo.search.native_engine.{unused}", None)
    engine = choose_engine(SearchConfig("native"), torch.device("cuda"))
    model, frames = tiny.mixtures([1, 2, 5, 3, 9], 3), torch.randn(3, 9, 3, device="cuda")
    decodable = Decodable(model.to("cuda"), tiny.frames_of(*frames))
    assert all(engine.search(graphs, decodable, Pruning(99, 0, 4 if large else 99)))
