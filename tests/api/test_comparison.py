"""``combo.compare`` and its verb, against the paired figures that a training run records."""

import json
import shutil
from dataclasses import asdict, fields, replace
from pathlib import Path
from statistics import mean, stdev

import pytest

import combo
from combo.api.training import RunRecord
from combo.experiment.results import hypothesis_errors, write_hypotheses
from combo.language.spelling import Spelling
from combo.report.pairing import errors_of_cuts, stored_errors
from combo.scoring.errors import ErrorCounts
from combo.scoring.hypotheses import Hypothesis, Word

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(scope="module")
def results(demo_run):
    return json.loads((demo_run / "results.json").read_text())


@pytest.fixture(scope="module")
def cuts(demo_root):
    return combo.load_corpus(demo_root).test


@pytest.fixture
def job(demo_run, results, tmp_path):
    """Return a function that writes a sweep's job, whose result is one of the demo's systems."""

    def write(name, system, seed=0, context=1):
        folder = tmp_path / "sweep" / name
        shutil.copytree(demo_run / "hypotheses", folder / "hypotheses")
        copy = json.loads(json.dumps(results))
        copy["methods"]["baseline"]["result"] = system
        (run,) = copy["runs"].values()
        run["config"] |= {"seed": seed, "out": str(folder)}
        run["config"]["tree"]["context"] = context
        (folder / "results.json").write_text(json.dumps(copy))
        return folder

    return write


def recorded(results, system, split="test"):
    return results["methods"]["baseline"]["differences"][system][split]


def figures_of(difference):
    return {key: value for key, value in asdict(difference).items() if key != "resampled"}


@pytest.mark.parametrize("split", ["dev", "test"])
def test_stored_systems_pair_as_the_run_paired_them(demo_run, results, split):
    comparison = combo.compare(demo_run / "systems/mono", str(demo_run), split=split)
    result = results["methods"]["baseline"]["result"]
    assert [row.system for row in comparison.runs] == ["mono", result]
    assert figures_of(comparison.difference) == recorded(results, result, split)
    assert "settings" not in repr(comparison) and not comparison.means


def test_evaluations_systems_and_folders_pair_alike(demo_run, results, cuts):
    mono = combo.evaluate(demo_run / "systems/mono", cuts)
    lda = combo.load(demo_run / "systems/lda")
    decoded = combo.compare({"old": mono, "new": lda}, cuts=iter(cuts))
    mixed = combo.compare([mono, demo_run / "systems/lda"])
    assert figures_of(decoded.difference) == recorded(results, "lda")
    assert mixed.difference == decoded.difference
    assert [row.name for row in decoded.rows] == ["old", "new"]
    assert (decoded.split, mixed.split) == (None, "test")


def test_a_run_from_python_stands_for_its_result_until_that_is_replaced(demo_run, results):
    unused = dict.fromkeys(member.name for member in fields(RunRecord))
    run = RunRecord(**unused | {"out": demo_run, "result": "lda", "figures": results["systems"]})
    comparison = combo.compare(demo_run / "systems/mono", run)
    assert figures_of(comparison.difference) == recorded(results, "lda")
    with pytest.raises(combo.ComboError, match="A later run"):
        combo.compare(replace(run, figures={"lda": results["systems"]["mono"]}))


def test_a_sweep_gives_the_mean_and_spread_over_seeds(job, results, tmp_path):
    systems = {(2, 0): "mono", (2, 1): "triphone", (10, 0): "lda", (10, 1): "sat", (10, 2): "mono"}
    for (context, seed), system in systems.items():
        job(f"seed-{seed}_context-{context}", system, seed, context)
    comparison = combo.compare(tmp_path / "sweep")
    assert [row.settings for row in comparison.runs] == [
        {"seed": seed, "tree.context": context} for context, seed in systems
    ]
    wers = [results["systems"][system]["test"]["wer"] for system in systems.values()]
    first, second = comparison.means
    assert (first.wer, first.wer_deviation) == (mean(wers[:2]), stdev(wers[:2]))
    assert (first.difference, second.settings, len(second.runs)) == (None, {"tree.context": 10}, 3)
    assert second.difference.wer == pytest.approx(mean(wers[2:]) - mean(wers[:2]), abs=1e-3)
    assert second.difference.interval[0] < second.difference.wer < second.difference.interval[1]
    assert f"{second.wer:.2f} ± {second.wer_deviation:.2f}" in repr(comparison)
    with pytest.raises(combo.ComboError, match="5 systems"):
        _ = comparison.difference


def test_the_means_of_equal_seeds_pair_as_single_runs_do(job, results):
    runs = [job(f"a{seed}", "mono", seed) for seed in range(2)]
    runs += [job(f"b{seed}", "lda", seed, context=2) for seed in range(3)]
    first, second = combo.compare(runs).means
    assert first.interval == results["systems"]["mono"]["test"]["interval"]
    assert second.difference.interval == recorded(results, "lda")["interval"]


def test_other_references_are_not_paired_or_averaged(demo_run, job, cuts):
    mono = combo.load(demo_run / "systems/mono")
    first, second = cuts.subset(first=2)
    words = first.supervisions[0].text.split()
    corrected = replace(first.supervisions[0], text=" ".join(["other", *words[1:]]))
    baseline = combo.evaluate(mono, [first, second])
    for others, reason in [
        ([second], "different utterances: 2 and 1, of which they share 1"),
        ([replace(first, supervisions=[corrected]), second], f"transcripts.*{first.recording_id}"),
    ]:
        comparison = combo.compare(baseline, combo.evaluate(mono, others))
        with pytest.raises(combo.ComboError, match=reason) as raised:
            _ = comparison.difference
        assert str(raised.value) in repr(comparison)

    seeds = [job("a", "mono", seed=0), job("b", "mono", seed=1)]
    stm = seeds[1] / "hypotheses/mono/test.stm"
    stm.write_text(stm.read_text().replace(" 0.000 ", " 0.001 ", 1))
    assert combo.compare(seeds).means == []


@pytest.mark.parametrize(
    ("content", "reason"), [(None, "are missing"), ("a b\n", "damaged"), ("", "been replaced")]
)
def test_hypotheses_that_do_not_give_the_figures_are_not_paired(job, content, reason):
    runs = [job("a", "mono"), job("b", "lda")]
    ctm = runs[1] / "hypotheses/lda/test.recordings.ctm"
    ctm.unlink()
    if content is not None:
        ctm.write_text(content)
    second = combo.compare(runs).runs[1]
    assert second.difference is None and reason in second.why_unpaired


def test_overlapping_speech_and_odd_words_are_read_back(small, tmp_path):
    (cut,) = small.split("test")
    texts = ["50% a/b [noise]", "", "(x) y", "(x) y"]
    cuts = [
        replace(
            cut,
            id=f"u {number}",
            start=0.25 * min(number, 2),
            duration=0.5,
            supervisions=[replace(cut.supervisions[0], text=text, speaker=None)],
        )
        for number, text in enumerate(texts)
    ]
    hypotheses = {cut.id: Hypothesis((Word("50%", 0, 0.1), Word("Y", 0.4, 0.5))) for cut in cuts}
    write_hypotheses(tmp_path, "test", cuts, hypotheses, Spelling())
    errors = hypothesis_errors(cuts, hypotheses, Spelling())
    stored = stored_errors(tmp_path, "test", sum(errors.words.values(), ErrorCounts()).as_dict())
    direct = errors_of_cuts(cuts, errors, Spelling())
    assert (stored.words, stored.characters) == (direct.words, direct.characters)
    assert len(stored.words) == 4


def test_results_of_format_1_open():
    comparison = combo.compare(DATA / "results-1", DATA / "results-1-shared")
    assert [(row.system, row.cer is None) for row in comparison.runs] == [
        ("best_mllr", True),
        ("mono", False),
        ("mono-2", False),
    ]
    assert comparison.runs[1].settings["method"] == "baseline"
    assert comparison.runs[1].wer == pytest.approx(100 * 37 / 365)
    assert "hypotheses are missing" in repr(comparison)


def test_wrong_arguments_say_what_is_wanted(demo_run, cuts, tmp_path):
    bare = shutil.copytree(demo_run / "systems/mono", tmp_path / "bare")
    (tmp_path / "broken").mkdir()
    (tmp_path / "broken/results.json").write_text('{"format": 1, "systems": {"a": {"test": 1}}}')
    for runs, options, message in [
        ([], {}, "Give the evaluations"),
        ([demo_run, cuts], {}, "CutSet cannot be compared.*cuts="),
        ([bare], {}, "checkpoint with no results.*corpus=NAME"),
        ([combo.load(bare)], {}, "system 1 has no results yet"),
        ([tmp_path / "nothing"], {}, "is not a folder"),
        ([demo_run / "cache"], {}, "holds no results"),
        ([tmp_path / "broken"], {}, "damaged"),
        ([demo_run], {"split": "other"}, "Set split to dev or test"),
        ([demo_run], {"device": "cpu"}, "need cuts"),
        ([DATA / "results-1"], {"cuts": cuts}, "no checkpoint to decode with"),
    ]:
        with pytest.raises(combo.ComboError, match=message):
            combo.compare(runs, **options)


def test_the_verb_pairs_an_evaluation_and_decodes_a_bare_checkpoint(
    combo_command, demo_run, demo_root, results, tmp_path
):
    bare = shutil.copytree(demo_run / "systems/lda", tmp_path / "мой lda")
    mono, corpus = demo_run / "systems/mono", ["corpus=demo", f"corpus.root={demo_root}"]
    combo_command("eval", f"checkpoint={bare}", *corpus, f"out={tmp_path / 'eval'}")
    low, high = recorded(results, "lda")["interval"]
    table = combo_command("compare", f"runs=[{mono},{tmp_path / 'eval'}]").stdout
    assert "мой lda" in table and f"{low:+.2f} to {high:+.2f}" in table
    decoded = combo_command("compare", f"runs=[{mono},{bare}]", *corpus, "format=json").stdout
    first, second = json.loads(decoded)["runs"]
    assert "difference" not in first and second["difference"]["interval"] == [low, high]
    assert second["wer"] == results["systems"]["lda"]["test"]["wer"]
    refused = combo_command("compare", f"runs=[{mono}]", "device=cpu", fails=True)
    assert "device needs corpus=NAME" in refused.stderr
