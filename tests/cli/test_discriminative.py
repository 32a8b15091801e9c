import json
import shutil

import pytest

CRITERIA = ["mmi", "bmmi", "mpe", "fmmi_bmmi", "fmpe_mpe", "lf_mmi"]
BRIEFLY = [f"method.{name}.iterations=1" for name in ("mmi", "mpe", "offsets")]


def results(out):
    return json.loads((out / "results.json").read_text())


def test_every_system_is_trained_and_evaluates_alone(
    train_quickly, evaluates_alone, demo_copy, engine
):
    settings = [f"method.systems=[{','.join(CRITERIA)},mllr]", f"search.engine={engine.name}"]
    train_quickly(demo_copy, "method=discriminative", "method.start=sat", *BRIEFLY, *settings)
    recorded = results(demo_copy)
    dev = {name: recorded["systems"][name]["dev"]["errors"] for name in CRITERIA}
    headline = recorded["methods"]["discriminative"]
    assert (headline["baseline"], headline["result"]) == ("sat", min(dev, key=dev.get))
    for name in [*CRITERIA, "mllr"]:
        assert recorded["systems"][name]["test"]["wer"] < 15
    for choice in recorded["iterations"].values():
        assert choice["dev_wer"][choice["chosen"]] == min(choice["dev_wer"])

    for name in ("fmmi_bmmi", "mllr"):
        evaluates_alone(demo_copy, name, engine)


def test_vtln_and_mllr_alone_adapt_to_another_system_s_words(
    combo_command, train_quickly, demo_run, demo_root, tmp_path
):
    settings = ["method.systems=[mllr]", "method.mllr_start=mono", "features.vtln=true"]
    train_quickly(tmp_path, "method=discriminative", *settings)
    systems, out = tmp_path / "hypotheses", tmp_path / "eval"
    assert (systems / "mllr" / "test.ctm").read_text() != (
        systems / "mono" / "test.ctm"
    ).read_text()

    checkpoint = tmp_path / "systems" / "mllr"
    command = ["eval", f"checkpoint={checkpoint}", f"corpus.root={demo_root}", f"out={out}"]
    combo_command(*command)
    assert (out / "test.ctm").read_text() == (systems / "mllr" / "test.ctm").read_text()
    combo_command(*command, f"supervision={demo_run / 'hypotheses' / 'sat' / 'test.hyp'}")
    assert (out / "test.ctm").read_text() != (systems / "mllr" / "test.ctm").read_text()
    assert results(out)["systems"]["mllr"]["test"]["wer"] < 15
    done = combo_command(*command, f"supervision={systems / 'mono' / 'dev.hyp'}", fails=True)
    assert "lacks some utterances" in done.stderr


@pytest.fixture
def fine_tune(combo_command, demo_run, demo_root, tmp_path):
    """Fine-tunes on the voices of the demo's dev split, with no lexicon."""
    for source, name in {"dev": "train", "test": "test"}.items():
        shutil.copytree(demo_root / source, tmp_path / "new" / name)
    corpus = ["corpus=folder", f"corpus.root={tmp_path / 'new'}", f"out={tmp_path}"]
    return lambda *settings, **options: combo_command(
        "train", f"init={demo_run / 'systems' / 'sat'}", *corpus, *settings, **options
    )


def test_a_checkpoint_is_fine_tuned_on_a_new_corpus(fine_tune, tmp_path):
    fine_tune()
    fine_tune("method=discriminative", "method.systems=[bmmi]", *BRIEFLY)
    recorded = results(tmp_path)
    assert list(recorded["systems"]) == ["init", "map", "bmmi"]
    headline = recorded["methods"]["discriminative"]
    assert (headline["baseline"], headline["result"]) == ("map", "bmmi")
    assert recorded["systems"]["map"]["test"]["wer"] < 30
    before, after = (
        (tmp_path / "hypotheses" / name / "test.ctm").read_text() for name in ("init", "map")
    )
    assert before != after


def test_what_a_checkpoint_cannot_take_is_refused(fine_tune, tmp_path):
    assert "fixes" in fine_tune("tree.context=2", fails=True).stderr
    assert "method.lda" in fine_tune("method.lda.gaussians=50", fails=True).stderr
    (tmp_path / "new" / "lexicon.txt").write_text("ball b CLICK l\n")
    assert "CLICK" in fine_tune(fails=True).stderr
