import json

import pytest
import soundfile

from combo.cli import score as verb
from combo.common.errors import ComboError
from combo.config.verbs import ScoreConfig
from combo.corpus.bare_audio import cuts_from_audio
from combo.outputs.annotations import group_by_recording, turns_of, write_annotations
from combo.scoring.hypotheses import Word
from tests.annotation_files import eaf, textgrid


@pytest.fixture
def score(tmp_path, capsys):
    """Return a function that writes files, and scores one path against another."""

    def run(ref, hyp, files=(), **settings):
        for name, text in dict(files).items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text, encoding="utf-8")
        verb.run(ScoreConfig(str(tmp_path / ref), str(tmp_path / hyp), "json", **settings))
        result = json.loads(capsys.readouterr().out)
        return result["words"], result["errors"]

    return run


def timed(last):
    """Return one recording's two utterances in each format, by the file's suffix."""
    spans = [(0.5, 2.0, "one two three"), (2.2, 4.0, last)]
    cue = "{}\n00:00:0{:.3f} --> 00:00:0{:.3f}\n{}\n\n"
    return {
        "eaf": eaf(("tx", spans), media=[{"MEDIA_URL": "file:///elsewhere/talk.wav"}]),
        "TextGrid": textgrid({"Ana": spans}),
        "srt": "".join(cue.format(n, *span) for n, span in enumerate(spans, 1)).replace(".", ","),
        "txt": "".join("{}\t{}\t{}\n".format(*span) for span in spans),
        "csv": "start,end,text\n" + "".join("{},{},{}\n".format(*span) for span in spans),
        "stm": "".join("talk 1 Ana {} {} {}\n".format(*span) for span in spans),
    }


def listed(last):
    """Return two recordings' transcripts in each kind of list, by the file's name."""
    rows = [("a", "one two three"), ("b", last)]

    def lines(form):
        return "".join(form.format(*row) + "\n" for row in rows)

    return {
        "names.csv": "file_name,text\n" + lines("{}.wav,{}"),
        "paths.tsv": "sentence\tpath\n" + lines("{1}\tclips/{0}.mp3"),
        "ids.csv": "id,text\n" + lines("{},{}"),
        "bare.tsv": lines("{}\t{}"),
        "piped.txt": lines("{}.wav|{}"),
        "header.txt": "file_name\ttext\n" + lines("{}.wav\t{}"),
        "fields.txt": "id\tspeaker\twords\n" + lines("{}\tAna\t{}"),
        "nemo.jsonl": lines('{{"audio_filepath": "/data/{}.wav", "text": "{}"}}'),
        "ids.jsonl": lines('{{"text": "{1}", "id": "{0}"}}'),
        "kaldi.txt": lines("{} {}"),
        "sclite.trn": lines("{1} ({0})"),
    }


@pytest.mark.parametrize("ref", timed(""))
@pytest.mark.parametrize("hyp", timed(""))
def test_any_timed_format_is_scored_against_any_other(score, ref, hyp):
    files = {f"ref.{ref}": timed("four five")[ref], f"hyp.{hyp}": timed("nine nine")[hyp]}
    assert score(*files, files) == (5, 2)


@pytest.mark.parametrize("ref", listed(""))
@pytest.mark.parametrize("hyp", listed(""))
def test_any_list_is_scored_against_any_other_without_its_header_or_names(score, ref, hyp):
    files = {f"ref/{ref}": listed("four five")[ref], f"hyp/{hyp}": listed("nine nine")[hyp]}
    assert score(*files, files) == (5, 2)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("prose.txt", "one two three\nnine nine"),
        ("recordings.txt", "talk one two three nine nine"),
        ("utterances.txt", "talk-001 one two three\ntalk-002 nine nine"),
        ("tabs.txt", "talk\tA\t0.5\t1.0\tone\ntalk\tA\t1.5\t1.0\ttwo\ntalk\tA\t2.5\t1.0\tthree"),
        ("sides.ctm", "talk A 0.5 1 one\ntalk B 1.5 1 two\ntalk A 2.5 1 three"),
    ],
)
def test_annotations_are_the_reference_for_a_recogniser_s_plain_output(score, name, text):
    assert score("talk.eaf", name, {"talk.eaf": timed("four five")["eaf"], name: text}) == (5, 2)


@pytest.mark.parametrize(("format", "suffix"), [("eaf", "eaf"), ("textgrid", "TextGrid")])
def test_a_draft_is_scored_against_its_correction(score, tmp_path, random, format, suffix):
    soundfile.write(tmp_path / "talk.wav", random.normal(0, 0.1, 6 * 8000), 8000)
    (cut,) = cuts_from_audio(tmp_path / "talk.wav")
    words = [Word("one", 0.5, 1), Word("two", 1, 1.5), Word("tree", 3, 3.5), Word("four", 3.5, 4)]
    drafts = tmp_path / "drafts"
    write_annotations(
        drafts, format, group_by_recording([(cut, turns_of(cut, words))]), home=drafts
    )
    draft = f"drafts/talk.{suffix}"
    # The words' tier is left as it was, as when only the utterances are corrected.
    edited = (tmp_path / draft).read_text().replace("tree four", "three four five")
    assert score(f"edited.{suffix}", draft, {f"edited.{suffix}": edited}) == (5, 2)
    assert score("talk.eaf", draft, {"talk.eaf": timed("four five")["eaf"]}) == (5, 2)


def test_a_draft_without_words_counts_as_deletions(score):
    files = {"ref.eaf": timed("four five")["eaf"], "hyp.eaf": eaf(("utterances", []))}
    assert score(*files, files) == (5, 5)


@pytest.mark.parametrize("has_audio", [False, True])
def test_folders_are_paired_by_recording(score, tmp_path, random, has_audio):
    files = {"ref/a.eaf": timed("four five")["eaf"], "ref/b.txt": "six", "ref/README.txt": "Hello"}
    files |= {"hyp/a.srt": timed("nine nine")["srt"], "hyp/b.txt": "six seven"}
    (tmp_path / "ref").mkdir()
    for name in ("a.wav", "b.wav") if has_audio else ():
        soundfile.write(tmp_path / "ref" / name, random.normal(0, 0.1, 6 * 8000), 8000)
    assert score("ref", "hyp", files, interval=True) == (6, 3)


def test_one_recording_gives_no_interval(score):
    with pytest.raises(ComboError, match=r"a\.eaf: an interval needs several recordings"):
        score("a.eaf", "a.eaf", {"a.eaf": timed("four")["eaf"]}, interval=True)


def test_a_kaldi_directory_is_a_reference(score):
    files = {"data/wav.scp": "r1 r1.wav", "data/segments": "u1 r1 0 1\nu2 r1 1 2"}
    files |= {"data/text": "u1 one two\nu2 three", "hyp": "u1 one two\nu2 nine"}
    assert score("data", "hyp", files) == (3, 1)


def test_an_unclear_table_stops_and_names_the_setting_of_its_side(score):
    files = {"ref.csv": "file_name,alpha,beta\na.wav,one two,uno dos\n", "hyp": "a one two"}
    with pytest.raises(ComboError, match=r"(?s)ref\.csv.*ref_columns\.text"):
        score(*files, files)
    assert score(*files, ref_columns={"text": "alpha"}) == (2, 0)
    assert score(*files, ref_columns={"text": "beta"}) == (2, 2)


def test_each_side_has_its_own_tiers(score):
    files = {"both.eaf": eaf(("alpha", [(0, 1, "one two")]), ("beta", [(0, 1, "one too")]))}
    assert score("both.eaf", "both.eaf", files, ref_tiers="alpha", hyp_tiers="beta") == (2, 1)
    with pytest.raises(ComboError, match="hyp_tiers"):
        score("both.eaf", "both.eaf", ref_tiers="alpha", hyp_tiers="gamma")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("hyp.eaf", timed("")["eaf"][:300], r"hyp\.eaf.*truncated"),
        ("hyp.csv", "file_name,text\nc.wav,one\n", "reference lacks: c"),
        ("hyp.csv", "file_name,text\na.wav,one\na.wav,two\n", r"hyp\.csv:3.*repeated"),
        ("hyp.csv", "", r"hyp\.csv"),
        ("hyp.json", "{", r"hyp\.json"),
    ],
)
def test_a_faulty_file_is_refused_with_the_cause(score, name, text, message):
    with pytest.raises(ComboError, match=message):
        score("ref.csv", name, {"ref.csv": "file_name,text\na.wav,one\n", name: text})


@pytest.mark.parametrize("ref_format", ["stm", "corpus"])
def test_an_stm_loses_its_labels_and_ignored_segments_however_it_is_read(score, ref_format):
    lines = ["talk 1 Ana 0 1 <o,f0,female> one two", "talk 1 gap 1 2 IgnoreTimeSegmentInScoring"]
    files = {"talk.stm": "\n".join(lines), "hyp": "talk one too"}
    assert score(*files, files, ref_format=ref_format) == (2, 1)


def test_warnings_and_reports_name_the_settings_of_their_side(score, caplog):
    caplog.set_level("INFO", "combo")
    files = {"ref.srt": timed("four")["srt"], "ref.csv": "file_name,text\nref.wav,one\n"}
    score(*files, files, ref_tiers="alpha")
    assert "ref_tiers has no effect" in caplog.text
    assert "hyp_columns chooses others" in caplog.text
    assert "corpus." not in "".join(caplog.messages)
