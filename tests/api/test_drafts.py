"""Drafts, and users' own files filled. Most tests script what is heard, to know the result."""

import difflib
import re
from dataclasses import replace
from pathlib import Path

import pympi
import pytest
import soundfile
from praatio.textgrid import IntervalTier, PointTier, Textgrid, openTextgrid

import combo
from combo.api.drafts import draft, write_drafts
from combo.audio.samples import speaker_of
from combo.config.corpus import CorpusConfig
from combo.corpus.bare_audio import cuts_from_audio
from combo.corpus.loading import load_split
from combo.language.writing import learn_writing
from combo.outputs.drafts import write_elan_drafts
from combo.scoring.hypotheses import Hypothesis, Word, shift_words
from combo.scoring.without_audio import read_without_audio
from tests.annotation_files import check_elan, eaf, textgrid
from tests.checkpoints.test_formats import chirps
from tests.user_elan_file import ELAN

SAMPLES = Path(__file__).parent.parent / "data"
HEARD = [
    Word("ari", 0.2, 0.6, 0.99),
    Word('ŋa<"&', 0.7, 1.2, 0.2),
    Word("kay", 2.2, 2.8, 0.99),
    Word("wasi", 4.2, 4.8, 0.99),
    Word("mana", 5.4, 5.8, 0.3),
]
FIRST = 'Ari ŋa<"&.'


@pytest.fixture
def system():
    """Return a system that hears ``HEARD`` in every recording, and notes the cuts that it gets."""
    system = combo.load(SAMPLES / "format-1" / "single")
    writing = learn_writing([["Ari kay."] * 9], system.vocabulary.spelling)
    system.vocabulary, system.cuts = replace(system.vocabulary, writing=writing), []

    def transcribe_cuts(cuts, *_, **__):
        system.cuts += cuts
        within = {c.id: [w for w in HEARD if c.start <= w.start < c.end] for c in cuts}
        return {c.id: Hypothesis(tuple(shift_words(within[c.id], -c.start))) for c in cuts}

    system.transcribe_cuts = transcribe_cuts
    return system


@pytest.fixture
def folder(tmp_path, random):
    (tmp_path / "field").mkdir()
    soundfile.write(tmp_path / "field" / "talk.wav", random.normal(0, 0.1, 6 * 8000), 8000)
    return tmp_path / "field"


@pytest.fixture
def fill(system, folder, tmp_path):
    """Return a function that writes a file beside ``talk.wav``, and gives the path of its copy."""

    def fill(text, name="talk.eaf", codec="utf-8", **keys):
        (folder / name).write_bytes(text.encode(codec))
        (path,) = write_drafts(system, folder / name, tmp_path / "out", **keys)
        assert path == tmp_path / "out" / name
        assert (folder / name).read_bytes() == text.encode(codec)
        return path

    return fill


def texts(path, tier):
    if path.suffix == ".eaf":
        return [row[2] for row in pympi.Eaf(str(path)).get_annotation_data_for_tier(tier)]
    return [entry.label for entry in openTextgrid(str(path), False).getTier(tier).entries]


def lost_lines(before, after):
    lines = difflib.ndiff(before.splitlines(keepends=True), after.splitlines(keepends=True))
    return [line[2:].strip() for line in lines if line.startswith("- ")]


def read_back(folder, **keys):
    cuts = load_split(CorpusConfig("folder", str(folder), **keys), "all", [])
    return [(cut.supervisions[0].text, speaker_of(cut)) for cut in cuts]


def test_only_the_transcription_is_filled_and_each_speaker_is_adapted_to(fill, system):
    path = fill(ELAN)
    assert texts(path, "tx@Ana") == [FIRST, '"Ab" & bab!', "Wasi."]
    assert texts(path, "tx@Luis") == ["Mana."]
    assert not any(texts(path, "ref@Ana") + texts(path, "ft@Ana") + texts(path, "notes@Luis"))
    assert [speaker_of(cut) for cut in system.cuts] == ["Ana", "Ana", "Luis"]
    document = pympi.Eaf(str(path))
    assert document.get_annotation_data_for_tier("tx@Ana: doubtful") == [(700, 1200, 'ŋa<"&.')]
    assert document.get_parameters_for_tier("tx@Ana: doubtful")["PARENT_REF"] == "ref@Ana"
    check_elan(path)


@pytest.mark.parametrize(
    ("declared", "codec", "mark", "newline"),
    [
        ("UTF-8", "utf-8", "", "\n"),
        ("UTF-8", "utf-8", "\ufeff", "\r\n"),
        ("UTF-16", "utf-16-be", "\ufeff", "\r"),
        ("ISO-8859-1", "latin-1", "", "\r\n"),
    ],
)
def test_all_else_in_an_elan_file_stays(fill, declared, codec, mark, newline):
    before = mark + ELAN.replace("UTF-8", declared).replace("\n", newline)
    path = fill(before, codec=codec)
    after = path.read_bytes().decode(codec)
    assert set(re.findall(r"\r\n?|\n", after)) == {newline}
    assert lost_lines(before, after) == [
        'RELATIVE_MEDIA_URL="./talk.wav"/>',
        '<PROPERTY NAME="lastUsedAnnotationId">20</PROPERTY>',
        "<ANNOTATION_VALUE />",
        "<ANNOTATION_VALUE></ANNOTATION_VALUE>",
    ]
    assert texts(path, "tx@Ana")[0] == FIRST


@pytest.mark.parametrize("link", ['RELATIVE_MEDIA_URL="./talk.wav"', ""])
def test_the_media_are_found_from_the_copy(fill, folder, link):
    path = fill(ELAN.replace('RELATIVE_MEDIA_URL="./talk.wav"', link))
    (medium,) = pympi.Eaf(str(path)).media_descriptors
    assert (path.parent / medium["RELATIVE_MEDIA_URL"]).samefile(folder / "talk.wav")
    assert medium["MEDIA_URL"] == "file:///E:/field/talk.wav"


def test_times_count_from_the_origin_of_the_media(fill):
    media = [{"MEDIA_URL": "talk.wav", "TIME_ORIGIN": "5000"}]
    path = fill(eaf(("tx", [(0, 1, "")]), media=media))
    assert texts(path, "tx") == ["Mana."]
    assert pympi.Eaf(str(path)).get_annotation_data_for_tier("tx: doubtful")[0][:2] == (400, 800)


EMPTY, BELOW = [(0, 1.5, "")], [("a1", "")]


@pytest.mark.parametrize(
    ("tiers", "filled"),
    [
        ([("default", EMPTY), ("Translation", EMPTY), ("Notes", EMPTY)], ["default"]),
        ([("English", EMPTY), ("Transcription", EMPTY)], ["Transcription"]),
        (
            [("Segments", EMPTY), ({"TIER_ID": "Kichwa", "PARENT_REF": "Segments"}, BELOW)],
            ["Kichwa"],
        ),
        ([("speech", EMPTY), ({"TIER_ID": "Spanish", "PARENT_REF": "speech"}, BELOW)], ["speech"]),
        ([("Ana", EMPTY), ("Luis", [(4, 5, "")])], ["Ana", "Luis"]),
    ],
)
def test_the_tiers_of_the_transcription_are_told_by_their_names(fill, tiers, filled):
    path = fill(eaf(*tiers), doubtful_below=0)
    names = pympi.Eaf(str(path)).get_tier_names()
    assert len(names) == len(tiers) and [name for name in names if any(texts(path, name))] == filled


@pytest.mark.parametrize(
    "names", [("Kichwa", "Shuar"), ("Kichwa", "English"), ("tx", "orthography"), ("ft", "notes")]
)
@pytest.mark.parametrize("name", ["talk.eaf", "talk.TextGrid"])
def test_unclear_tiers_are_named_and_a_setting_chooses(fill, tmp_path, names, name):
    spans = [(0, 1.5, ""), (1.5, 6, "")]
    tiers = dict.fromkeys(names, spans)
    text = eaf(*tiers.items()) if name.endswith("eaf") else textgrid(tiers)
    with pytest.raises(combo.ComboError, match=rf"(?s)tiers=NAME.*{names[0]}\s+{names[1]}"):
        fill(text, name)
    assert not (tmp_path / "out" / name).exists()
    path = fill(text, name, tiers=names[0])
    assert texts(path, names[0])[0] == FIRST and not any(texts(path, names[1]))


def test_a_tier_with_a_controlled_vocabulary_is_not_filled(fill):
    closed = 'LINGUISTIC_TYPE_ID="below" CONTROLLED_VOCABULARY_REF="moods"'
    path = fill(ELAN.replace('LINGUISTIC_TYPE_ID="below"', closed))
    assert not texts(path, "tx@Ana")[0] and texts(path, "tx@Luis") == ["Mana."]


def test_a_file_that_only_links_its_recording_gains_phrases(fill):
    path = fill(eaf(("default", []), media=[{"MEDIA_URL": "talk.wav"}]))
    assert texts(path, "default") == [] and texts(path, "utterances")[0] == FIRST


@pytest.mark.parametrize("form", ["long_textgrid", "short_textgrid"])
@pytest.mark.parametrize(("codec", "newline"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_a_textgrid_keeps_its_form_and_each_speaker_their_turns(fill, folder, form, codec, newline):
    grid = Textgrid(0, 6)
    grid.addTier(IntervalTier("Ana", [(0, 1.5, "?"), (4, 5, '"Íshkay"')], 0, 6))
    grid.addTier(IntervalTier("Luis", [(2, 3, "?"), (5.3, 6, "?")], 0, 6))
    grid.addTier(IntervalTier("notes", [(0, 1.5, "?")], 0, 6))
    grid.addTier(PointTier("bell", [(1, "ding")], 0, 6))
    grid.save(str(folder / "talk.TextGrid"), form, includeBlankSpaces=True)
    before = (folder / "talk.TextGrid").read_text("utf-8").replace('?"', '"').replace("\n", newline)
    path = fill(before, "talk.TextGrid", codec)
    after = path.read_bytes().decode(codec)
    assert texts(path, "Ana") == [FIRST, '"Íshkay"'] and texts(path, "Luis") == ["Kay.", "Mana."]
    assert not texts(path, "notes") and texts(path, "Luis: doubtful") == ["Mana."]
    assert set(re.findall(r"\r\n?|\n", after)) == {newline}
    assert after.count("class =") == (7 if form == "long_textgrid" else 1)
    assert len(lost_lines(before, after)) == 4  # three texts, and the number of tiers
    assert len(pympi.TextGrid(str(path), codec=codec).tiers) == 6


def test_a_placeholder_says_which_intervals_are_speech(fill):
    grid = textgrid({"silences": [(0, 1.5, "sounding"), (1.5, 5, ""), (5, 6, "silent")]})
    path = fill(grid, "talk.TextGrid", tiers="silences", placeholder="sounding")
    assert texts(path, "silences") == [FIRST, "silent"]


def test_a_textgrid_in_a_code_page_stays_in_it_if_it_can(fill):
    grid = textgrid({"tx": [(0, 2, "ñ"), (2, 6, "")]})
    assert b'"\xf1"' in fill(grid, "talk.TextGrid", "cp1252", encoding="cp1252").read_bytes()
    grid = textgrid({"tx": [(0, 2, ""), (2, 6, "ñ")]})
    assert texts(fill(grid, "talk.TextGrid", "cp1252", encoding="cp1252"), "tx") == [FIRST, "ñ"]


def test_a_folder_has_its_files_filled_and_drafts_made_for_the_rest(system, folder):
    (folder / "eaf").mkdir()
    (folder / "eaf" / "talk.eaf").write_text(ELAN, "utf-8")
    for name in ("new", "torn"):
        (folder / f"{name}.wav").write_bytes((folder / "talk.wav").read_bytes())
    (folder / "torn.eaf").write_text(ELAN[:900], "utf-8")
    (folder / "lost.eaf").write_text(eaf(("tx", EMPTY)))
    for _ in range(2):  # The second time, the folder holds the drafts too.
        with pytest.raises(combo.ComboError, match=r"(?s)torn\.eaf.*damaged.*lost\.eaf.*not found"):
            write_drafts(system, folder, folder / "out")
    written = sorted(path.relative_to(folder / "out") for path in (folder / "out").rglob("*.eaf"))
    assert written == [Path("eaf/talk.eaf"), Path("new.eaf")]
    filled, new = (folder / "out" / name for name in written)
    assert texts(filled, "tx@Luis") == ["Mana."] and "../../talk.wav" in filled.read_text("utf-8")
    assert texts(new, "utterances") == [FIRST, "Kay.", "Wasi.", "Mana."]
    assert texts(new, "doubtful") == ['ŋa<"&.', "Mana."]
    check_elan(new)


def test_the_original_is_never_replaced(system, folder):
    assert write_drafts(system, folder, folder) == write_drafts(system, folder, folder)
    (folder / "talk.eaf").write_text(ELAN, "utf-8")
    for audio in (folder, folder / "talk.eaf"):
        with pytest.raises(combo.ComboError, match=r"talk\.eaf is an input"):
            write_drafts(system, audio, folder, overwrite=True)
    assert (folder / "talk.eaf").read_text("utf-8") == ELAN


@pytest.mark.parametrize(
    ("audio", "keys", "message"),
    [
        ("talk.eaf", {"format": "textgrid"}, "set format=eaf"),
        ("talk.eaf", {"tiers": "tx@Rosa"}, "no tier matches"),
        ("talk.eaf", {"tier": "tx"}, "nearest is tiers"),
        ("talk.eaf", {"phones": "yes"}, "phones takes bool"),
        ("talk.wav", {"tiers": "tx"}, "there is none to fill"),
        ("talk.wav", {"format": "json"}, "give eaf"),
        ("other.eaf", {}, "does not exist"),
    ],
)
def test_a_wrong_argument_is_explained(system, folder, tmp_path, audio, keys, message):
    (folder / "talk.eaf").write_text(ELAN, "utf-8")
    with pytest.raises(combo.ComboError, match=message):
        write_drafts(system, folder / audio, tmp_path / "out", **keys)


def test_a_draft_in_python_is_written_unless_it_is_to_be_plain(system, folder):
    first, *_ = draft(system, folder / "talk.wav")
    assert (first.text, first.start, first.end, len(first.doubtful)) == (FIRST, 0.2, 1.2, 1)
    first, *_ = draft(system, folder / "talk.wav", plain=True, doubtful_below=0.1)
    assert (first.text, first.doubtful) == ('ari ŋa<"&', [])


@pytest.mark.parametrize("format", ["eaf", "textgrid"])
@pytest.mark.parametrize("keys", [{}, {"tiers": "Kichwa"}])
def test_a_corrected_draft_is_read_beside_the_users_own_files(system, folder, format, keys):
    (path,) = write_drafts(system, folder / "talk.wav", folder, format)
    text = path.read_text("utf-8")
    for word in ("Kay.", "Wasi.", "Mana."):  # Its phrase comes first, and the other tiers stay.
        text = text.replace(word, "Other words.", 1)
    path.write_text(text, "utf-8")
    (folder / "old.wav").write_bytes((folder / "talk.wav").read_bytes())
    (folder / "old.eaf").write_text(eaf(("Kichwa", [(0, 1, "shuk")])))
    said = [text for text, _ in read_back(folder, **keys)]
    assert said[0] == "shuk" and said[2:] == ["Other words"] * 3


def test_a_filled_file_is_read_with_the_speakers_that_it_had(fill, folder):
    fill(ELAN).replace(folder / "talk.eaf")
    assert [speaker for _, speaker in read_back(folder, tiers="tx*")] == ["Ana"] * 3 + ["Luis"]


def test_a_runs_draft_is_read_only_once_it_is_corrected(system, folder):
    cuts = list(cuts_from_audio(folder / "talk.wav"))
    write_elan_drafts(folder, cuts, system.transcribe_cuts(cuts), system.vocabulary, home=folder)
    with pytest.raises(combo.ComboError, match="no transcript was found"):
        read_back(folder)
    path = folder / "talk.eaf"
    assert read_without_audio([path], [], folder, CorpusConfig())[0].text == FIRST  # to be scored
    path.write_text(path.read_text("utf-8").replace("Kay.", "Chay.", 1), "utf-8")
    assert read_back(folder)[1][0] == "Chay"


KINDS = ["1/rover", "1/cross-adapted", "2/closed-grammar", "2/subwords", "3/adapted", "3/encoders"]
KINDS += ["3/hybrid", "4/word-graph", "5/ctc", "5/combination"]


@pytest.fixture
def segmented(tmp_path):
    """Return an ELAN file with one empty annotation, of a sound in which the samples hear words."""
    soundfile.write(tmp_path / "talk.wav", chirps(), 8000)
    (tmp_path / "talk.eaf").write_text(eaf(("tx", [(0, 0.5, "")])))
    return tmp_path / "talk.eaf"


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_checkpoint_fills_a_file_with_words_and_phones(kind, segmented, tmp_path):
    if kind in ("3/encoders", "5/ctc"):
        pytest.importorskip("transformers")
    (path,) = write_drafts(SAMPLES / f"format-{kind}", segmented, tmp_path / "out", phones=True)
    assert texts(path, "tx")[0] and texts(path, "tx: phones")


def test_whisper_fills_a_file_but_has_no_phones(segmented, tmp_path):
    pytest.importorskip("transformers")
    whisper = combo.load(SAMPLES / "format-5" / "whisper")
    (path,) = write_drafts(whisper, segmented, tmp_path / "out")
    assert texts(path, "tx") == [whisper.transcribe(tmp_path / "talk.wav").text]
    with pytest.raises(combo.ComboError, match="has no phones"):
        write_drafts(whisper, segmented, tmp_path / "out", phones=True)
