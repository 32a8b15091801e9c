import json
import logging
import random
import re
import shutil
import subprocess

import pytest

from combo.cli import score as verb
from combo.common import errors
from combo.common.errors import ComboError
from combo.config.verbs import ScoreConfig

needs_sclite = pytest.mark.skipif(not shutil.which("sctk"), reason="NIST's sctk is not installed")


@pytest.fixture
def score(tmp_path, capsys, caplog):
    """Scores two texts, in files whose names do not tell their formats."""
    caplog.set_level(logging.INFO)

    def run(ref, hyp, names=("ref", "hyp"), format="json", **settings):
        for name, text in zip(names, (ref, hyp), strict=True):
            (tmp_path / name).write_text(text, encoding="utf-8")
        verb.run(ScoreConfig(*(str(tmp_path / name) for name in names), format, **settings))
        output = capsys.readouterr().out
        return json.loads(output) if format == "json" else output

    return run


def counts(result):
    return [result[key] for key in ("words", "sub", "del", "ins")]


def sclite(folder, ref_format, hyp_format):
    command = f"sctk sclite -r ref {ref_format} -h hyp {hyp_format} -D -o pra stdout"
    command += " -i spu_id" * (hyp_format == "trn")
    output = subprocess.check_output(command.split(), cwd=folder, text=True, timeout=60)
    rows = re.findall(r"Scores: \(#C #S #D #I\) (\d+) (\d+) (\d+) (\d+)", output)
    right, wrong, lost, added = (sum(map(int, column)) for column in zip(*rows, strict=True))
    return [right + wrong + lost, wrong, lost, added]


def marked_text(chance, longest=8, depth=2):
    def part():
        kind = chance.random()
        if kind < 0.2 and depth:
            choices = [
                marked_text(chance, 2, depth - 1) or "@" for _ in range(chance.randint(2, 3))
            ]
            return "{ " + " / ".join(choices) + " }"
        return ("({})" if kind > 0.85 else "{}").format(chance.choice("abcd"))

    return " ".join(part() for _ in range(chance.randint(0, longest)))


def random_ctm(chance, tracks, seconds):
    lines = []
    for track in tracks:
        for start in sorted(chance.sample(range(4 * seconds), seconds)):
            one, other = (f"{track} {start / 4} 0.25 {word}" for word in chance.sample("abcd", 2))
            tags = [f"{track} * * <ALT{tag}>" for tag in ("_BEGIN", "", "_END")]
            lines += [one] if chance.random() < 0.85 else [tags[0], one, tags[1], other, tags[2]]
    return "\n".join(lines) + "\n"


@needs_sclite
def test_alternations_and_optional_words_of_both_sides_count_as_in_sclite(score, tmp_path):
    chance = random.Random(0)
    texts = ["".join(f"{marked_text(chance)} (s_{n})\n" for n in range(1500)) for _ in "rh"]
    assert counts(score(*texts)) == sclite(tmp_path, "trn", "trn")


@needs_sclite
def test_a_ctm_is_cut_at_the_segments_of_an_stm_as_in_sclite(score, tmp_path):
    chance, tracks, lines = random.Random(1), ["one A", "one B", "two A"], [";; a comment"]
    for track in tracks:
        for start in range(3, 290, 5):  # with gaps and overlaps
            text = (
                marked_text(chance) if chance.random() < 0.9 else "IGNORE_TIME_SEGMENT_IN_SCORING"
            )
            labels, end = chance.choice(["", "<o,f0,male>"]), start + chance.randint(16, 60) / 8
            lines.append(f"{track} anna {start}.0 {end} {labels} {text}")
    result = score("\n".join(lines) + "\n", random_ctm(chance, tracks, 300))
    assert counts(result) == sclite(tmp_path, "stm", "ctm")


@needs_sclite
def test_a_reference_ctm_counts_as_in_sclite(score, tmp_path):
    chance, tracks = random.Random(2), [f"r{n:02} {side}" for n in range(50) for side in "AB"]
    result = score(random_ctm(chance, tracks, 10), random_ctm(chance, tracks, 10))
    assert counts(result) == sclite(tmp_path, "ctm", "ctm")


@needs_sclite
@pytest.mark.parametrize("said", ["(c-)", "(-c)", "c-", "(c)", r"b\;c", r"b\;c;tag", r"(b\;c)"])
def test_fragments_and_escaped_semicolons_count_as_in_sclite(score, tmp_path, said):
    for recognised in ["c", "cat", "c-", "-c", "(c-)", "", "b", "b c", r"b\;c", "b;c"]:
        result = score(f"a {said} d (s_1)\n", f"a {recognised} d (s_1)\n")
        assert counts(result) == sclite(tmp_path, "trn", "trn"), recognised


def test_a_fragment_is_the_same_word_in_a_file_of_another_format(score):
    assert score("a c- d (u1)", "u1 a c- d")["errors"] == 0
    assert score("a c-- d (u1)", "u1 a c d")["errors"] == 0
    assert score("u1 a c- d", "u1 a c d")["errors"] == 0


STM = "r1 1 S1 0.0 2.0 <o,f0,female> One, two.\n"
CTM = "r1 A 0.7 0.5 two\nr1 A 0.1 0.5 one\n"


@pytest.mark.parametrize("ref", [STM, CTM, "one two (r1)", "<s> ONE TWO </s> (r1)", "r1 one two"])
@pytest.mark.parametrize("hyp", [STM, CTM, "one two (r1 -4012)", "r1 one two"])
def test_any_format_is_scored_against_any_other(score, ref, hyp):
    assert counts(score(ref, hyp)) == [2, 0, 0, 0]


def test_free_text_is_scored_against_a_whole_stm(score):
    assert counts(score(STM + "r1 1 S1 2.0 3.0 three", "one\ntwo\nnine")) == [3, 1, 0, 0]


def test_punctuation_and_notes_are_no_errors_and_are_counted(score, caplog):
    result = score("u1 Good morning, {deep breath} friend.", "u1 good morning friend")
    assert (result["wer"], result["cer"], result["words"]) == (0, 0, 3)
    assert ", 1 time (morning, → morning)" in caplog.text and "{deep breath} 1 time" in caplog.text


def test_only_sclite_s_formats_have_optional_words_and_they_keep_notes(score):
    assert counts(score("u1 a (b)", "u1 a")) == [2, 0, 1, 0]
    assert counts(score("a (b) {deep breath} and/or {x/y} (u1)", "u1 a and/or y")) == [4, 0, 0, 0]
    assert counts(score("a (um) (u1)", "u1 a", noise="(*)")) == [1, 0, 0, 0]


@pytest.mark.parametrize(
    ("ref", "hyp", "settings", "without", "with_it"),
    [
        ("so:", "so", {"letters": ":"}, 0, 1),
        ("Sana", "sana", {"case": "keep"}, 0, 1),
        ("SIR", "sır", {"language": "tr"}, 1, 0),
        ("a xxx (not clear)", "a", {"noise": ["xxx", "(not *)"]}, 3, 0),
    ],
)
def test_the_spelling_settings_apply(score, ref, hyp, settings, without, with_it):
    texts = f"u1 {ref}", f"u1 {hyp}"
    assert [score(*texts)["errors"], score(*texts, **settings)["errors"]] == [without, with_it]


def test_an_apostrophe_of_the_recogniser_s_words_counts_and_quotation_marks_do_not(score):
    assert score("u1 'Cause, cause", "u1 'cause 'cause")["errors"] == 1
    assert score("u1 he said no more", "u1 he said 'no more'")["errors"] == 0


def test_the_character_error_rate_counts_spaces(score, caplog):
    assert score("u1 ab cd", "u1 abcd", format="text").splitlines() == [
        "WER 100.00% (2 errors in 2 words: 1 sub, 1 del, 0 ins)",
        "CER 20.00% (1 errors in 5 characters: 0 sub, 1 del, 0 ins)",
    ]
    assert "no spaces" not in caplog.text


def test_spaces_in_an_unspaced_script_are_no_character_errors(score):
    texts = "u1 小猫在河边喝水", "u1 小猫 在 河边 喝水"
    assert score(*texts)["cer"] == score(*texts[::-1])["cer"] == 0


def test_text_without_spaces_gets_a_hint_to_use_the_character_error_rate(score, caplog):
    assert score("u1 他 今天 喝 茶", "u1 他 明天 喝 茶")["wer"] == 25
    assert "no spaces" not in caplog.text
    assert score("u1 他今天喝茶", "u1 他明天喝茶")["cer"] == 20
    assert "no spaces" in caplog.text


@pytest.mark.parametrize(
    ("ref", "hyp", "expected"),
    [
        ("one two three\nfour five", "one two nine\nfour five", [5, 1, 0, 0]),
        ("The cat\nThe dog", "the cat\na dog", [4, 1, 0, 0]),
        ("the cat\nthe dog\nthe end", "the cat\n\nthe end", [6, 0, 2, 0]),
        ("他今天喝茶", "他明天喝茶", [1, 1, 0, 0]),
    ],
)
def test_files_without_ids_are_compared_line_by_line(score, caplog, ref, hyp, expected):
    assert counts(score(ref, hyp)) == expected
    assert "no ids" in caplog.text


def test_ids_that_could_be_words_are_warned_of_unless_the_format_is_given(score, caplog):
    texts = "story one two\ntale three", "story one two\ntale three"
    assert score(*texts, ref_format="text", hyp_format="text")["words"] == 3
    assert score(*texts, ref_format="lines", hyp_format="lines")["words"] == 5
    assert not caplog.text
    assert score(*texts)["words"] == 3
    assert "such as story, are read as ids" in caplog.text


@pytest.mark.parametrize(
    ("ref", "hyp", "message"),
    [
        ("the cat\nthe dog", "the cat", "2 lines of text .* has 1.*id"),
        ("u1 a\nu1 b", "u1 a", r"ref:2: the id u1 is repeated from .*ref:1"),
        ("", "u1 a", "ref: the reference is empty"),
        ("u1 a", "u2 a", "reference lacks: u2"),
        ("a (u1)\nb (u2)\nc", "a (u1)", r"ref:3: expected <words> \(<id>\)"),
        ("{ a / b (u1)", "a (u1)", "ref:1: { opens"),
        ("a (u1)", "a } (u1)", "hyp:1: } closes"),
        (STM * 2 + "r1 1 S1 3,0 4,0 a", CTM, "ref:3: the start must be a number"),
        (STM + "r1 1 S1 3.0 2.0 a", CTM, "ref:2: the segment ends at 2.0"),
        (STM, CTM.replace("r1", "r2"), "reference lacks: r2"),
        ("r1 one", CTM + "r1 B 0.0 1.0 a", "several channels"),
    ],
)
def test_broken_files_are_refused_by_place_and_cause(score, ref, hyp, message):
    with pytest.raises(ComboError, match=message):
        score(ref, hyp)


def test_an_alignment_too_large_for_memory_is_refused(score, monkeypatch):
    monkeypatch.setattr(errors, "ALTERNATION_PAIRS", 3)
    with pytest.raises(ComboError, match="ref:1: over the limit"):
        score("a (b) (u1)", "a b (u1)")


def test_too_many_words_under_one_id_are_refused(score, monkeypatch):
    monkeypatch.setattr(errors, "UTTERANCE_WORDS", 3)
    assert score("u1 a b c\nu2 d", "u1 a b c\nu2 d")["wer"] == 0
    with pytest.raises(ComboError, match="hyp:1: over the limit of 3 words"):
        score("u1 a b c", "u1 a b c d")


def test_a_checkpoint_brings_its_rule(score, demo_run):
    with pytest.raises(ComboError, match="case=keep differs"):
        score("u1 a", "u1 a", checkpoint=str(demo_run), case="keep")
    assert score("u1 Yes, xxx", "u1 yes", checkpoint=str(demo_run), noise="xxx")["wer"] == 0


def test_a_baseline_gives_the_paired_gain_over_the_speakers_of_any_list(score, tmp_path):
    def lines(form, words):
        return "".join(form.format(n=n, s=n // 2, words=words(n)) + "\n" for n in range(12))

    said = lines("u{n} {words}", lambda _: "a b c d")
    better = lines("u{n} {words}", lambda n: "a b c x" if n < 6 else "a b c d")
    (tmp_path / "old").write_text(
        lines("u{n} {words}", lambda n: "a b x x" if n < 6 else "a b c d")
    )
    baseline = str(tmp_path / "old")
    alone = score(said, better, ("text", "hyp"), baseline=baseline)
    (tmp_path / "utt2spk").write_text(lines("u{n} s{s}", str))
    beside = score(said, better, ("text", "hyp"), baseline=baseline)
    assert (alone["resampled"], beside["resampled"]) == ("utterances", "speakers")
    assert beside["interval"][1] > alone["interval"][1] > beside["wer"] == 12.5
    assert (beside["difference"]["wer"], beside["difference"]["gain"]) == (-12.5, 50)
    assert score(said, better, baseline=baseline, utt2spk=str(tmp_path / "utt2spk")) == beside
    timed = lines("u{n} 1 s{s} 0.0 1.0 {words}", lambda _: "a b c d")
    assert score(timed, better, baseline=baseline) == beside
    text = score(timed, better, format="text", baseline=baseline)
    assert "over 6 speakers" in text and "-12.50 points" in text and "gain of +50.0%" in text
    with pytest.raises(ComboError, match=r"utt2spk.* u12"):
        score(said + "u12 a", better, ("text", "hyp"), interval=True)


def test_a_baseline_may_read_other_alternations_and_fill_other_blank_lines(score, tmp_path):
    (tmp_path / "old").write_text("x b c (u1)\nd (u2)")
    figures = score(
        "a { b c / e } (u1)\nd (u2)", "a e (u1)\nd (u2)", baseline=str(tmp_path / "old")
    )
    assert figures["difference"]["gain"] == 100
    (tmp_path / "old").write_text("a b\nx\nc d")
    settings = {"ref_format": "lines", "hyp_format": "lines", "baseline": str(tmp_path / "old")}
    assert score("a b\n\nc d", "a b\n\nc d", **settings)["difference"]["wer"] == -25
