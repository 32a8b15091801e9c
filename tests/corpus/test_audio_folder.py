from pathlib import Path

import pytest

from combo.common.errors import ComboError
from combo.corpus.bare_audio import cuts_from_audio


def test_transcripts_are_found_beside_their_audio(files):
    for name in ("a.1.WAV", "b.flac", "c.wav", "d-1.wav", "e\u0301.wav"):
        files.tone(f"test/wav/anna/{name}")
    beside = {"a.1.txt": "one\ntwo", "b.lab": "b", "c.wav.txt": "c", "d.trans.txt": "d-1 d"}
    for name, text in {**beside, "é.txt": "e", "README.txt": "notes", "._a.wav": "junk"}.items():
        files.write(f"test/wav/anna/{name}", text)
    assert files.texts("test") == {"a.1": "one two", "b": "b", "c": "c", "d-1": "d", "é": "e"}
    assert {cut.supervisions[0].speaker for cut in files.split("test")} == {"anna"}


def test_a_reference_without_audio_is_refused(files):
    files.spoken("test/a", "yes")
    files.write("test/b.txt", "no")
    with pytest.raises(ComboError, match=r"b\.txt: b has a transcript but no audio"):
        files.split("test")


def test_transcripts_that_disagree_are_refused(files):
    files.spoken("test/a", "yes")
    files.write("test/a.lab", "no")
    with pytest.raises(ComboError, match=r"a\.txt: disagrees with .*a\.lab"):
        files.split("test")


def test_bare_audio_is_named_by_stem_and_its_subfolder_names_the_speaker(files):
    files.tone("my call.wav")
    files.tone("deep/er/b.flac")
    (files.root / "deep/loop").symlink_to(files.root)
    cuts = cuts_from_audio(files.root)
    utterances = [(cut.id, cut.supervisions[0].speaker, cut.supervisions[0].text) for cut in cuts]
    assert utterances == [("my call", "my call", None), ("b", "deep", None)]


def test_stems_repeated_in_subfolders_become_paths(files):
    files.tone("anna/01.wav")
    files.tone("bob/01.wav")
    assert [cut.id for cut in cuts_from_audio(files.root)] == ["anna/01", "bob/01"]


def test_files_that_differ_only_in_suffix_are_refused(files):
    files.tone("a.wav")
    files.tone("a.flac")
    with pytest.raises(ComboError, match=r"a\.wav: would have the same id as .*a\.flac"):
        cuts_from_audio(files.root)


def test_a_path_with_no_audio_is_refused(files):
    with pytest.raises(ComboError, match="holds no audio"):
        cuts_from_audio(files.write("notes.txt", "").parent)
    with pytest.raises(ComboError, match="No such file"):
        cuts_from_audio(files.root / "absent.wav")


@pytest.mark.parametrize(
    "around", ["", "wav/", "field trip/", "an4/wav/an4test_clstk/", "2019/recordings/"]
)
def test_speakers_are_the_same_in_transcription_and_training(files, around):
    for name in ("anna/day1/a", "anna/day2/b", "bob/c"):
        files.spoken(f"test/{around}{name}", "yes", seconds=0.1)
    for cuts in (files.split("test"), cuts_from_audio(files.root / "test")):
        speakers = {cut.id: cut.supervisions[0].speaker for cut in cuts}
        assert speakers == {"a": "anna", "b": "anna", "c": "bob"}


@pytest.mark.parametrize(("audio", "text"), [("wav", "txt"), ("Grabaciones", "Textos")])
def test_transcripts_may_lie_in_a_parallel_folder(files, audio, text):
    for name in ("anna/1", "bob/1", "bob/2"):
        files.tone(f"{audio}/{name}.wav", 0.1)
        files.write(f"{text}/{name}.txt", name)
    assert [(utterance.speaker, utterance.text) for utterance in files.listed()] == [
        ("anna", "anna/1"),
        ("bob", "bob/1"),
        ("bob", "bob/2"),
    ]


def test_a_transcript_is_never_given_to_another_speaker_s_recording(files):
    files.spoken("bob/1", "yes")
    files.tone("anna/2.wav")
    files.write("bob/2.txt", "no")
    assert [(utterance.id, utterance.text) for utterance in files.listed()[1:]] == [
        ("2", None),
        ("bob/2", "no"),
    ]


def test_an_unknown_suffix_is_named_and_can_be_chosen(files):
    files.tone("u1.wav")
    files.write("u1.mb", "one two")
    with pytest.raises(ComboError, match=r"\.mb \(1\), \.wav \(1\).*transcript_suffix=\.mb"):
        files.split("all")
    for suffix in (".mb", "mb"):
        assert files.texts("all", transcript_suffix=suffix) == {"u1": "one two"}


def test_a_transcript_and_its_translation_are_both_offered_with_samples(files):
    files.tone("u1.wav")
    for end, text in {".fr": "un deux", ".mb.cleaned": "one two", ".doc": "\x01\x02"}.items():
        files.write(f"u1{end}", text)
    with pytest.raises(
        ComboError, match=r'=\.fr \("un deux"\) or .*=\.mb\.cleaned \("one'
    ) as error:
        files.split("all")
    assert "=.doc" not in str(error.value)


def test_media_in_a_folder_is_read_or_listed(files, caplog):
    files.spoken("a", "yes")
    for name in ("a.mp4", "a.mp3", "b.m4a", "b.txt", "c.mov"):
        files.write(name, "no")
    utterances = [
        (Path(utterance.audio.source).name, utterance.text) for utterance in files.listed()
    ]
    assert utterances == [("a.wav", "yes"), ("b.m4a", "no"), ("c.mov", None)]
    assert "same recording (2)" in caplog.text


def test_an_apostrophe_tells_apart_the_names_of_recordings(files):
    for name in ("pa", "pa'", "'pa'"):
        files.spoken(name, name, seconds=0.1)
    assert all(utterance.id == utterance.text for utterance in files.listed())
