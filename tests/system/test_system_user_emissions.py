"""A user's model of whole utterances: first of all the one in the manual."""

import importlib
import json
from dataclasses import replace

import numpy as np
import pytest
import torch

import combo
from combo.audio.samples import read_audio
from combo.config.corpus import CorpusConfig
from combo.corpus.loading import load_split
from combo.extending import Topology, UtteranceEmissions, tie_states
from combo.features.extraction import temporary_dataset
from combo.fusion.fusions import FrameWer
from combo.fusion.systems import FusedSystem
from combo.scoring.errors import score
from combo.system.aligner import BEST_PATH, Aligner, ConvertingAligner
from combo.system.alignment import by_utterance
from combo.system.decoder import Decoder
from tests.test_docs import save_parts


@pytest.fixture(scope="module")
def speech(demo_root):
    train, test = (load_split(CorpusConfig(root=str(demo_root)), s, []) for s in ("train", "test"))
    return list(train), list(test)[:16]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("own")


@pytest.fixture(scope="module")
def parts(folder):
    """The manual's module. Its classes are storable in this process only while these tests run."""
    save_parts(folder / "own_parts.py")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.setattr("combo.common.storable._classes", dict(combo.common.storable._classes))
        yield importlib.import_module("own_parts")


@pytest.fixture(scope="module")
def hybrid(parts, demo_run, speech, folder):
    torch.manual_seed(0)
    trained = parts.train_convolution(combo.load(demo_run / "systems" / "sat"), speech[0], 2)
    trained.save(folder / "hybrid")
    return trained


def error_rate(system, cuts):
    found = {
        key: hypothesis.text.split() for key, hypothesis in system.transcribe_cuts(cuts).items()
    }
    return score({cut.id: cut.supervisions[0].text.split() for cut in cuts}, found).wer


def test_the_manual_s_convolution_learns_and_is_saved_whole(hybrid, speech, folder):
    assert error_rate(hybrid, speech[1]) < 25
    loaded = combo.load(folder / "hybrid")
    assert loaded.transcribe_cuts(speech[1]) == hybrid.transcribe_cuts(speech[1])


def test_an_utterance_s_words_do_not_depend_on_its_batch(hybrid, speech):
    data = hybrid.decode(speech[1]).data
    decoder = Decoder(hybrid.model, hybrid.vocabulary, hybrid.graph, hybrid.config, hybrid.engine())
    alone, backwards = (
        replace(data, batch_frames=1),
        replace(data, utterances=data.utterances[::-1]),
    )
    assert len(data) == 1 and len(alone) == 16
    first, *others = (
        hybrid.read(decoder.lattices(batches)) for batches in (data, alone, backwards)
    )
    assert all(hypothesis.words for hypothesis in first.values()) and others == [first, first]


def test_its_times_are_those_of_the_gaussians_with_which_it_can_be_fused(hybrid, demo_run, speech):
    gaussians, cuts = combo.load(demo_run / "systems" / "sat"), speech[1]
    ours, theirs = hybrid.transcribe_cuts(cuts), gaussians.transcribe_cuts(cuts)
    gaps = [
        abs(a.end - b.end)
        for name in ours
        if ours[name].text == theirs[name].text
        for a, b in zip(ours[name].words, theirs[name].words, strict=True)
    ]
    assert len(gaps) > 10 and np.median(gaps) < 0.05
    assert error_rate(FusedSystem([gaussians, hybrid], FrameWer()), cuts) < 20


@pytest.mark.parametrize("make", [combo.MMILoss, combo.MPELoss])
def test_the_lattice_losses_reach_it_too(hybrid, speech, make):
    hybrid.zero_grad()
    loss = make(hybrid)
    for batch in hybrid.batches(speech[1]):
        loss(batch).backward()
    assert not loss.masked and all(
        parameter.grad.any() for parameter in hybrid.emissions.parameters()
    )


def test_every_verb_opens_it(hybrid, folder, combo_command, demo_root, speech, tmp_path):
    def run(*words, fails=False):
        return combo_command(*words, "imports=[own_parts]", fails=fails, PYTHONPATH=str(folder))

    checkpoint, corpus = f"checkpoint={folder / 'hybrid'}", f"corpus.root={demo_root}"
    (tmp_path / "phrases.txt").write_text(speech[1][0].supervisions[0].text)
    run("graph", checkpoint, f"grammar={tmp_path / 'phrases.txt'}", f"out={tmp_path / 'closed'}")
    audio = speech[1][0].recording.sources[0].source
    done = run("transcribe", f"checkpoint={tmp_path / 'closed'}", f"audio={audio}")
    assert speech[1][0].supervisions[0].text in done.stdout
    run("align", checkpoint, corpus, "split=dev", f"out={tmp_path / 'aligned'}")
    assert any((tmp_path / "aligned").rglob("*.ctm"))
    done = run("restructure", checkpoint, "gaussians=500", f"out={tmp_path / 'small'}", fails=True)
    assert "not Convolution" in done.stderr
    run(
        "train",
        f"init={folder / 'hybrid'}",
        corpus,
        f"out={tmp_path}",
        "tuning.acoustic_scale=false",
    )
    run("eval", f"checkpoint={tmp_path}", corpus, f"out={tmp_path / 'eval'}")
    assert (
        json.loads((tmp_path / "results.json").read_text())["systems"]["init"]["test"]["wer"] < 25
    )
    ctms = [(tmp_path / output / "test.ctm").read_text() for output in ("eval", "hypotheses/init")]
    assert ctms[0] == ctms[1]


class Pooling(UtteranceEmissions):
    def __init__(self, inputs, outputs, subsampling):
        super().__init__()
        self.linear, self.subsampling = torch.nn.Linear(inputs, outputs), subsampling

    def forward(self, frames, lengths):
        return self.linear(frames[:, :: self.subsampling])


@pytest.mark.parametrize(
    ("subsampling", "topology"), [(3, None), (1, Topology([[0, 1], [1, 2]], [0, 1]))]
)
def test_a_converted_alignment_keeps_the_phones_and_their_times(
    demo_run, speech, engine, device, subsampling, topology
):
    system = combo.load(demo_run / "systems" / "lda", device, engine.name)
    states = tie_states(system, speech[1], 120, topology)
    own = system.with_emissions(Pooling(system.dimension, states.num_states, subsampling), states)
    (batch,) = batches = own.batches(speech[1][:4], max_frames=10**6)
    aligned = Aligner(system.model, system.vocabulary, engine, BEST_PATH).align(batches.data)
    paths = ConvertingAligner(own.model, own.vocabulary, engine, BEST_PATH).search(batch)
    old, new, agreed = system.model.hmm, own.model.hmm, []
    for before, (graph, trellis) in zip(
        by_utterance(aligned, batches.data).values(), paths, strict=True
    ):
        after = graph.transitions[trellis.graph_arcs[trellis.best_path(BEST_PATH.acoustic_scale)]]
        assert len(after) == -(-len(before.frames) // subsampling)
        phones = new.transitions.phone[after].repeat(subsampling)[: len(before.frames)]
        agreed += (phones == old.transitions.phone[before.transitions]).tolist()
        if topology is not None:  # whose two states should share a phone about equally
            assert 0.35 < new.transitions.distribution[after].mean() < 0.65
    assert np.mean(agreed) > (0.88 if subsampling > 1 else 0.99)


def test_a_module_may_read_the_audio_of_a_speaker_adapted_system(
    demo_run, speech, device, tmp_path
):
    system, cuts = combo.load(demo_run / "systems" / "sat", device), speech[1][:3]
    shift = round(system.framing.shift_seconds * system.sample_rate)
    own = system.with_emissions(Pooling(shift, system.num_states, 1), features="audio")
    frames = own.model.frames(temporary_dataset(cuts[:1], own.model.front_end)[0]).values.cpu()
    samples, first = read_audio(cuts[0], system.sample_rate), 3 * shift // 4
    assert np.array_equal(frames.flatten(), samples[first : first + frames.numel()])

    loss = combo.MMILoss(own, lattice_free=True)
    loss(next(iter(own.batches(cuts)))).backward()
    assert not loss.masked and own.emissions.linear.weight.grad.any()
    own.save(tmp_path)
    loaded = combo.load(tmp_path, device, emissions=Pooling(shift, system.num_states, 1))
    assert loaded.transcribe_cuts(cuts) == own.transcribe_cuts(cuts)
