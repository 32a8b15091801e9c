"""Alignment inside a user's own files, and in the user's own spelling."""

import re
from xml.sax.saxutils import escape

import pympi
import pysubs2
import pytest
from praatio.textgrid import openTextgrid

import combo
from combo.api.alignment import align_files
from combo.cli import align
from combo.config.corpus import CorpusConfig
from combo.config.verbs import AlignConfig
from tests.annotation_files import check_elan, textgrid
from tests.long_recordings import join_sentences
from tests.user_elan_file import ELAN


@pytest.fixture(scope="module")
def checkpoint(demo_run):
    return str(demo_run / "systems" / "lda")


@pytest.fixture
def talk(demo_root, tmp_path):
    """Write ``data/talk.wav``, and return the span and the written text of its first sentence."""
    (tmp_path / "data").mkdir()
    files = sorted(demo_root.glob("test/*/*.wav"))
    start, end, words = join_sentences(files, tmp_path / "data" / "talk.wav", 3)[0]
    return start, end, f'"{words[0].title()}," {" ".join(words[1:])} !'


def written_forms(text):
    *forms, last, mark = text.split()
    return [*forms, f"{last} {mark}"]


def elan_with(talk):
    """Return the linguist's file, with the sentence as its one transcription, and a translation."""
    _, end, text = talk
    document = ELAN.replace("<ANNOTATION_VALUE></", "<ANNOTATION_VALUE>Hola.</", 1)
    document = document.replace('"Ab" &amp; &#x62;ab!', "")
    document = re.sub(r'"([2-6])000"', r'"\g<1>0000"', document)
    document = document.replace('"1500"', f'"{round(1000 * end)}"')
    return document.replace("VALUE />", f"VALUE>{escape(text)}</ANNOTATION_VALUE>")


@pytest.mark.parametrize("as_corpus", [False, True])
@pytest.mark.parametrize("newline", ["\n", " "])
def test_an_elan_file_gains_words_and_phones_and_loses_nothing(
    checkpoint, talk, tmp_path, as_corpus, newline
):
    source, out = tmp_path / "data" / "talk.eaf", tmp_path / "out"
    source.write_text(elan_with(talk).replace("\n", newline), "utf-8")
    if as_corpus:
        corpus = CorpusConfig("folder", str(source.parent))
        align.run(AlignConfig(checkpoint, corpus=corpus, split="all", out=str(out), format="eaf"))
        path = out / "all-recordings" / "talk.eaf"
    else:
        (path,) = align_files(checkpoint, source, out)
    check_elan(path)
    before, after = pympi.Eaf(str(source)), pympi.Eaf(str(path))
    assert list(after.tiers) == [*before.tiers, "tx@Ana: words", "tx@Ana: phones"]
    assert all(after.tiers[name] == tier for name, tier in before.tiers.items())
    words = after.get_annotation_data_for_tier("tx@Ana: words")
    assert [word[2] for word in words] == written_forms(talk[2])
    assert after.get_parameters_for_tier("tx@Ana: phones")["PARENT_REF"] == "tx@Ana: words"
    assert len(after.get_annotation_data_for_tier("tx@Ana: phones")) > len(words)
    assert (path.parent / after.media_descriptors[0]["RELATIVE_MEDIA_URL"]).is_file()


def test_a_folders_textgrid_gains_tiers_each_time(combo_command, checkpoint, talk, tmp_path):
    _, end, text = talk
    source = tmp_path / "data" / "talk.TextGrid"
    source.write_text(textgrid({"Kichwa": [(0, end, text.replace('"', '""')), (end, 6, "")]}))
    combo_command(
        "align", f"checkpoint={checkpoint}", f"audio={source.parent}", f"out={tmp_path}/1"
    )
    (tmp_path / "1" / source.name).replace(source)
    (path,) = align_files(checkpoint, source, tmp_path / "2")
    grid = openTextgrid(str(path), False, reportingMode="error")
    added = ["words", "phones", "words (2)", "phones (2)"]
    assert list(grid.tierNames) == ["Kichwa", *(f"Kichwa: {kind}" for kind in added)]
    assert [entry.label for entry in grid.tiers[3].entries] == written_forms(text)


def test_every_format_has_the_users_capitals_and_punctuation(checkpoint, talk, tmp_path):
    _, end, text = talk
    (tmp_path / "data" / "talk.srt").write_text(f"1\n00:00:00,000 --> 00:00:{end:06.3f}\n{text}\n")
    corpus, out = CorpusConfig("folder", str(tmp_path / "data")), tmp_path / "out"
    formats, forms = ["eaf", "textgrid", "srt"], written_forms(text)
    align.run(AlignConfig(checkpoint, corpus=corpus, split="all", out=str(out), format=formats))
    rows = (out / "all.words.ctm").read_text().splitlines()
    assert [row.split()[4] for row in rows] == [form.replace(" ", "_") for form in forms]
    for path in out.rglob("*.TextGrid"):
        assert [e.label for e in openTextgrid(str(path), False).getTier("words").entries] == forms
    elan = pympi.Eaf(str(out / "all-recordings" / "talk.eaf"))
    assert elan.get_annotation_data_for_tier("utterances")[0][2] == text
    assert pysubs2.load(str(out / "all-recordings" / "talk.srt"))[0].text == text


@pytest.mark.parametrize(
    ("name", "out", "keys", "message"),
    [
        ("talk.eaf", "data", {"overwrite": True}, "is an input"),
        ("talk.wav", "out", {}, "no ELAN file or TextGrid"),
        ("talk.eaf", "out", {"lm_order": 2}, "lm_order does not apply"),
    ],
)
def test_a_wrong_argument_is_explained(checkpoint, talk, tmp_path, name, out, keys, message):
    (tmp_path / "data" / "talk.eaf").write_text(elan_with(talk), "utf-8")
    with pytest.raises(combo.ComboError, match=message):
        align_files(checkpoint, tmp_path / "data" / name, tmp_path / out, **keys)
