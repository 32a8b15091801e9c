"""A corpus with no lexicon and no speakers, whose training set lacks some of the words."""

import json
import shutil

import pytest

import combo
from combo.config.corpus import CorpusConfig
from combo.corpus.loading import load_split
from combo.language.subwords import JOINER

UNSEEN = {"cats", "pins", "coats", "fans", "maps"}


def flat_copy(demo_root, root, rewrite):
    for text in demo_root.rglob("*/*/*.txt"):
        split, words = text.parent.parent.name, text.read_text().split()
        if split != "train" or not UNSEEN.intersection(words):
            (root / split).mkdir(exist_ok=True)
            (root / split / text.name).write_text(rewrite(words), encoding="utf-8")
            shutil.copy(text.with_suffix(".wav"), root / split)
    return root


def results(out):
    return json.loads((out / "results.json").read_text())


def recognised(out, name):
    lines = (out / "hypotheses" / name / "test.hyp").read_text(encoding="utf-8").splitlines()
    return [word for line in lines for word in line.split()[1:]]


@pytest.fixture(scope="module")
def root(demo_root, tmp_path_factory):
    return flat_copy(demo_root, tmp_path_factory.mktemp("spelt"), " ".join)


@pytest.fixture(scope="module")
def train(train_quickly, root):
    return lambda out, *settings: train_quickly(out, "corpus=folder", *settings, root=root)


@pytest.fixture(scope="module")
def run(train, tmp_path_factory):
    out = tmp_path_factory.mktemp("open")
    train(out, "method.systems=[triphone,lda]")
    return out


def test_dev_chooses_the_units_and_unseen_words_are_recognised(run):
    recorded = results(run)
    sweep = recorded["sweeps"]["units"]
    assert sweep["settings"][0] == {"units": "whole words"}
    assert sweep["dev_wer"][sweep["chosen"]] == min(sweep["dev_wer"]) < sweep["dev_wer"][0]
    assert recorded["models"]["lda"]["units"] == sweep["settings"][sweep["chosen"]]["units"]
    assert len(UNSEEN.intersection(recognised(run, "lda"))) >= 2
    assert (
        recorded["systems"]["lda"]["test"]["cer"] < recorded["systems"]["lda"]["test"]["wer"] < 25
    )


def test_whole_words_can_be_asked_for(train, run, tmp_path):
    shutil.copytree(run / "cache", tmp_path / "cache")
    train(tmp_path, "method.systems=[lda]", "corpus.units=words", "tuning.rate=cer")
    assert not UNSEEN.intersection(recognised(tmp_path, "lda"))
    assert results(tmp_path)["models"]["lda"]["tuned_rate"] == "cer"


def test_a_run_s_folder_is_its_best_system_and_its_lattices_hold_words(
    combo_command, root, run, tmp_path
):
    dev = {name: splits["dev"]["wer"] for name, splits in results(run)["systems"].items()}
    best = min(reversed(dev), key=dev.get)
    corpus = ["corpus=folder", f"corpus.root={root}"]
    combo_command("eval", f"checkpoint={run}", *corpus, f"out={tmp_path}", "lattices=slf")
    assert list(results(tmp_path)["systems"]) == [best]
    assert (tmp_path / "test.ctm").read_text() == (
        run / "hypotheses" / best / "test.ctm"
    ).read_text()
    lattices = "".join(path.read_text() for path in (tmp_path / "test-lattices").iterdir())
    assert JOINER not in lattices
    assert all(f"W={word}" in lattices for word in recognised(run, best))


def test_the_methods_deal_in_whole_words(train, run, tmp_path):
    shutil.copytree(run / "cache", tmp_path / "cache")
    parts = ["method.parts=[lexicon,discriminative,fusion]", "method.mpe.iterations=1"]
    train(tmp_path, "method=best", "method.start=lda", "method.fusions=[consensus,rover]", *parts)
    union = ["method.unions=[continuous_ml+other]", f"+method.others.other={run}/systems/triphone"]
    train(tmp_path, "method=word_graph", "method.start=lda", "method.single_rescorers=[]", *union)
    recorded = results(tmp_path)["systems"]
    assert {"best_lexicon", "best_fusion", "union_continuous_ml+other"} <= set(recorded)
    for name, splits in recorded.items():
        assert splits["test"]["wer"] < 30
        assert UNSEEN.intersection(recognised(tmp_path, name))
        assert JOINER not in (tmp_path / "hypotheses" / name / "test.ctm").read_text()


@pytest.mark.slow
def test_a_model_of_letters_reaches_a_union_that_needs_no_cache(
    combo_command, train, root, run, tmp_path
):
    shutil.copytree(run / "cache", tmp_path / "cache")
    parts = ["method.parts=[letters,union]", "method.letters.width=64", "method.min_gain=-100000"]
    assert (
        "Pruned" in train(tmp_path, "method=best", "method.start=lda", *parts, "keep_gb=0").stderr
    )
    assert not list((tmp_path / "cache").glob("letters-*"))
    assert results(tmp_path)["systems"]["best_union"]["test"]["wer"] < 30
    union = tmp_path / "systems" / "best_union"
    assert all(
        member.letter_lm and member.vocabulary.subwords for member in combo.load(union).members
    )
    corpus = ["corpus=folder", f"corpus.root={root}"]
    combo_command("eval", f"checkpoint={union}", *corpus, f"out={tmp_path / 'eval'}")
    expected = (tmp_path / "hypotheses" / "best_union" / "test.ctm").read_text()
    assert (tmp_path / "eval" / "test.ctm").read_text() == expected


@pytest.mark.parametrize("lattice_free", [False, True])
def test_fine_tuning_takes_words_that_training_never_saw(root, run, device, lattice_free):
    system = combo.load(run, device)
    cuts = load_split(CorpusConfig("folder", str(root)), "dev", [])
    new = [cut for cut in cuts if UNSEEN.intersection(cut.supervisions[0].text.split())]
    (batch,) = system.batches(new[:3])
    loss = combo.MMILoss(system, lattice_free=lattice_free)
    loss(batch).backward()
    assert not loss.masked
    assert system.emissions.means.grad.isfinite().all() and system.emissions.means.grad.any()


def test_a_script_without_spaces_is_tuned_and_scored_by_its_characters(
    train_quickly, demo_root, tmp_path
):
    (root := tmp_path / "data").mkdir()
    flat_copy(demo_root, root, "".join)
    train_quickly(tmp_path, "corpus=folder", "method.systems=[triphone]", root=root)
    recorded = results(tmp_path)
    assert recorded["models"]["triphone"]["tuned_rate"] == "cer"
    assert recorded["systems"]["triphone"]["test"]["cer"] < 15
