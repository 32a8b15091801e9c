import pytest

from combo.common import errors
from combo.common.errors import ComboError
from tests.annotation_files import eaf

SPEECH = ({"TIER_ID": "speech", "PARTICIPANT": "S1"}, [(0.2, 2, "one two"), (2, 3, " ")])


def test_an_annotation_is_an_utterance_with_its_times_and_participant(files):
    files.recordings("r1.wav")
    files.write("r1.eaf", eaf(SPEECH))
    (cut,) = files.split("all")
    said = cut.supervisions[0]
    assert (cut.id, cut.start, cut.duration) == ("r1-001", 0.2, 1.8)
    assert (said.text, said.speaker, cut.recording_id) == ("one two", "S1", "r1")


def test_a_dependent_tier_has_the_times_and_participant_of_its_parent(files):
    files.recordings("r1.wav")
    ref = ({"TIER_ID": "ref", "PARTICIPANT": "Ana"}, [(0, 2, "story_001"), (3, 4, "story_002")])
    tx = ({"TIER_ID": "tx", "PARENT_REF": "ref"}, [("a1", "shuk ishkay"), ("a2", "kimsa")])
    words = (
        {"TIER_ID": "mb", "PARENT_REF": "tx"},
        [("a3", "kay", "a7"), ("a3", "shuk"), ("a3", "ish", "a6")],
    )
    files.write("r1.eaf", eaf(ref, tx, words, ("ft", [("a1", "one two"), ("a2", "three")])))
    assert files.said() == [(0, 2, "shuk ishkay", "Ana"), (3, 4, "kimsa", "Ana")]
    assert files.said(tiers="mb") == [(0, 2, "shuk ish kay", "Ana")]


def test_annotations_that_unaligned_slots_part_share_the_span_around_them(files):
    files.recordings("r1.wav")
    words = [(1, "x", "a b"), ("x", "y", "c"), ("y", 2, "d"), (3, "z", "e f"), (4, 5, "g h")]
    slots = dict.fromkeys("wxyz")
    files.write("r1.eaf", eaf(("tx", [*words, (5, "w", "i j")]), slots=slots))
    spans = [utterance[:3] for utterance in files.said()]
    assert spans == [(1, 2, "a b c d"), (3, 4, "e f"), (4, 5, "g h"), (5, None, "i j")]


@pytest.mark.parametrize(
    "url",
    [
        "file:///E:/field work/día 1.WAV",
        "file:///Users/ana/di%CC%81a%201.wav",
        "file://server/share/día 1.mp4",
        r"C:\Users\ana\día 1.wav",
    ],
)
def test_media_that_is_linked_on_another_computer_is_found_by_name(files, url):
    files.recordings("media/día 1.flac")
    files.write("elan/session.eaf", eaf(SPEECH, media=[{"MEDIA_URL": url}]))
    assert [utterance.id for utterance in files.listed()] == ["día 1-001"]


def test_the_offset_is_that_of_the_medium_which_is_read(files):
    files.recordings("mic.wav")
    files.write("camera.mp4", "not opened")
    media = [
        {"MEDIA_URL": "file:///camera.mp4", "TIME_ORIGIN": "500"},
        {"MEDIA_URL": "file:///gone.wav", "RELATIVE_MEDIA_URL": "./mic.wav", "TIME_ORIGIN": "1500"},
    ]
    files.write("session.eaf", eaf(SPEECH, media=media))
    assert files.said() == [(1.7, 3.5, "one two", "S1")]


def test_a_file_whose_media_is_missing_is_named_with_its_link(files):
    files.spoken("test/other", "yes")
    files.write("test/r1.eaf", eaf(SPEECH, media=[{"MEDIA_URL": "file:///E:/gone.wav"}]))
    with pytest.raises(ComboError, match=r"r1\.eaf: .*gone\.wav.* no audio"):
        files.split("test")


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig", "iso-8859-1"])
def test_the_encoding_is_that_which_the_file_declares(files, encoding):
    files.recordings("r1.wav")
    text = eaf(("tx", [(0, 1, "ñu & <ña>")])).replace("UTF-8", encoding.removesuffix("-sig"))
    files.write("r1.eaf", text.encode(encoding))
    assert files.listed()[0].text == "ñu & <ña>"


@pytest.mark.parametrize("value", ['"hidden"', 'SYSTEM "secret.dat"'])
def test_entities_are_never_expanded(files, value):
    files.recordings("r1.wav")
    files.write("secret.dat", "hidden")
    text = eaf(SPEECH).replace("one two", "&e;")
    files.write("r1.eaf", text.replace("?>", f"?><!DOCTYPE d [<!ENTITY e {value}>]>"))
    with pytest.raises(ComboError, match=r"r1\.eaf:1: XML entities are never expanded"):
        files.listed()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (eaf(SPEECH)[:-40], r":\d+: the XML is truncated"),
        (eaf(SPEECH).replace('REF1="ts0"', 'REF1="ts9"'), ":10: there is no time slot ts9"),
        (eaf(("tx", [("a2", "x"), ("a1", "y")])), "leads to no timed annotation"),
        (eaf(("tx", [(2, 1, "x")])), "before its start"),
        ("<html/>", "not an ELAN file"),
    ],
)
def test_a_broken_file_is_refused_with_its_cause(files, text, message):
    files.recordings("r1.wav")
    files.write("r1.eaf", text)
    with pytest.raises(ComboError, match=message):
        files.listed()


def test_a_file_of_too_many_annotations_is_refused(files, monkeypatch):
    monkeypatch.setattr(errors, "ANNOTATIONS", 1)
    files.recordings("r1.wav")
    files.write("r1.eaf", eaf(SPEECH))
    with pytest.raises(ComboError, match="over the limit of 1 annotations"):
        files.listed()


@pytest.mark.parametrize("split", ["train", "dev", "test"])
def test_killkan_s_elan_files_give_the_utterances_of_its_kaldi_files(files, corpora, split):
    for path in (source := corpora / "killkan" / split).glob("episode*"):
        files.path(f"{split}/{path.name}").symlink_to(path.absolute())
    texts = dict(line.split(" ", 1) for line in (source / "text").read_text().splitlines())
    segments = sorted(map(str.split, (source / "segments").read_text().splitlines()))
    expected = [(key, float(start), float(end), texts[key]) for key, _, start, end in segments]
    assert [(u.id, u.start, u.end, u.text) for u in files.listed(split)] == expected


def test_a_copied_file_that_still_links_the_first_recording_is_refused(files):
    files.recordings("a.wav", "b.wav")
    for name in "ab":
        files.write(f"{name}.eaf", eaf(SPEECH, media=[{"MEDIA_URL": "file:///C:/field/a.wav"}]))
    with pytest.raises(ComboError, match=r"b\.eaf: links a\.wav, but has the name of .*b\.wav"):
        files.listed()
