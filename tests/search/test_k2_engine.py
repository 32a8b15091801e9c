"""What is particular to k2: its limits, its memory, and that it does the work on lattices."""

from contextlib import nullcontext

import numpy as np
import pytest
import soundfile
import torch

import combo
from combo.config.decoding import EXHAUSTIVE, Pruning, SearchConfig
from combo.emissions.base import Decodable
from combo.graphs.fsa import FINAL, Graph, pack_arcs
from combo.search.engine import choose_engine
from combo.search.lattice import Lattice, Weights
from combo.search.native_engine import NativeEngine
from tests import tiny
from tests.checkpoints.test_formats import SAMPLES, chirps
from tests.papers.test_word_graph import Recogniser


@pytest.fixture
def on_k2(k2, device):
    return choose_engine(SearchConfig("k2"), device)


@pytest.fixture
def calls(k2, monkeypatch):
    """Give a function that spies on one of k2's, and returns the list of its calls' arguments."""

    def spy(name):
        arguments, function = [], getattr(k2, name)
        monkeypatch.setattr(k2, name, lambda *a, **kw: arguments.append(a) or function(*a, **kw))
        return arguments

    return spy


def totals_and_gradient(engine, graphs, scores, pruning=EXHAUSTIVE):
    values = scores.values.clone().requires_grad_()
    totals = engine.total_scores(graphs, scores.with_values(values), pruning)
    return totals, *torch.autograd.grad(
        totals @ torch.arange(1.0, len(graphs) + 1).to(totals), values
    )


def graph_of(sources, targets, labels, scores):
    zeros = np.zeros(len(labels), np.int32)
    return Graph(pack_arcs(sources, targets, labels, scores), zeros, zeros, zeros.astype("f4"))


def test_a_graph_of_more_states_than_16_bits_count_gets_its_exact_total(on_k2, random, device):
    inner = np.arange(1, 70_000)
    graph = graph_of(
        np.append(0 * inner, inner.repeat(2)),
        np.append(inner, np.stack([inner, np.full_like(inner, 70_000)], 1)),
        np.append(inner % 5, np.stack([inner % 3, np.full_like(inner, FINAL)], 1)),
        -random.random(3 * len(inner)),
    )
    scores = tiny.frames_of(*(torch.randn(length, 5, device=device) for length in (2, 3)))
    actual, expected = (
        totals_and_gradient(e, [graph] * 2, scores) for e in (on_k2, NativeEngine())
    )
    assert actual[0].isfinite().all()
    torch.testing.assert_close(actual, expected, rtol=1e-3, atol=1e-3)


def test_a_label_beyond_16_bits_gets_its_own_score(on_k2, device):
    graph = graph_of(*np.array([[0, 1], [1, 2], [66_000, FINAL], [0, 0]]))
    scores = torch.randn(1, 66_001, device=device)
    total = on_k2.total_scores([graph], tiny.frames_of(scores))
    assert total.item() == pytest.approx(scores[0, -1].item())


@pytest.mark.parametrize("room", [1, 150_000])
def test_little_memory_makes_smaller_searches_with_the_same_results(
    on_k2, calls, monkeypatch, random, device, room
):
    graphs, pruning = [tiny.random_graph(random) for _ in range(6)], Pruning(99, 3, 99, 0.5)
    scores = tiny.frames_of(*(torch.randn(n, 5, device=device) for n in (4, 9, 3, 7, 8, 5)))

    def results():
        trellises = on_k2.search(graphs, Decodable.of(scores), pruning)
        cells = [
            sorted(zip(trellis.frames, trellis.graph_arcs, strict=True)) for trellis in trellises
        ]
        return cells, totals_and_gradient(on_k2, graphs, scores, pruning)

    searches = calls("intersect_dense_pruned")
    roomy = results()
    assert [dense.dim0() for _, dense in searches] == [6, 6]
    searches.clear()
    monkeypatch.setattr("combo.search.k2_engine.memory_budget", lambda _: nullcontext(room))
    tight = results()
    assert max(dense.dim0() for _, dense in searches) in ([1] if room == 1 else range(2, 6))
    assert tight[0] == roomy[0]
    torch.testing.assert_close(tight[1], roomy[1])


def test_an_alignment_is_k2_s_shortest_path_and_one_may_fail(on_k2, calls, random, device):
    graphs = tiny.compiler(random).training_graphs([["ab"], ["bab", "bab"], ["a", "bab"]])
    scores = Decodable.of(tiny.frames_of(*(torch.randn(n, 99, device=device) for n in (5, 3, 9))))
    paths, pruning = calls("shortest_path"), Pruning(99, 0, 999, 0.5)
    actual, expected = (
        engine.search(graphs, scores, pruning) for engine in (on_k2, NativeEngine())
    )
    assert len(paths) == 1 and actual[1] is None
    for ours, theirs in zip(actual[::2], expected[::2], strict=True):
        assert np.array_equal(ours.arcs, theirs.arcs)
        np.testing.assert_allclose(ours.acoustic_scores, theirs.acoustic_scores, atol=1e-4)


@pytest.mark.parametrize("pruning", [Pruning(99, 0, 99, 1), Pruning(99, 3, 99, 1), EXHAUSTIVE])
def test_a_group_in_which_no_search_ends_gives_no_paths(on_k2, random, device, pruning):
    graphs = tiny.compiler(random).training_graphs([["bab", "bab"]] * 2)
    scores = tiny.frames_of(*torch.randn(2, 3, 99, device=device))
    assert on_k2.search(graphs, Decodable.of(scores), pruning) == [None, None]
    totals, gradient = totals_and_gradient(on_k2, graphs, scores, pruning)
    assert totals.isneginf().all() and not gradient.any()


def test_word_lattices_get_the_native_engine_s_paths_pruning_and_union(on_k2, calls, random):
    lattices = [*(Recogniser(random, 1).lattice(3.0) for _ in range(3)), Lattice.empty()]
    native, weights = NativeEngine(), Weights(3.0, 0.5)
    paths, unions = calls("shortest_path"), calls("union")
    actual, expected = (
        [
            *engine.best_paths(lattices, weights),
            *(lattice.arcs for lattice in engine.pruned(lattices, weights, 1.0)),
            *(engine.union(group).arcs for group in (lattices, lattices[:1], lattices[-1:] * 2)),
            engine.union(lattices).ends,
        ]
        for engine in (on_k2, native)
    )
    assert all(np.array_equal(*pair) for pair in zip(actual, expected, strict=True))
    assert (len(paths), len(unions)) == (1, 4)
    assert len(actual[4]) < len(lattices[0].arcs) and on_k2.best_paths([], weights) == []


@pytest.mark.parametrize("folder", sorted(SAMPLES.glob("format-[12]/*")), ids=lambda f: f.name)
def test_every_kind_of_system_gives_the_same_words_on_both_engines(k2, calls, tmp_path, folder):
    soundfile.write(tmp_path / "chirps.wav", chirps(), 8000)
    unions = calls("union")
    actual, expected = (
        combo.load(folder, engine=name).transcribe(tmp_path / "chirps.wav").words
        for name in ("k2", "native")
    )
    assert [word.text for word in actual] == [word.text for word in expected] != []
    assert len(unions) == (folder.name == "word-graph")


def test_of_homophones_either_engine_takes_the_first(engine, random):
    arcs = [(0, 1, "a", -1.0, -700.0), (0, 1, "eh", -1.0, -700.0), (0, 1, "ab", -9.0, -700.0)]
    lattice = tiny.lattice_of(tiny.compiler(random).vocabulary, *arcs, (1, 2, "end", 0.0, 0.0))
    paths = engine.best_paths([lattice, lattice], Weights(3.0))
    assert [path.tolist() for path in paths] == [[0, 3], [0, 3]]
