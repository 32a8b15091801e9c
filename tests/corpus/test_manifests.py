"""Reading lhotse manifests."""

import json

import pytest
from lhotse import CutSet, Recording, RecordingSet, SupervisionSegment, SupervisionSet

from combo.audio.samples import read_audio
from combo.common.errors import ComboError


@pytest.fixture
def manifests(files):
    recording = Recording.from_file(
        files.tone("r.wav", 2, pitches=(440, 880)), relative_path_depth=1
    )
    supervisions = [
        SupervisionSegment("u1", "r", 0.0, 1.0, channel=0, text="Yes.", speaker="anna"),
        SupervisionSegment("u2", "r", 1.5, 0.5, channel=1, text="no", speaker="bob"),
    ]
    return RecordingSet.from_recordings([recording]), SupervisionSet.from_segments(supervisions)


@pytest.mark.parametrize("form", ["jsonl.gz", "json", "cuts"])
def test_every_form_gives_the_supervised_spans(files, manifests, pitch, form):
    if form == "cuts":
        cuts = CutSet.from_manifests(*manifests).trim_to_supervisions(keep_overlapping=False)
        cuts.to_file(files.path("test/my_cuts_test.jsonl"))
    else:
        manifests[0].to_file(files.path(f"test/recordings.{form}"))
        manifests[1].to_file(files.path(f"test/supervisions.{form}"))
    assert files.texts("test") == {"u1": "Yes", "u2": "no"}
    tones = [(c.start, c.duration, pitch(read_audio(c, 16000))) for c in files.split("test")]
    assert tones == [(0, 1, 440), (1.5, 0.5, 880)]


def test_a_recordings_transforms_are_applied(files):
    cut = Recording.from_file(files.tone("r.wav")).to_cut()
    cut.supervisions = [SupervisionSegment("u", "r", 0, 1, text="yes")]
    CutSet.from_cuts([cut.perturb_volume(0.5)]).to_file(files.path("test/cuts.jsonl"))
    assert read_audio(files.split("test")[0], 16000).max() == pytest.approx(0.25, abs=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sources": [{"type": "command", "channels": [0], "source": "true"}]}, "allow_pipes"),
        ({"sources": [{"type": "url", "channels": [0], "source": "r.wav"}]}, "type url"),
        ({"transforms": [{"name": "ReverbWithImpulseResponse"}]}, "cannot be applied"),
        ({"sources": None}, "not a usable"),
    ],
)
def test_recordings_that_reach_beyond_files_are_refused(files, manifests, change, message):
    files.write("test/recordings.jsonl", json.dumps({**manifests[0]["r"].to_dict(), **change}))
    manifests[1].to_file(files.path("test/supervisions.jsonl"))
    with pytest.raises(ComboError, match=f"recordings.jsonl:1: .*{message}"):
        files.split("test")


def test_every_broken_line_is_reported(files, manifests):
    manifests[0].to_file(files.path("test/recordings.jsonl"))
    files.write("test/supervisions.jsonl", '{"id": \n{"id": "u"}\n7\n')
    with pytest.raises(ComboError, match=r"(?s):1: not valid JSON.*:2: the field.*:3: not a"):
        files.split("test")


def test_a_repeated_supervision_is_refused_with_both_lines(files, manifests):
    manifests[0].to_file(files.path("test/recordings.jsonl"))
    files.write("test/supervisions.jsonl", f"{json.dumps(manifests[1]['u1'].to_dict())}\n" * 2)
    with pytest.raises(ComboError, match=r":2: the id u1 is repeated from .*:1"):
        files.split("test")


@pytest.fixture
def talk(files):
    """A cut in which the second of three utterances overlaps the first."""
    spans = {"a": (0.0, 1.5), "b": (1.0, 1.5), "c": (3.0, 0.5)}
    cut = Recording.from_file(files.tone("r.wav", 5)).to_cut()
    cut.supervisions = [SupervisionSegment(key, "r", *spans[key], text=key) for key in spans]
    return CutSet.from_cuts([cut])


@pytest.mark.parametrize("folder", ["", "manifests/"])
@pytest.mark.parametrize("as_cuts", [False, True])
def test_a_recipe_s_folder_gives_three_splits(files, caplog, folder, as_cuts):
    for part in ("train-clean-5", "dev-clean", "test-clean", "noise"):
        cut = Recording.from_file(files.tone(f"download/{part}.wav")).to_cut()
        said = SupervisionSegment(part, part, 0, 1, text="yes")
        RecordingSet([cut.recording]).to_file(files.path(f"{folder}x_recordings_{part}.jsonl.gz"))
        SupervisionSet([said]).to_file(files.path(f"{folder}x_supervisions_{part}.jsonl.gz"))
        if as_cuts:
            cut.id, cut.supervisions = part, [said]
            CutSet([cut]).to_file(files.path(f"{folder}x_cuts_{part}.jsonl.gz"))
    corpus = files.corpus()
    ids = [list(cuts.ids) for cuts in (corpus.train, corpus.dev, corpus.test)]
    assert ids == [["train-clean-5"], ["dev-clean"], ["test-clean"]]
    assert "_noise.jsonl.gz" in caplog.text
    assert list(files.texts("test-clean")) == ["test-clean"]


@pytest.mark.parametrize(
    "cutting",
    [
        lambda cuts: cuts.trim_to_supervisions(),
        lambda cuts: cuts.cut_into_windows(1.2),
        lambda cuts: cuts.cut_into_windows(2, hop=1),
    ],
)
def test_a_supervision_in_several_cuts_is_read_whole_and_once(files, talk, caplog, cutting):
    cutting(talk).to_file(files.path("test/cuts.jsonl"))
    spans = [(cut.id, cut.start, cut.duration) for cut in files.split("test")]
    assert spans == [("a", 0, 1.5), ("b", 1, 1.5), ("c", 3, 0.5)]
    assert "skipped" not in caplog.text


def test_a_mixed_cut_sounds_as_lhotse_mixes_it(files, talk):
    noise = Recording.from_file(files.tone("noise.wav", 5, pitches=(1000,))).to_cut()
    mixed = talk[0].pad(6, direction="left").mix(noise, offset_other_by=0.5, snr=10)
    CutSet([talk[0], mixed]).to_file(files.path("test/cuts.jsonl"))
    cuts = files.split("test")
    assert len(cuts) == 6
    expected = mixed.load_audio()[0, 4 * 16000 :][:8000]
    assert read_audio(cuts[f"{mixed.id}-c"], 16000) == pytest.approx(expected, abs=1e-4)


def test_shar_is_read_from_its_archives(files, talk, pitch, caplog):
    cuts = talk.trim_to_supervisions().to_eager()
    cuts.to_shar(files.path("test/x").parent, fields={"recording": "flac"}, shard_size=2)
    files.path("r.wav").unlink()
    tones = [(c.id, c.duration, pitch(read_audio(c, 16000))) for c in files.split("test")]
    assert tones == [("a", 1.5, 440), ("b", 1.5, 440), ("c", 0.5, 440)]
    assert "not read" not in caplog.text


def test_tempo_perturbation_shortens_speech_and_keeps_its_pitch(files, talk, pitch):
    talk.perturb_tempo(1.25).to_file(files.path("test/cuts.jsonl"))
    samples = read_audio(files.split("test")[0], 16000)
    assert (len(samples), pitch(samples)) == pytest.approx((1.2 * 16000, 440), abs=2)
