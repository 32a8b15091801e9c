import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

import combo
from combo.config.corpus import CorpusConfig
from combo.corpus.loading import load_split
from combo.scoring.errors import score
from combo.search.native_engine import NativeEngine


@pytest.fixture(scope="module")
def cuts(demo_root):
    return list(load_split(CorpusConfig(root=str(demo_root)), "test", []))


@pytest.fixture
def system(demo_run, device):
    return combo.load(demo_run / "systems" / "sat", device=device)


def audio_of(cut):
    return cut.recording.sources[0].source


def assert_same(found, expected, device):
    """A GPU adds in any order, so that its confidences differ in their last digits."""
    assert found.keys() == expected.keys()
    for name, hypothesis in expected.items():
        assert [word[:3] for word in found[name].words] == [word[:3] for word in hypothesis.words]
        confidences = [word.confidence for word in hypothesis.words]
        allowed = pytest.approx(confidences, abs=1e-3) if device.type == "cuda" else confidences
        assert [word.confidence for word in found[name].words] == allowed


def test_one_file_is_transcribed_with_ordered_times_within_it(system, cuts):
    assert isinstance(system, torch.nn.Module)
    hypotheses = {cut.id: system.transcribe(audio_of(cut)) for cut in cuts[:8]}
    for cut in cuts[:8]:
        times = [time for word in hypotheses[cut.id].words for time in word[1:3]]
        assert [0, *times, cut.duration] == sorted([0, *times, cut.duration])
    references = {cut.id: cut.supervisions[0].text.split() for cut in cuts[:8]}
    assert (
        score(
            references, {key: hypothesis.text.split() for key, hypothesis in hypotheses.items()}
        ).wer
        < 30
    )


def test_a_saved_and_moved_system_gives_the_same_words(system, cuts, tmp_path, device):
    (tmp_path / "a").mkdir()
    (tmp_path / "a" / "notes.txt").write_text("mine")
    system.save(tmp_path / "a")
    moved = Path(shutil.move(tmp_path / "a", tmp_path / "другой путь"))
    assert sorted(path.suffix for path in moved.iterdir()) == [".json", ".safetensors", ".txt"]
    opened = combo.load(moved, device)
    assert_same(opened.transcribe_cuts(cuts[:20]), system.transcribe_cuts(cuts[:20]), device)


def test_alternatives_differ_from_the_best_and_each_other(system, cuts, device):
    system.config.pruning.lattice_beam = system.config.pruning.beam = 25
    hypothesis = system.transcribe(audio_of(cuts[0]), nbest=4)
    assert len({hypothesis.text, *hypothesis.alternatives}) == 4
    assert_same({"a": hypothesis}, {"a": system.transcribe(audio_of(cuts[0]))}, device)


@pytest.mark.parametrize("samples", [0, 100, 450, 32000])
def test_empty_short_and_silent_audio_gives_a_result(system, tmp_path, samples):
    soundfile.write(tmp_path / "quiet.wav", np.zeros(samples), 16000)
    words = system.transcribe(tmp_path / "quiet.wav").words
    assert all(word.end <= samples / 16000 for word in words)


@pytest.mark.parametrize(("hiss", "hum"), [(0, 0), (3e-5, 0), (0.01, 0), (1e-4, 0.05)])
def test_silence_and_steady_noise_have_no_words(system, tmp_path, random, hiss, hum):
    samples = random.normal(0, hiss, 48000) + hum * np.sin(np.arange(48000) / 50)
    soundfile.write(tmp_path / "steady.wav", samples, 16000)
    assert system.transcribe(tmp_path / "steady.wav").words == ()


def test_speech_after_a_long_silence_is_recognised(system, cuts, tmp_path):
    samples, rate = soundfile.read(audio_of(cuts[0]))
    soundfile.write(tmp_path / "late.wav", np.pad(samples, (3 * rate, 0)), rate)
    assert system.transcribe(tmp_path / "late.wav").words[-1].end > 3


def test_what_is_not_a_checkpoint_is_refused_by_name(tmp_path):
    with pytest.raises(combo.ComboError, match=f"{tmp_path.name} is not a checkpoint"):
        combo.load(tmp_path)


def test_a_search_that_runs_out_of_memory_is_split_and_gives_the_same_words(
    system, cuts, monkeypatch, device
):
    whole, search = system.transcribe_cuts(cuts), NativeEngine.search

    def cramped(engine, graphs, *rest):
        if len(graphs) > 1:
            raise MemoryError
        return search(engine, graphs, *rest)

    monkeypatch.setattr(NativeEngine, "search", cramped)
    assert_same(system.transcribe_cuts(cuts), whole, device)
