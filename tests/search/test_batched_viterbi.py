"""The batched search against the engine on a CPU: the numba kernels, or k2."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

from combo.common import device as memory
from combo.config.decoding import Pruning
from combo.emissions.base import Decodable
from combo.emissions.chosen_states import score_chosen
from combo.emissions.streams import Streams
from combo.search.batched_viterbi import search
from combo.search.native_engine import BatchedEngine, NativeEngine
from tests import tiny

LENGTHS = (37, 150, 2, 97, 64)
WORDS = [["ab", "a"], ["bab", "eh", "ab", "bab"], ["bab"], [], ["ab"]]
WIDE = Pruning(1000, 0, 10**6, 0.3, 1000)


@pytest.fixture
def compiler(random):
    return tiny.compiler(random, speech=tiny.TWO_STATES)


def decodable_of(kind, states, random, lengths=LENGTHS):
    def mixtures(dimension):
        return tiny.mixtures(random.integers(1, 5, states).tolist(), dimension)

    emissions = {
        "gaussians": mixtures(4),
        "streams": Streams([mixtures(1), mixtures(3)], [1, 3], torch.rand(states, 2)),
        "network": nn.Linear(4, states),
    }[kind]
    return Decodable(emissions, tiny.frames_of(*(torch.randn(n, 4) for n in lengths)), scale=0.7)


def moved(decodable, device):
    frames = decodable.frames.with_values(decodable.frames.values.to(device))
    return replace(decodable, emissions=decodable.emissions.to(device), frames=frames)


def steps(trellis):
    """Return the acoustic score of each arc of a trellis, by its frame and its arc of the graph."""
    keys = zip(trellis.frames.tolist(), trellis.graph_arcs.tolist(), strict=True)
    return dict(zip(keys, trellis.acoustic_scores.tolist(), strict=True))


def best_score(trellis, pruning):
    return trellis.only_best(pruning.acoustic_scale).weighted(pruning.acoustic_scale).sum()


@pytest.mark.parametrize("kind", ["gaussians", "streams", "network"])
@pytest.mark.parametrize("lattice_beam", [0, 2])
@torch.no_grad()
def test_transcripts_align_as_on_the_engine(engine, compiler, random, device, kind, lattice_beam):
    graphs, pruning = compiler.training_graphs(WORDS), replace(WIDE, lattice_beam=lattice_beam)
    decodable = decodable_of(kind, compiler.tree.num_states, random)
    expected = engine.search(graphs, decodable, pruning)
    actual = search(graphs, moved(decodable, device), pruning)
    assert [trellis is None for trellis in actual] == [False, False, True, False, False]
    for ours, theirs in zip(filter(None, actual), filter(None, expected), strict=True):
        assert best_score(ours, pruning) == pytest.approx(best_score(theirs, pruning), abs=1e-3)
        if lattice_beam:  # of several best paths, each may take another
            assert steps(ours) == pytest.approx(steps(theirs), abs=2e-3)


@pytest.mark.parametrize("lattice_beam", [0, 2])
@torch.no_grad()
def test_little_memory_changes_nothing(compiler, random, monkeypatch, lattice_beam):
    graphs, pruning = compiler.training_graphs(WORDS), replace(WIDE, lattice_beam=lattice_beam)
    decodable = decodable_of("gaussians", compiler.tree.num_states, random)
    roomy = filter(None, search(graphs, decodable, pruning))
    monkeypatch.setattr(memory, "_CPU_BUDGET", 1)
    for ours, theirs in zip(filter(None, search(graphs, decodable, pruning)), roomy, strict=True):
        assert steps(ours) == pytest.approx(steps(theirs), abs=1e-4)


@pytest.mark.parametrize("lattice_beam", [0, 2])
def test_a_path_that_falls_behind_the_retry_beam_fails(random, device, lattice_beam):
    compiler = tiny.compiler(random, context=0, silence_probability=0)
    graphs = compiler.training_graphs([["bab"]])
    scores = torch.full((80, compiler.tree.num_states), -20.0, device=device)
    scores[:, graphs[0].labels[0]] = 0  # the second phone is 20 behind the first
    decodable = Decodable.of(tiny.frames_of(scores))
    assert search(graphs, decodable, Pruning(1, lattice_beam, 99, 1, 10)) == [None]
    assert search(graphs, decodable, Pruning(1, lattice_beam, 99, 1, 30)) != [None]


@pytest.mark.parametrize("kind", ["gaussians", "network"])
@torch.no_grad()
def test_a_large_graph_is_searched_by_bytes_and_keeps_exact_scores(engine, random, device, kind):
    graphs = [tiny.random_graph(random, 300, 40).ending_anywhere] * len(LENGTHS)
    decodable, pruning = decodable_of(kind, 40, random), Pruning(12, 2, 299, 0.5)
    expected = engine.search(graphs, decodable, pruning)
    actual = BatchedEngine().search(graphs, moved(decodable, device), pruning)
    for ours, theirs in zip(actual, expected, strict=True):
        assert steps(ours) == pytest.approx(steps(theirs), abs=2e-3)
        assert np.isfinite(best_score(ours, pruning))


@pytest.mark.parametrize(
    ("kind", "lattice_beam"), [("gaussians", 0), ("streams", 2), ("network", 0)]
)
@torch.no_grad()
def test_the_kernels_align_as_the_host_s_search_does(compiler, random, fused, kind, lattice_beam):
    graphs, pruning = compiler.training_graphs(WORDS[:4]), replace(WIDE, lattice_beam=lattice_beam)
    decodable = decodable_of(kind, compiler.tree.num_states, random, lengths=(32, 70, 2, 1))
    expected = NativeEngine().search(graphs, decodable, pruning)
    actual = search(graphs, moved(decodable, fused), pruning)
    assert [trellis is None for trellis in actual] == [False, False, True, False]
    for ours, theirs in zip(filter(None, actual), filter(None, expected), strict=True):
        assert best_score(ours, pruning) == pytest.approx(best_score(theirs, pruning), abs=1e-3)
        if lattice_beam:
            assert steps(ours) == pytest.approx(steps(theirs), abs=2e-3)


def test_the_kernel_drops_a_path_that_falls_behind_the_retry_beam(random, fused):
    test_a_path_that_falls_behind_the_retry_beam_fails(random, fused, lattice_beam=0)


@torch.no_grad()
def test_the_kernel_scores_mixtures_of_any_size_as_the_model_does(random, fused):
    model = tiny.mixtures(random.integers(1, 12, 50).tolist(), 39).to(fused)
    frames = tiny.frames_of(torch.randn(70, 39, device=fused), torch.randn(3, 39, device=fused))
    states = torch.stack([torch.randperm(50)[:37], torch.arange(37) - 5]).clamp(min=-1).to(fused)
    frame_states = frames.per_frame(states)
    expected = model(frames.values).gather(1, frame_states.clamp(min=0)) * (frame_states >= 0)
    torch.testing.assert_close(score_chosen(model.on_demand(), frames, states), expected)


@pytest.mark.parametrize("lattice_beam", [0, 2])
def test_cuda_without_kernels_aligns_as_the_host_does(compiler, random, older_gpu, lattice_beam):
    test_transcripts_align_as_on_the_engine(
        NativeEngine(), compiler, random, older_gpu, "streams", lattice_beam
    )
