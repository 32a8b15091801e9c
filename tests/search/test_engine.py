"""Every engine against brute force, and the choice of an engine."""

import math
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

from combo.common.errors import ComboError
from combo.config.decoding import Pruning, SearchConfig
from combo.emissions.base import Decodable
from combo.search import engine as engines
from combo.search.engine import choose_engine, search_with_retry
from combo.search.lattice import forward_backward
from tests import tiny

WIDE = Pruning(1000, 1000, 10**6, 1.0, 1000)
LENGTHS = (4, 6, 3)


@pytest.fixture(params=["native", "batched", pytest.param("k2", marks=pytest.mark.k2)])
def engine(request):
    if request.param == "k2":
        request.getfixturevalue("k2")
    return choose_engine(SearchConfig(request.param), torch.device("cpu"))


@pytest.fixture
def graphs(random):
    return [tiny.random_graph(random) for _ in LENGTHS]


@pytest.fixture
def scores(device):
    return [torch.randn(length, 5, device=device, requires_grad=True) for length in LENGTHS]


def brute_force(graph, scores):
    paths = tiny.path_scores(graph, scores.detach().cpu().numpy())
    total, occupancy = logsumexp([score for _, score in paths]), np.zeros(scores.shape)
    for labels, score in paths:
        occupancy[range(len(labels)), labels] += math.exp(score - total)
    return total, occupancy, max(paths, key=lambda path: path[1])[0]


def test_total_scores_and_gradients_equal_enumeration(engine, graphs, scores):
    totals = engine.total_scores(graphs, tiny.frames_of(*scores))
    (totals * totals.new_tensor([1, 2, 3])).sum().backward()
    for index, (graph, values) in enumerate(zip(graphs, scores, strict=True)):
        total, occupancy, _ = brute_force(graph, values)
        assert totals[index].item() == pytest.approx(total, abs=1e-4)
        np.testing.assert_allclose(values.grad.cpu(), (index + 1) * occupancy, atol=1e-4)


def test_an_utterance_with_no_path_scores_minus_infinity_and_spoils_no_gradient(engine, random):
    graphs = tiny.compiler(random).training_graphs([["bab", "bab"], ["a"], ["a"]])
    scores = [torch.randn(length, 99, requires_grad=True) for length in (3, 3, 0)]
    totals = engine.total_scores(graphs, tiny.frames_of(*scores))
    assert totals.isfinite().tolist() == [False, True, False]
    totals[1].backward()
    assert not scores[0].grad.any()
    assert scores[1].grad.sum().item() == pytest.approx(3)


@pytest.mark.parametrize("shared", [False, True])
def test_a_trellis_gives_the_best_path_and_posteriors_of_enumeration(
    engine, graphs, scores, shared
):
    graphs = graphs[:1] * 3 if shared else graphs
    trellises = engine.search(graphs, Decodable.of(tiny.frames_of(*scores)), WIDE)
    for graph, values, trellis in zip(graphs, scores, trellises, strict=True):
        total, occupancy, best = brute_force(graph, values)
        assert trellis.labels[trellis.best_path(1.0)].tolist() == best.tolist()
        assert np.array_equal(graph.labels[trellis.graph_arcs], trellis.labels)
        assert forward_backward(trellis, trellis.weighted(1.0))[0] == pytest.approx(total, abs=1e-4)
        arcs, posteriors = trellis.posteriors(1.0, threshold=0)
        np.subtract.at(occupancy, (trellis.frames[arcs], trellis.labels[arcs]), posteriors)
        np.testing.assert_allclose(occupancy, 0, atol=1e-4)


def test_the_lattice_beam_keeps_the_arcs_of_good_paths_and_no_others(engine, graphs):
    graph, scores = graphs[0], torch.randn(7, 5)
    (trellis,) = engine.search([graph], Decodable.of(tiny.frames_of(scores)), Pruning(99, 2, 99, 1))
    totals = [score for _, score in tiny.path_scores(graph, scores.numpy())]
    good = [p for p, s in zip(tiny.paths(graph, 7), totals, strict=True) if s > max(totals) - 2]
    kept = set(zip(trellis.frames.tolist(), trellis.graph_arcs.tolist(), strict=True))
    assert kept == {step for path in good for step in enumerate(path)}


def test_a_failed_search_is_retried_wider_and_then_ends_where_it_can(engine, random):
    compiler = tiny.compiler(random, context=0, silence_probability=0)
    graphs = compiler.training_graphs([["bab"], ["bab"], ["bab"]])
    scores = torch.full((9, compiler.tree.num_states), -20.0)
    scores[:, graphs[0].labels[0]] = 0  # so that a narrow beam never leaves the first phone
    frames, pruning = tiny.frames_of(scores, scores[:2], scores[:0]), Pruning(1, 0, 99, 1, 100)
    results = search_with_retry(engine, graphs, Decodable.of(frames), pruning)
    assert [result is not None for result in results] == [True, False, False]
    results = search_with_retry(engine, graphs, Decodable.of(frames), pruning, allow_partial=True)
    assert results[0][0] is graphs[0]
    assert len(results[1][1].best_path(1.0)) == 2


def test_too_few_scores_for_a_graph_are_refused(engine, graphs):
    with pytest.raises(ComboError, match="needs 5 scores"):
        engine.search(graphs, Decodable.of(tiny.frames_of(*torch.randn(3, 4, 2))), WIDE)


@pytest.fixture
def k2_untried(monkeypatch):
    """Forgets what is known of k2, before and after a test that puts another in its place."""
    monkeypatch.delitem(sys.modules, "k2", raising=False)
    engines._advise_once.cache_clear()
    engines._why_no_k2.cache_clear()
    yield
    engines._why_no_k2.cache_clear()


@pytest.mark.usefixtures("k2_untried")
def test_cuda_without_k2_searches_natively_and_advises_once(monkeypatch, caplog):
    monkeypatch.setattr(engines.importlib.util, "find_spec", lambda _: None)
    for _ in range(2):
        assert choose_engine(SearchConfig(), torch.device("cuda")).name == "native"
    assert caplog.text.count("k2-fsa.github.io/k2/installation") == 1


@pytest.mark.usefixtures("k2_untried")
@pytest.mark.parametrize("error", ["ImportError", "OSError", "RuntimeError"])
def test_a_k2_for_another_torch_is_left_out_with_advice(monkeypatch, tmp_path, caplog, error):
    (tmp_path / "k2.py").write_text(f"raise {error}('k2 was built using PyTorch 1.0')")
    monkeypatch.syspath_prepend(tmp_path)
    assert choose_engine(SearchConfig(), torch.device("cuda")).name == "native"
    assert "PyTorch 1.0" in caplog.text and "Install the k2 wheel for torch" in caplog.text
    with pytest.raises(ComboError, match=r"PyTorch 1\.0.*Install the k2 wheel for torch"):
        choose_engine(SearchConfig("k2"), torch.device("cpu"))


@pytest.mark.usefixtures("k2_untried")
def test_a_k2_for_the_cpu_alone_is_not_used_on_a_gpu(monkeypatch):
    monkeypatch.setattr(engines.importlib.util, "find_spec", lambda _: "found")
    monkeypatch.setitem(sys.modules, "k2", SimpleNamespace(with_cuda=False))
    monkeypatch.setitem(sys.modules, "combo.search.k2_engine", SimpleNamespace(K2Engine=None))
    assert choose_engine(SearchConfig(), torch.device("cuda")).name == "native"
    with pytest.raises(ComboError, match="built for the CPU alone"):
        choose_engine(SearchConfig("k2"), torch.device("cuda"))
