"""Audio in any form is transcribed as the same audio in a file is."""

import io

import numpy as np
import pytest
import soundfile
import torch
from lhotse import CutSet, Recording

import combo
from combo.audio.samples import read_audio
from combo.system.given_audio import read_given_audio
from tests.long_recordings import take_any_sound_for_speech
from tests.system.samples import RATE, cuts_of, every_kind, files_of, sample, sounds, write_long

PCM = sounds()[0] // 256 * 256  # Eight bits hold these exactly.
FLOATS = PCM / 32768


def assert_same(found, expected):
    """Batches and GPUs add in other orders, so confidences may differ in their last digits."""
    assert [word[:3] for word in found.words] == [word[:3] for word in expected.words]
    confidences = pytest.approx([word.confidence for word in expected.words], abs=1e-3)
    assert [word.confidence for word in found.words] == confidences


@pytest.mark.parametrize(
    "samples",
    [
        PCM,
        PCM.astype(">i2"),
        PCM.astype(np.int32) * 65536,
        (PCM // 256).astype(np.int8),
        (PCM // 256 + 128).astype(np.uint8),
        FLOATS,
        FLOATS.astype(np.float16),
        FLOATS[None],
        FLOATS[:, None],
        np.stack([0 * FLOATS, FLOATS]),
        np.stack([0 * PCM, PCM], axis=1),
        torch.tensor(PCM),
        torch.tensor(FLOATS, dtype=torch.bfloat16, requires_grad=True),
    ],
)
def test_samples_of_any_type_and_layout_are_read_at_their_level(samples):
    (cut,) = read_given_audio(samples, RATE, None).whole_cuts()
    assert np.array_equal(read_audio(cut, RATE), FLOATS)


@every_kind
def test_every_form_gives_the_words_of_the_file_alone_and_in_a_list(name, tmp_path, device):
    system, paths = sample(name, device), files_of(tmp_path)
    expected = [system.transcribe(path) for path in paths]
    assert any(hypothesis.words for hypothesis in expected)
    tensor = torch.tensor(sounds()[0] / 32768).to(device)
    assert_same(system.transcribe(tensor, sample_rate=RATE), expected[0])
    cut = Recording.from_file(paths[1]).to_cut()
    with paths[2].open("rb") as file:
        forms = [tensor, cut, file, paths[0].read_bytes(), sounds()[1], str(paths[2]), cut]
        found = system.transcribe(forms, sample_rate=RATE)
    for hypothesis, index in zip(found, [0, 1, 2, 0, 1, 2, 1], strict=True):
        assert_same(hypothesis, expected[index])


def test_long_and_resampled_samples_are_those_of_the_file(tmp_path, monkeypatch):
    take_any_sound_for_speech(monkeypatch)
    system, samples = sample("1/single"), write_long(tmp_path / "long.wav")
    soundfile.write(tmp_path / "fast.flac", PCM, 11025)
    found = system.transcribe([samples, PCM], sample_rate=RATE)[0]
    assert found.words[-1].start > 190 and found == system.transcribe(tmp_path / "long.wav")
    assert system.transcribe(PCM, sample_rate=11025) == system.transcribe(tmp_path / "fast.flac")


def test_a_call_in_an_array_has_its_sides(demo_run, demo_root, tmp_path):
    system = combo.load(demo_run / "systems" / "lda", "cpu")
    clips = [soundfile.read(path)[0] for path in sorted((demo_root / "test").rglob("*.wav"))[:2]]
    call = np.concatenate(
        [np.outer(clip, gains) for clip, gains in zip(clips, np.eye(2), strict=True)]
    )
    soundfile.write(tmp_path / "call.wav", call, 16000)
    found = system.transcribe(call.T, sample_rate=16000)
    assert list(found.sides) == [0, 1] and found == system.transcribe(tmp_path / "call.wav")
    with pytest.raises(combo.ComboError, match="Choose channel=0 or channel=1"):
        system.word_lattice(call, sample_rate=16000)
    (best,) = system.word_lattice(call, sample_rate=16000, channel=1).nbest(1)
    transcribed = system.transcribe(tmp_path / "call.wav", 1, None, 1)
    assert best.text == transcribed.text
    for word, same in zip(best.words, transcribed.words, strict=True):  # A lattice counts frames.
        assert word[1:] == pytest.approx(same[1:], abs=0.005)


def test_cuts_of_one_speaker_are_adapted_to_together(tmp_path):
    system, cuts = sample("3/adapted"), cuts_of(tmp_path)
    alone = system.transcribe(CutSet.from_cuts(cuts))
    for cut in cuts:
        cut.supervisions[0].speaker = "anna"
    together = list(system.transcribe_cuts(cuts).values())
    assert system.transcribe(cuts) == together != alone
    assert system.transcribe(sounds(), speaker=combo.Speaker(), sample_rate=RATE) == together


def test_a_padded_cut_an_empty_array_and_an_empty_list_have_results(tmp_path):
    system, padded = sample("1/single"), cuts_of(tmp_path)[0].pad(1.0, direction="left")
    assert_same(system.transcribe(padded), system.transcribe_cuts([padded])[padded.id])
    assert system.transcribe(np.zeros(0), sample_rate=RATE).words == ()
    assert system.transcribe([]) == []


@pytest.mark.parametrize(
    ("audio", "settings", "message"),
    [
        (FLOATS, {}, "need their rate"),
        (FLOATS, {"sample_rate": 16}, "whole number of hertz"),
        (FLOATS, {"sample_rate": "16000"}, "whole number of hertz"),
        ("a.wav", {"sample_rate": RATE}, "has its own rate"),
        (PCM.tobytes(), {"sample_rate": RATE}, "frombuffer"),
        (PCM.tobytes(), {}, "cannot be read as audio"),
        (np.append(FLOATS, np.nan), {"sample_rate": RATE}, "NaN"),
        (PCM.astype(float), {"sample_rate": RATE}, "divide them by 32768"),
        (PCM.astype(np.int32), {"sample_rate": RATE}, "as int16"),
        (PCM.astype(np.int64), {"sample_rate": RATE}, "no known full scale"),
        (np.zeros((300, 80)), {"sample_rate": RATE}, "not one recording"),
        (np.zeros((2, 2, 800)), {"sample_rate": RATE}, "not one recording"),
        (np.stack([PCM, PCM]), {"sample_rate": RATE, "channel": 2}, "no channel 2"),
        ([FLOATS, FLOATS * 1e4], {"sample_rate": RATE}, "Item 1 of the list"),
        (FLOATS.tolist(), {"sample_rate": RATE}, "as an array"),
        ((FLOATS, RATE), {}, "their rate by name"),
        ({"array": FLOATS}, {}, "A dict is not audio"),
        (None, {}, "is not audio"),
        (io.StringIO("text"), {}, "open as text"),
        (io.BytesIO(), {}, "seek"),
        ("missing.wav", {}, "missing.wav"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_audio_is_refused_with_what_is_wanted(audio, settings, message):
    with pytest.raises(combo.ComboError, match=message):
        sample("1/single").transcribe(audio, **settings)
