import json
import shutil

import numpy as np
import pympi
import pysubs2
import pytest
import soundfile

import combo
from combo.cli import transcribe
from combo.config.corpus import CorpusConfig
from combo.config.verbs import TranscribeConfig
from combo.corpus.loading import load_split
from combo.scoring.errors import count_errors


@pytest.fixture(scope="module")
def checkpoint(demo_run):
    return str(demo_run / "systems" / "lda")


@pytest.fixture(scope="module")
def system(checkpoint):
    return combo.load(checkpoint)


@pytest.fixture(scope="module")
def clips(demo_root):
    paths = sorted((demo_root / "test").rglob("*.wav"))
    return [paths[0], paths[-1], paths[1], paths[-2]]


@pytest.fixture
def run(checkpoint, capsys):
    def run(audio, **settings):
        transcribe.run(TranscribeConfig(checkpoint, audio=str(audio), **settings))
        return capsys.readouterr().out

    return run


def write_call(path, clips, crosstalk=0.0):
    """The clips follow one another, on the left and the right in turn."""
    sounds, rates = zip(*map(soundfile.read, clips), strict=True)
    gains = [[1, crosstalk], [crosstalk, 1]]
    soundfile.write(
        path, np.concatenate([np.outer(s, gains[n % 2]) for n, s in enumerate(sounds)]), rates[0]
    )
    return path


@pytest.mark.parametrize("crosstalk", [0, 0.05, 0.3])
def test_python_gives_both_sides_of_a_call(system, clips, tmp_path, crosstalk):
    said = [system.transcribe(clip).text.split() for clip in clips]
    call = system.transcribe(write_call(tmp_path / "call.wav", clips, crosstalk), nbest=3)
    assert isinstance(call, combo.Hypothesis) and call.alternatives
    assert count_errors([word for words in said for word in words], call.text.split()).wer < 15
    for channel, side in call.sides.items():
        assert count_errors(said[channel] + said[channel + 2], side.text.split()).wer < 15
    assert call.sides[0].words[0].end < soundfile.info(clips[0]).duration
    assert call.sides[1].words[0].start > soundfile.info(clips[0]).duration - 0.1


def test_a_given_speaker_learns_from_the_first_side(system, clips, tmp_path):
    path = write_call(tmp_path / "call.wav", clips)
    assert system.transcribe(path, speaker=combo.Speaker()).text == system.transcribe(path).text


def test_ordinary_stereo_and_a_chosen_channel_are_one_transcript(system, run, clips, tmp_path):
    stereo = write_call(tmp_path / "stereo.wav", clips[:1], crosstalk=0.7)
    assert run(stereo) == f"stereo {system.transcribe(clips[0]).text}\n"
    call = write_call(tmp_path / "call.wav", clips)
    assert run(call, channel=1) == f"call {system.transcribe(call, channel=1).text}\n"


def test_every_format_has_both_sides_as_two_speakers(system, run, clips, tmp_path):
    path, out = write_call(tmp_path / "call.wav", clips, 0.2), tmp_path / "out"
    call = system.transcribe(path)
    texts = [call.sides[0].text, call.sides[1].text]
    assert run(path) == f"call-channel0 {texts[0]}\ncall-channel1 {texts[1]}\n"
    rows = [line.split() for line in run(path, format="ctm").splitlines()]
    assert [" ".join(r[4] for r in rows if r[:2] == ["call", n]) for n in "12"] == texts
    entry = json.loads(run(path, format="json"))["call"]
    assert [entry["text"], *(entry["sides"][n]["text"] for n in "01")] == [call.text, *texts]
    for format in ("eaf", "textgrid", "srt"):
        run(path, format=format, out=str(out))
    elan, cues = pympi.Eaf(str(out / "call.eaf")), pysubs2.load(str(out / "call.srt"))
    for channel, text in enumerate(texts):
        name = f"Channel {channel}"
        spans = elan.get_annotation_data_for_tier(name)
        assert " ".join(span[2] for span in spans) == text
        assert spans[0][0] / 1000 == pytest.approx(call.sides[channel].words[0].start, abs=0.002)
        phrases = [cue.text.partition(": ")[2] for cue in cues if cue.text.startswith(name)]
        assert " ".join(phrases) == text
        assert f'"{name} - words"' in (out / "call.TextGrid").read_text("utf-8")


@pytest.mark.parametrize("format", ["eaf", "textgrid", "srt"])
def test_a_transcribed_call_reads_back_as_a_corpus(system, run, clips, tmp_path, format):
    (folder := tmp_path / "test").mkdir()
    path = write_call(folder / "call.wav", clips, 0.2)
    run(path, format=format, out=str(folder))
    cuts = load_split(CorpusConfig("folder", str(tmp_path)), "test", ())
    cuts = sorted(cuts, key=lambda cut: cut.start)
    for channel, side in system.transcribe(path).sides.items():
        supervisions = [cut.supervisions[0] for cut in cuts if cut.channel == channel]
        assert " ".join(supervision.text for supervision in supervisions) == side.text
        assert len({supervision.speaker for supervision in supervisions}) == 1


def test_a_side_does_not_take_the_id_of_another_file(run, clips, tmp_path):
    write_call(tmp_path / "call.wav", clips)
    shutil.copy(clips[0], tmp_path / "call-channel0.wav")
    ids = sorted(line.split()[0] for line in run(tmp_path).splitlines())
    assert ids == ["call-channel0", "call-channel0_", "call-channel1"]


@pytest.fixture
def mixed_folder(clips, tmp_path):
    (folder := tmp_path / "audio").mkdir()
    for name in ("good.wav", "twin.wav", "twin.flac", "zed.wav"):
        soundfile.write(folder / name, *soundfile.read(clips[0]))
    (folder / "empty.wav").touch()
    (folder / "text.mp3").write_text("not found")
    soundfile.write(folder / "nan.wav", np.full(16000, np.nan), 16000, "FLOAT")
    noise = np.random.default_rng(0).normal(0, 0.1, 160000)
    soundfile.write(damaged := folder / "damaged.flac", noise, 16000)
    data = bytearray(damaged.read_bytes())
    data[100000:110000] = bytes(10000)  # which neither its header nor its end shows
    damaged.write_bytes(data)
    return folder


def test_bad_files_are_listed_and_the_others_printed(combo_command, checkpoint, mixed_folder):
    settings = f"checkpoint={checkpoint}", f"audio={mixed_folder}"
    done = combo_command("transcribe", *settings, fails=True)
    assert [line.split()[0] for line in done.stdout.splitlines()] == ["good", "zed"]
    for name in ("empty.wav", "text.mp3", "nan.wav", "damaged.flac", "twin.wav"):
        assert f"{name}: " in done.stderr


def test_bad_files_are_listed_and_the_others_written(run, mixed_folder, tmp_path):
    with pytest.raises(combo.ComboError, match=r"empty\.wav: the file is empty"):
        run(mixed_folder, format="eaf", out=str(tmp_path / "out"))
    assert sorted(path.name for path in (tmp_path / "out").glob("*.eaf")) == ["good.eaf", "zed.eaf"]


@pytest.mark.parametrize("name", ["empty.wav", "damaged.flac"])
def test_one_bad_file_alone_is_refused_by_name(run, mixed_folder, tmp_path, name):
    with pytest.raises(combo.ComboError, match=name):
        run(mixed_folder / name, format="srt", out=str(tmp_path / "out"))
    assert not list(tmp_path.glob("out/*.srt"))


def test_json_has_the_phrases_of_a_call_with_their_speakers_and_phones(run, clips, tmp_path):
    path = write_call(tmp_path / "call.wav", clips[:2])
    entry = json.loads(run(path, format="json", phones=True, doubtful_below=1.0))["call"]
    phrases = entry["phrases"]
    assert " ".join(phrase["text"] for phrase in phrases) == entry["text"]
    assert [phrases[0]["speaker"], phrases[-1]["speaker"]] == ["Channel 0", "Channel 1"]
    assert all(len(phrase["phones"]) > len(phrase["text"].split()) for phrase in phrases)
    doubtful = [word["text"] for phrase in phrases for word in phrase["doubtful"]]
    assert {word["text"] for word in entry["words"] if word["confidence"] < 1} <= set(doubtful)


@pytest.mark.parametrize("keys", [{"phones": True}, {"tiers": "tx"}, {"plain": True}])
def test_a_key_that_its_format_would_ignore_is_refused(run, clips, keys):
    with pytest.raises(combo.ComboError, match="needs format="):
        run(clips[0], **keys)
