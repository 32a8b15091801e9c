"""The tensor path, as far as it can be checked without a GPU.

A meta tensor has no values, so any wait for the device fails on it, as does mixing devices.
The cases for CUDA also run on a simulated device.
"""

import sys
from collections import Counter
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

import combo
from combo.config.corpus import CorpusConfig
from combo.config.decoding import FmllrConfig
from combo.config.features import LpccConfig, MfccConfig, PlpConfig
from combo.corpus.loading import load_split
from combo.emissions import mixtures
from combo.emissions.streams import Streams
from combo.features import frames as layers
from combo.features.mfcc import Mfcc
from combo.features.plp import Lpcc, Plp
from combo.papers import word_graph_discrete
from combo.papers.exponential import Dirichlet, ExponentialMixtures
from combo.papers.tandem import TandemNetwork
from combo.papers.word_graph_discrete import Codebooks, DiscreteMixtures
from combo.system import fmllr
from combo.system.aligner import BEST_PATH, Aligner
from combo.system.alignment import regrouped
from combo.system.decoder import Decoder
from combo.system.fmllr import estimate_fmllr
from combo.training.trainer import Fit
from tests import tiny

WAITS = {"cpu", "numpy", "item", "tolist", "nonzero", "__bool__", "__int__", "__float__"}


class Calls(TorchFunctionMode):
    """Counts the torch functions and methods that are called, by name."""

    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.counts[getattr(function, "__name__", "")] += 1
        return function(*args, **(kwargs or {}))


def calls_of(work):
    """Count the torch calls of ``work``, except those that only read a shape or an attribute."""
    with Calls() as calls:
        work()
    return Counter(
        {n: c for n, c in calls.counts.items() if n not in ("__get__", "__len__", "dim")}
    )


def emissions_of(kind):
    gaussians = tiny.mixtures([3, 1, 4], 6)
    if kind == "discrete":
        codebooks = Codebooks([2, 4], torch.randn(5, 6), torch.ones(6))
        return DiscreteMixtures.from_gaussians(gaussians, codebooks, 0.01)
    if kind == "exponential":
        parts = (torch.tensor([0, 1, 1]), 2, Dirichlet(2, 0.0, 2.0), torch.ones(8, 1))
        return ExponentialMixtures(tiny.mixtures([3, 1, 4], 4), *parts)
    halves = [tiny.mixtures([3, 1, 4], 3), tiny.mixtures([2, 2, 2], 3)]
    return Streams(halves, [3, 3], torch.ones(3, 2)) if kind == "streams" else gaussians


@pytest.mark.skipif(torch.__version__ < "2.1", reason="this torch has too few meta operators")
@pytest.mark.parametrize("kind", ["gaussians", "streams", "exponential", "discrete"])
@pytest.mark.parametrize(
    "extractor",
    [
        Mfcc(MfccConfig(), 8000),
        Plp(PlpConfig(), MfccConfig(), 8000),
        Lpcc(LpccConfig(), MfccConfig(), 8000),
    ],
    ids=lambda extractor: extractor.name,
)
def test_audio_is_scored_and_differentiated_with_no_wait_in_as_many_calls_for_any_batch(
    extractor, kind
):
    network = TandemNetwork.untrained(1, [3 * 6, 8, 6], ["relu", "linear"], torch.Generator())
    chain = [layers.Deltas(), layers.Splice(1), layers.Projection(torch.randn(6, 117)), network]
    parts = torch.nn.ModuleList(
        [deepcopy(extractor), torch.nn.Sequential(*chain), emissions_of(kind)]
    )
    extractor, front_end, emissions = parts.to("meta")

    def step(waveforms, transforms):
        frames = layers.transform_utterances(front_end(extractor(waveforms)), transforms)
        scores = emissions(frames.values)
        scores.sum().backward()
        assert scores.device.type == "meta" and scores.shape == (frames.lengths.sum(), 3)

    def counted(size):
        batch = (
            [torch.randn(900 + 80 * n) for n in range(size)],
            torch.empty(size, 6, 7, device="meta"),
        )
        return calls_of(lambda: step(*batch))

    counted(1)  # makes the constants
    few, many = counted(2), counted(40)
    assert few == many and not WAITS & set(many)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    for module in (mixtures, word_graph_discrete):
        monkeypatch.setattr(module, "suits_cpu_kernels", lambda _: False)
    monkeypatch.setattr(fmllr, "transform_utterances", layers.transform_padded)


@pytest.mark.usefixtures("as_on_a_gpu")
@pytest.mark.parametrize("task", ["alignment", "statistics", "decoding", "mmi", "mpe"])
def test_the_calls_and_waits_of_a_batch_do_not_grow_with_its_utterances(
    demo_run, demo_root, engine, task, monkeypatch
):
    monkeypatch.setattr("combo.common.device._CPU_BUDGET", 2**35)  # so that a batch is one group
    system = combo.load(demo_run / "systems" / "sat", "cpu", engine.name)
    model, vocabulary = system.model, system.vocabulary
    cuts = sorted(
        load_split(CorpusConfig(root=str(demo_root)), "dev", []), key=lambda c: c.duration
    )
    data = system.batches(cuts[:8], max_frames=10**6).data
    aligner = Aligner(model, vocabulary, engine, replace(BEST_PATH, beam=40.0))
    decoder = Decoder(model, vocabulary, system.graph, system.config, engine)
    loss = combo.MPELoss(system) if task == "mpe" else combo.MMILoss(system, boost=0.1)

    def counted(size):
        subset = replace(data, utterances=data.utterances[:size])
        aligned, sums = aligner.align_batch(subset[0]), model.emissions.new_statistics()
        work = {
            "alignment": lambda: aligner.align_batch(subset[0]),
            "statistics": lambda: model.emissions.accumulate(
                sums, model.frames(subset[0]).values, aligned.occupancy(subset.device)
            ),
            "decoding": lambda: list(decoder.decode_batch(subset[0])),
        }.get(task, lambda: loss(subset[0]).backward())
        work()  # converts the graph, and makes the competitors
        return calls_of(work)

    few, many = counted(2), counted(8)
    if engine.name == "k2" and task in ("alignment", "decoding"):
        many.subtract(arange=6, add=6)  # k2.DenseFsaVec lists each utterance's rows on the host
    assert few == many
    assert sum(many[name] for name in WAITS) <= 40


def test_large_batches_of_like_lengths_give_the_same_alignments(demo_run, demo_root, engine):
    system = combo.load(demo_run / "systems" / "lda", "cpu", engine.name)
    data = system.batches(
        list(load_split(CorpusConfig(root=str(demo_root)), "dev", []))[:12], 900
    ).data
    aligner = Aligner(system.model, system.vocabulary, engine, BEST_PATH)
    bucketed = data.by_length()
    assert len(bucketed) == 1 < len(data) and (np.diff(bucketed[0].lengths) <= 0).all()
    moved = regrouped(aligner.align(bucketed), bucketed, data)
    for actual, expected in zip(moved, aligner.align(data), strict=True):
        assert np.array_equal(actual.frames, expected.frames)
        assert np.mean(actual.states == expected.states) > 0.995


def test_fmllr_samples_the_same_frames_in_batches_of_any_size(demo_run, demo_root):
    system = combo.load(demo_run / "systems" / "lda", "cpu")
    data = system.batches(list(load_split(CorpusConfig(root=str(demo_root)), "dev", [])), 900).data
    aligner = Aligner(system.model, system.vocabulary, system.engine(), BEST_PATH)
    small, large = (
        estimate_fmllr(
            system.model, batches, aligner.align(batches), FmllrConfig(max_frames=2000)
        ).transforms
        for batches in (data, replace(data, batch_frames=100_000))
    )
    torch.testing.assert_close(small, large, atol=1e-3, rtol=1e-3)


@pytest.fixture(scope="module")
def cuts(demo_root):
    return list(load_split(CorpusConfig(root=str(demo_root)), "dev", []))[:3]


@pytest.mark.cuda
@pytest.mark.parametrize("lattice_free", [False, True])
def test_batches_and_a_loss_follow_their_system_to_cuda(demo_run, cuts, lattice_free):
    system = combo.load(demo_run / "systems" / "sat", "cpu", "batched")
    (batch,), loss = system.batches(cuts), combo.MMILoss(system, 0.5, lattice_free)
    expected = loss(batch).item()
    system.to("cuda")
    actual = loss(batch)
    actual.backward()
    assert actual.item() == pytest.approx(expected, rel=1e-3) and expected > 0
    assert system.emissions.means.grad.is_cuda


@pytest.mark.simulated_cuda
def test_alignment_on_cuda_sends_the_host_a_few_bytes_a_frame(demo_run, cuts):
    system = combo.load(demo_run / "systems" / "lda", "cuda")
    data, counts = system.batches(cuts).data, sys.modules["simulated_cuda"].stats
    counts.reset()
    alignments = Aligner(system.model, system.vocabulary, system.engine(), BEST_PATH).align(data)
    Fit(system.model, data, alignments).statistics()
    assert counts.n["d2h_bytes"] < 16 * data.num_frames + 8 * system.num_states
    assert counts.n["sync"] + counts.n["d2h"] < 20


@pytest.mark.simulated_cuda
@torch.no_grad()
def test_aligning_a_batch_on_cuda_takes_100_launches_at_most(demo_run, cuts):
    system = combo.load(demo_run / "systems" / "sat", "cuda")
    batch, counts = system.batches(cuts, 10**6).data[0], sys.modules["simulated_cuda"].stats
    counts.reset()
    alignment = Aligner(system.model, system.vocabulary, system.engine(), BEST_PATH).align_batch(
        batch
    )
    assert len(alignment.frames) == batch.lengths.sum() and counts.n["kernels"] <= 100
