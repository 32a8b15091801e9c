"""``combo.evaluate`` against the figures of a training run, which reaches them by other code."""

import json
from dataclasses import replace

import pytest

import combo
from combo.scoring.errors import ErrorCounts

TIMES = ("cpu_seconds", "wall_seconds")


@pytest.fixture(scope="module")
def cuts(demo_root):
    return combo.load_corpus(demo_root).test


@pytest.fixture(scope="module")
def mono(demo_run):
    return combo.load(demo_run / "systems/mono", "cpu")


def test_the_figures_are_those_of_the_run(demo_run, cuts):
    evaluation = combo.evaluate(demo_run / "systems/mono", cuts)
    expected = json.loads((demo_run / "results.json").read_text())["systems"]["mono"]["test"]
    assert dict(evaluation.figures) | {key: expected[key] for key in TIMES} == expected
    assert (evaluation.wer, evaluation.cer) == (expected["wer"], expected["cer"])
    assert evaluation.word_counts.errors == expected["errors"] > 0
    assert evaluation.cer_interval.low < evaluation.cer < evaluation.cer_interval.high
    assert len(evaluation.by_speaker) == 3
    assert sum(evaluation.by_speaker.values(), ErrorCounts()) == evaluation.word_counts
    lines = [f"{name} {hypothesis.text}" for name, hypothesis in evaluation.hypotheses.items()]
    assert lines == (demo_run / "hypotheses/mono/test.hyp").read_text().splitlines()
    assert f"WER {expected['wer']:.2f}%" in repr(evaluation)


def test_anyones_cuts_are_spelt_and_left_unchanged(mono, cuts):
    (plain,) = cuts.subset(first=1)
    (supervision,) = plain.supervisions
    first, rest = supervision.text.split(maxsplit=1)
    later = replace(supervision, start=0.5, text=f"{rest.title()}.")
    written = replace(plain, supervisions=[later, replace(supervision, text=f"“{first}”")])
    evaluation = combo.evaluate(mono, iter([written]))
    assert evaluation.references == {plain.id: supervision.text}
    assert written.supervisions[0].text == f"{rest.title()}."


def test_cuts_that_lhotse_has_joined_are_scored(mono, cuts):
    first, second = cuts.subset(first=2)
    joined = first.append(second)
    evaluation = combo.evaluate(mono, [joined])
    said = " ".join(cut.supervisions[0].text for cut in (first, second))
    assert evaluation.references == {joined.id: said} and evaluation.wer < 50


def test_an_lm_rescores_for_one_call_only(mono, cuts, tmp_path):
    few = cuts.subset(first=2)
    word = few[0].supervisions[0].text.split()[0]
    entries = [f"{0 if other == word else -90} {other}" for other in mono.vocabulary.whole_words]
    entries += ["-99 <s>", "0 </s>"]
    arpa = tmp_path / "lm.arpa"
    arpa.write_text("\n".join(["\\data\\", f"ngram 1={len(entries)}", "\\1-grams:", *entries]))
    arpa.write_text(arpa.read_text() + "\n\\end\\\n")
    rescored = combo.evaluate(mono, few, rescore_lm=arpa, keep_lattices=True)
    assert mono.rescoring_lm is None and list(rescored.lattices) == list(few.ids)
    assert rescored.hypotheses != combo.evaluate(mono, few).hypotheses


def test_wrong_arguments_say_what_is_wanted(mono, cuts):
    cut = cuts[0]
    for system, wrong, message in [
        (cuts, cuts, "system must be"),
        (mono, "my_corpus", "load_corpus.*is a str"),
        (mono, cut, "is a MonoCut"),
        (mono, [], "no cuts"),
        (mono, ["a.wav"], "holds a str"),
        (mono, [cut, cut], "same id"),
        (mono, [replace(cut, supervisions=[])], "no transcript"),
    ]:
        with pytest.raises(combo.ComboError, match=message):
            combo.evaluate(system, wrong)
