"""The advice says what a figure means, and recommends only what can be used."""

import json
import shutil

import pytest

from combo.experiment.results import read_results
from combo.report.advice import advise
from combo.report.page import write_report
from tests.checkpoints.test_formats import SAMPLES


def facts_of(results):
    (facts,) = results["corpora"].values()
    return facts


def test_the_demo_s_perfect_transcripts_all_fit_and_its_splits_share_nothing(demo_run):
    results = read_results(demo_run)
    facts, advice = facts_of(results), advise(demo_run, results)
    assert (facts["unaligned"], facts["poor_fits"], facts["mixed_folders"]) == (0, 0, 0)
    assert not advice.meaning and "Bad transcripts" not in advice.text()


@pytest.mark.parametrize(
    ("shared", "others", "expected"),
    [
        ({"audio": 7}, {}, "Shared audio: 7 of test's"),
        ({"audio_left_out": 7}, {}, "Copied audio: 7 of test's"),
        ({"sentences": 7, "words_of_sentences": 200}, {}, "New sentences will have more errors"),
        ({"sentences": 7}, {"few_phrases": 10}, "for those phrases alone"),
        ({"speakers": 7}, {}, "Shared speakers: 7 of test's"),
        ({"speakers": None}, {}, "may have the voices of training"),
        ({}, {"mixed_folders": 1}, "may have the voices of training"),
    ],
)
def test_what_is_shared_is_in_the_advice_and_the_report(demo_copy, shared, others, expected):
    results = read_results(demo_copy)
    facts_of(results).update(others)
    facts_of(results)["shared"]["test"].update(shared)
    (demo_copy / "results.json").write_text(json.dumps(results))
    write_report(demo_copy)
    assert expected in advise(demo_copy, results).text()
    assert expected in (demo_copy / "report.html").read_text().replace("&#39;", "'")


def test_a_system_that_gets_nothing_right_is_not_recommended(demo_copy):
    results = read_results(demo_copy)
    for splits in results["systems"].values():
        splits["test"]["wer"] = 100.0
    text = advise(demo_copy, results).text()
    assert text.startswith("No system is fit for use") and "combo transcribe" not in text


def test_wrong_transcripts_are_found_a_rare_letter_is_learnt_and_no_id_passes_for_a_speaker(
    train_quickly, demo_root, tmp_path
):
    root = tmp_path / "flat"
    for split in ("train", "dev", "test"):
        (root / split).mkdir(parents=True)
        for path in (demo_root / split).glob("*/*"):
            shutil.copy(path, root / split)
    paths = sorted((root / "train").glob("*.txt"), key=lambda path: path.stat().st_size)
    wrong = paths[100:280:30]
    for path in wrong:
        path.write_text("fifty gold goats hide nothing\n")
    rare = [path for path in paths if " the " in path.read_text() and path not in wrong]
    for path in [rare[0], *rare[-8:]]:
        path.write_text(path.read_text().replace(" the ", " thé ", 1))
    settings = ["corpus=folder", "method.systems=[sat]", "corpus.units=words"]
    train_quickly(tmp_path / "out", *settings, root=root)

    facts = facts_of(read_results(tmp_path / "out"))
    listed = (tmp_path / "out" / "worst-fits.txt").read_text().splitlines()[1 : len(wrong) + 1]
    assert facts["unaligned"] + facts["poor_fits"] in (len(wrong) - 1, len(wrong))
    assert all("fifty gold goats" in line for line in listed)
    assert "Errors by" not in (tmp_path / "out" / "report.html").read_text()


def test_stored_results_with_shared_audio_and_an_evaluation_still_give_their_page(tmp_path):
    out = shutil.copytree(SAMPLES / "results-1-shared", tmp_path / "out")
    shutil.copytree(SAMPLES / "format-1" / "single", out / "systems" / "mono")
    assert "mono-2" in write_report(out)
    assert "Copied audio: 1 of test" in (out / "report.html").read_text()
