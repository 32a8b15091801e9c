import json

import pytest
from lhotse import CutSet, Recording, RecordingSet, SupervisionSegment, SupervisionSet

from combo.common.errors import ComboError
from combo.corpus.audio import read_audio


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
    heard = [(c.start, c.duration, pitch(read_audio(c, 16000))) for c in files.split("test")]
    assert heard == [(0, 1, 440), (1.5, 0.5, 880)]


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
