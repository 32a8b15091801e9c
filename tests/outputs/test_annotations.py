import re
from pathlib import Path

import numpy as np
import pympi
import pysubs2
import pytest
import soundfile

from combo.audio.pieces import piece_of
from combo.config.corpus import CorpusConfig
from combo.corpus.bare_audio import cuts_from_audio
from combo.corpus.loading import load_split
from combo.formats.base import Document
from combo.formats.subtitles import SUBTITLES
from combo.outputs.annotations import (
    DRAFT,
    AnnotatedRecording,
    Turn,
    group_by_recording,
    turns_of,
    write_annotations,
)
from combo.scoring.hypotheses import Word
from tests.annotation_files import check_elan

SAID = [("Ana & <Bo>", 1.0, 'ñuka "a"&b'), ("Luis", 1.5, "kay kan"), ("Luis", 2.0, "mana mana")]


@pytest.fixture
def written(tmp_path, random):
    """Return a function that writes three overlapping utterances of a second each."""
    audio = tmp_path / "my talk.wav"
    soundfile.write(audio, random.normal(0, 0.1, 4 * 8000), 8000)
    (whole,) = cuts_from_audio(audio)

    def write(format, said=SAID, folder=tmp_path, **layout):
        turns = []
        for speaker, start, text in said:
            cut = piece_of(whole, start, start + 1)
            cut.supervisions[0].speaker = speaker
            words = [Word(word, n / 2, n / 2 + 0.5) for n, word in enumerate(text.split())]
            phones = [word._replace(text=word.text[0]) for word in words]
            turns.append((cut, turns_of(cut, words, phones, whole=True)))
        write_annotations(folder, format, group_by_recording(turns), home=folder, **layout)
        (path,) = set(folder.glob("my talk.*")) - {audio}
        return str(path)

    return write


def test_elan_has_each_speakers_tiers_and_a_link_to_the_media(written, tmp_path):
    file = pympi.Eaf(written("eaf", folder=tmp_path / "out"))
    check_elan(tmp_path / "out" / "my talk.eaf")
    (link,) = file.media_descriptors
    assert link["RELATIVE_MEDIA_URL"] == "../my talk.wav"
    assert link["MEDIA_URL"] == f"file://{tmp_path / 'my talk.wav'}"
    assert file.get_annotation_data_for_tier("Ana & <Bo>") == [(1000, 2000, 'ñuka "a"&b')]
    words = file.get_annotation_data_for_tier("Luis (2) - words")
    assert words == [(2000, 2500, "mana"), (2500, 3000, "mana")]
    tier = file.get_parameters_for_tier("Luis (2) - phones")
    assert (tier["PARENT_REF"], tier["PARTICIPANT"]) == ("Luis (2) - words", "Luis")


@pytest.mark.parametrize("name", ["100% sure", "take [2]", "a%20b", "#1 #2"])
def test_a_link_to_any_media_is_a_valid_uri_that_leads_back_to_it(tmp_path, random, name):
    audio = tmp_path / f"{name}.wav"
    soundfile.write(audio, random.normal(0, 0.1, 8000), 8000)
    (cut,) = cuts_from_audio(audio)
    recordings = group_by_recording([(cut, turns_of(cut, [Word("ari", 0.1, 0.9)]))])
    write_annotations(tmp_path, "eaf", recordings, home=tmp_path)
    (path,) = tmp_path.glob("*.eaf")
    (link,) = pympi.Eaf(str(path)).media_descriptors
    for key in ("MEDIA_URL", "RELATIVE_MEDIA_URL"):  # which the schema types as anyURI
        assert re.fullmatch(r"([^%#\[\]]|%[0-9A-F]{2})+", link[key])
    path.rename(tmp_path / "draft.eaf")  # so that only the link can find the audio
    (read,) = load_split(CorpusConfig("folder", str(tmp_path)), "all", [])
    assert (read.recording_id, read.supervisions[0].text) == (name, "ari")


def test_a_textgrid_spans_the_whole_recording(written):
    grid = pympi.TextGrid(written("textgrid"))
    assert (grid.xmin, grid.xmax, len(grid.tiers)) == (0, 4, 9)
    words = list(grid.get_tier("Luis - words").get_intervals())
    assert words == [(0, 1.5, ""), (1.5, 2, "kay"), (2, 2.5, "kan"), (2.5, 4, "")]


def test_subtitles_have_a_cue_for_each_utterance(written):
    cues = [(cue.start, cue.end, cue.text) for cue in pysubs2.load(written("srt"))]
    assert cues == [(1000 * start, 1000 * start + 1000, text) for _, start, text in SAID]


@pytest.mark.parametrize(
    "text",
    [r"r\n a\Nb\h", r"{\an8}a {x\p1}", "<i>a</I> <1.5>", "<v Ana>a", "&amp; &#65;", "1:2 -->"],
)
def test_words_that_look_like_markup_are_read_back_from_subtitles(written, text):
    path = Path(written("srt", [(None, 1.0, text)]))
    (transcript,) = SUBTITLES.read(Document(path, None, ".srt"))
    assert [cue.text for cue in transcript.tiers[0].annotations] == [text]


def test_subtitles_escape_nothing_that_is_not_markup(written):
    text = r"{laugh}<unk> a\b&c<d"
    path = Path(written("srt", [(None, 1.0, text)]))
    assert path.read_text() == f"1\n00:00:01,000 --> 00:00:02,000\n{text}\n\n"


@pytest.mark.parametrize("format", ["eaf", "textgrid", "srt"])
@pytest.mark.parametrize("speakers", [("Ana", "Luis"), (None, None)])
def test_what_is_written_is_read_back_as_a_corpus(written, tmp_path, format, speakers):
    written(format, [(speakers[0], 0.5, "ari ari"), (speakers[1], 2.0, "kay kan")])
    cuts = list(load_split(CorpusConfig("folder", str(tmp_path)), "all", []))
    found = [(cut.start, cut.end, cut.supervisions[0].text) for cut in cuts]
    assert found == [(0.5, 1.5, "ari ari"), (2.0, 3.0, "kay kan")]
    names = [None if c.supervisions[0].speaker == c.id else c.supervisions[0].speaker for c in cuts]
    assert names == list((None, None) if format == "srt" else speakers)


def test_a_drafts_subtitles_name_its_speakers_if_it_has_several(written, tmp_path):
    said = [("speaker 1", 0.5, "ari ari"), ("speaker 2", 2.0, "kay kan")]
    cues = pysubs2.load(written("srt", said, layout=DRAFT))
    assert [cue.text for cue in cues] == ["Speaker 1: ari ari", "Speaker 2: kay kan"]
    cuts = load_split(CorpusConfig("folder", str(tmp_path)), "all", [])
    assert [cut.supervisions[0].text for cut in cuts] == ["ari ari", "kay kan"]
    assert pysubs2.load(written("srt", said[:1], layout=DRAFT))[0].text == "ari ari"


@pytest.mark.parametrize("text", ["a", "rikuchikrinimi"])
def test_a_long_turn_is_divided_into_subtitles_that_can_be_read(tmp_path, random, text):
    starts = np.cumsum(0.3 + random.choice([0, 0.1, 0.8], 200, p=[0.8, 0.17, 0.03]))
    words = [Word(text, start, start + 0.3) for start in starts]
    recording = AnnotatedRecording("talk", None, 200, [Turn(0, 200, words)])
    write_annotations(tmp_path, "srt", [recording], home=tmp_path)
    cues = pysubs2.load(str(tmp_path / "talk.srt"))
    assert " ".join(cue.text for cue in cues).split() == [text] * 200
    assert all(cue.duration <= 7000 and len(cue.text) <= 84 for cue in cues)
    assert len(cues) < 100
