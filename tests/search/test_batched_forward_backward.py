"""The batched sums over paths against the engine on a CPU: the numba kernels, or k2."""

import numpy as np
import pytest
import torch

from combo.common import device as memory
from combo.features.frames import Frames
from combo.graphs.vocabulary import BOUNDARY
from combo.search import batched_forward_backward
from combo.search.batched_forward_backward import total_scores
from combo.search.native_engine import NativeEngine
from tests import tiny

LENGTHS = np.array([37, 150, 1, 0, 129, 64])
WORDS = [["ab", "a"], ["bab", "eh", "ab", "bab"], ["bab"], ["a"], ["a", "a"], ["ab"]]


def graphs_of(kind, random):
    compiler = tiny.compiler(random, speech=tiny.TWO_STATES)
    if kind == "transcripts":
        return compiler.training_graphs(WORDS)
    if kind == "phones":
        bigram = -random.uniform(1, 5, (compiler.hmm.num_phones,) * 2)
        bigram[BOUNDARY, BOUNDARY] = -np.inf
        return [compiler.phone_graph(bigram)] * 6
    graphs = [tiny.random_graph(random, 4 + index) for index in range(6)]
    return graphs if kind == "random" else graphs[-1:] * 6


def with_gradient(function, graphs, values):
    values = values.clone().requires_grad_()
    totals = function(graphs, Frames(values, LENGTHS))
    weights = torch.arange(1, 7, device=values.device)
    (totals * weights)[totals.isfinite()].sum().backward()
    return totals.detach().cpu(), values.grad.cpu()


def random_scores(graphs, spread=2.0):
    return spread * torch.randn(LENGTHS.sum(), max(graph.max_label for graph in graphs) + 2)


@pytest.mark.parametrize("kind", ["transcripts", "phones", "random", "shared"])
def test_totals_and_occupancies_are_the_engines(engine, random, device, kind):
    graphs = graphs_of(kind, random)
    values = random_scores(graphs)
    expected = with_gradient(engine.total_scores, graphs, values)
    actual = with_gradient(total_scores, graphs, values.to(device))
    assert expected[0].isfinite().sum() >= 4
    torch.testing.assert_close(actual, expected, atol=5e-4, rtol=1e-5)


@pytest.mark.parametrize("kind", ["transcripts", "phones", "shared"])
def test_scores_too_far_apart_for_probabilities_are_still_summed_exactly(engine, random, kind):
    graphs = graphs_of(kind, random)
    values = random_scores(graphs, 400.0) - 1000
    expected = with_gradient(engine.total_scores, graphs, values)
    actual = with_gradient(total_scores, graphs, values.double())
    torch.testing.assert_close(actual, expected, atol=0.02, rtol=1e-5, check_dtype=False)


def test_a_denominator_is_summed_in_probabilities_when_that_is_safe(random, monkeypatch):
    graphs = graphs_of("phones", random)[:2]
    monkeypatch.delattr(batched_forward_backward, "_LogSteps")
    scores = Frames(3 * torch.randn(900, graphs[0].max_label + 1), np.array([500, 400]))
    assert total_scores(graphs, scores).isfinite().all()


@pytest.mark.parametrize("shared", [False, True])
def test_the_gradient_passes_gradcheck(random, shared):
    graphs = [tiny.random_graph(random) for _ in range(2)]
    graphs = graphs[:1] * 2 if shared else graphs
    scores = [torch.randn(length, 5).double().requires_grad_() for length in (3, 5)]
    assert torch.autograd.gradcheck(lambda *x: total_scores(graphs, tiny.frames_of(*x)), scores)


def test_little_memory_changes_nothing(random, monkeypatch):
    graphs = graphs_of("random", random)
    values = random_scores(graphs)
    roomy = with_gradient(total_scores, graphs, values)
    monkeypatch.setattr(memory, "_CPU_BUDGET", 1)
    torch.testing.assert_close(with_gradient(total_scores, graphs, values), roomy)


def test_half_precision_scores_are_summed_in_float32(random, device):
    graphs = graphs_of("shared", random)
    values = random_scores(graphs).bfloat16().to(device)
    with torch.autocast(device.type, torch.bfloat16):
        actual = total_scores(graphs, Frames(values, LENGTHS))
    torch.testing.assert_close(actual, total_scores(graphs, Frames(values.float(), LENGTHS)))


@pytest.mark.parametrize("kind", ["transcripts", "random"])
def test_the_kernel_gives_the_totals_and_occupancies_of_the_host_s_search(
    random, fused, kind, monkeypatch
):
    monkeypatch.setitem(globals(), "LENGTHS", np.array([9, 35, 1, 0, 12, 6]))
    graphs = graphs_of(kind, random)
    values = random_scores(graphs)
    expected = with_gradient(NativeEngine().total_scores, graphs, values)
    actual = with_gradient(total_scores, graphs, values.to(fused))
    torch.testing.assert_close(actual, expected, atol=5e-4, rtol=1e-5)
