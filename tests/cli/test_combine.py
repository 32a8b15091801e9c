"""``method=combine``, on members from runs with different lexicons and sample rates."""

import json
import re
import shlex
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

import combo
from combo.checkpoints.results_schema import Results
from combo.config.corpus import CorpusConfig
from combo.corpus.loading import load_corpus
from combo.experiment.leaks import require_unseen
from combo.report.advice import advise
from combo.scoring.hypotheses import format_ctm
from tests.checkpoints.test_results_schema import violations
from tests.small_corpus import copy_some
from tests.small_runs import BRIEFLY
from tests.tiny_pretrained import publish_ctc, publish_whisper

pytestmark = pytest.mark.slow

PAGE = Path(__file__).parents[2] / "docs" / "combining.md"


@pytest.fixture(scope="module")
def folder(demo_root, tmp_path_factory):
    """Holds a small corpus, a run with its lexicon, and a run on its letters at 8 kHz."""
    folder = tmp_path_factory.mktemp("combine")
    copy_some(demo_root, folder / "my_corpus")
    shutil.copytree(folder / "my_corpus", folder / "letters")
    (folder / "letters" / "lexicon.txt").unlink()
    train(folder, folder / "exp" / "sat", *BRIEFLY)
    narrow = ["corpus.sample_rate=8000", "corpus.units=words"]
    train(folder, folder / "exp" / "pretrained", *BRIEFLY, *narrow, root="letters")
    return folder


def train(folder, out, *settings, root="my_corpus"):
    words = ["corpus=folder", f"corpus.root={folder / root}", f"out={out}", *settings]
    return combo.train(words, progress=False)


def combine(folder, out, members, *settings, **named):
    listed = f"method.members=[{','.join(map(str, members))}]"
    return train(
        folder, out, "method=combine", listed, f"cache={folder / 'cache'}", *settings, **named
    )


def assert_gives_the_run_s_words(run, folder, name, device="cpu"):
    moved = shutil.move(run.out / "systems" / name, run.out / name)
    test = combo.load_corpus(folder / "my_corpus").test
    found = combo.evaluate(combo.load(moved, device), test).hypotheses
    assert format_ctm(found) == (run.out / "hypotheses" / name / "test.ctm").read_text()


def test_the_page_s_first_command_combines_two_runs_and_trains_nothing(folder, monkeypatch):
    monkeypatch.chdir(folder)
    line = re.search(r"^combo train (.*)", PAGE.read_text().replace("\\\n", ""), re.M)[1]
    run = combo.train(shlex.split(line), progress=False)
    results, dev = run.results, {name: own["dev"] for name, own in run.figures.items()}
    assert all("models.combination." in path for path in violations(results, Results))  # its vote's
    kinds = {name.rpartition("-")[2] for name in results["stages"]}
    assert kinds <= {"folders", "features", "sentences"}

    headline = results["methods"]["combine"]
    assert headline["result"] == run.best == "combination"
    members = [dev["member_mono"], dev["member_mono_2"]]
    assert dev[headline["baseline"]]["wer"] == min(own["wer"] for own in members)
    assert dev["combination"]["wer"] <= dev[headline["baseline"]]["wer"]
    assert dev["combination"]["cer"] <= dev[headline["baseline"]]["cer"]
    assert len(headline["differences"]["combination"]["test"]["gain_interval"]) == 2
    own = json.loads((folder / "exp" / "sat" / "results.json").read_text())["systems"]["mono"]
    assert run.figures["member_mono"]["test"]["errors"] == own["test"]["errors"]
    advice = advise(run.out, results)  # It says nothing of training that this run has not done.
    assert [limit.partition(":")[0] for limit in advice.limits] == ["A small dev set"]
    assert not advice.steps
    assert run.settings["method.members"].count(str(folder.resolve())) == 2

    names = {"audio": min((folder / "my_corpus" / "test").rglob("*.wav"))}
    exec(re.search(r"```python\n(.*?)```", PAGE.read_text(), re.S)[1], names)
    test = combo.load_corpus("my_corpus").test
    assert all(timing.words for timing in run.system.align(test).values())
    assert_gives_the_run_s_words(run, folder, "combination")


def test_a_ctc_model_and_whisper_join_from_their_folders(folder, tmp_path, device):
    letters = ["<pad>", "|", *"ABCDEFGHIJKLMNOPQRSTUVWXYZ"]
    publish_ctc("wav2vec2", tmp_path / "ctc", {"vocab_size": len(letters)})
    numbers = {letter: number for number, letter in enumerate(letters)}
    (tmp_path / "ctc" / "vocab.json").write_text(json.dumps(numbers))
    publish_whisper(tmp_path / "whisper")
    members = [folder / "exp" / "sat", tmp_path / "ctc", tmp_path / "whisper"]
    settings = [f"device={device}", "method.language=en", *BRIEFLY[4:]]
    run = combine(folder, tmp_path / "out", members, *settings)
    sweeps = run.results["sweeps"]
    assert len(sweeps["member_ctc"]["settings"]) == 2  # with and without words that it spells out
    assert "member_mono-dev-rescores" in run.results["stages"]
    assert combo.load(run.out / "systems" / "member_whisper").language == "en"
    shutil.rmtree(tmp_path / "ctc")
    assert run.results["models"]["union"]["members"] == ["member_mono", "member_ctc"]
    for name in ("member_ctc", "union", "combination"):
        assert_gives_the_run_s_words(run, folder, name, device)


def test_members_with_the_same_words_are_united_and_dev_decides(folder, tmp_path, device):
    other = train(folder, tmp_path / "plp", *BRIEFLY, "baseline_feature=plp")
    run = combine(folder, tmp_path / "out", [folder / "exp" / "sat", other.out], f"device={device}")
    members = run.results["models"]["union"]["members"]
    assert sorted(members) == ["member_mono", "member_mono_2"]
    assert run.results["methods"]["combine"]["baseline"] == members[0]

    dev = {name: own["dev"] for name, own in run.figures.items()}
    union, better = dev["union"], dev[members[0]]
    groups = [settings["members"] for settings in run.results["sweeps"]["combination"]["settings"]]
    is_better = union["errors"] < better["errors"] and union["cer"] <= better["cer"]
    assert members in groups and (["union"] in groups) == is_better
    assert dev["combination"]["errors"] <= (union if is_better else better)["errors"]
    for name in ("union", "combination"):
        assert_gives_the_run_s_words(run, folder, name, device)


def write_ctm(path, cuts, wrong):
    """Write the transcripts as a CTM, with an unsure error in the word at the index ``wrong``."""
    lines = []
    for cut in cuts:
        words = [f"{word.upper()}, 0.6" for word in cut.supervisions[0].text.split()]
        words[wrong] = f"wrong{wrong} 0.2"
        lines += [f"{cut.id} A {index / 10} 0.1 {word}\n" for index, word in enumerate(words)]
    path.parent.mkdir(exist_ok=True)
    path.write_text("".join(lines))
    return path


def test_files_in_any_layout_combine_and_leave_no_checkpoint(folder, tmp_path):
    corpus = combo.load_corpus(folder / "my_corpus")
    splits = {"dev": list(corpus.dev), "test": list(corpus.test)}
    pair = [write_ctm(tmp_path / f"été_{name}.ctm", cuts, 0) for name, cuts in splits.items()]
    for name, cuts in splits.items():
        write_ctm(tmp_path / "kaldi" / f"{name}.ctm", cuts, 2)
    both = write_ctm(tmp_path / "both.ctm", [*corpus.dev, *corpus.test], 2)
    run = combine(folder, tmp_path / "out", [f"{pair[0]}+{pair[1]}", tmp_path / "kaldi", both])
    rates = {name: own["test"]["wer"] for name, own in run.figures.items()}
    assert rates.pop("combination") == 0 < min(rates.values())
    assert list(rates) == ["member_été", "member_kaldi", "member_both"]
    assert len(run.results["models"]["combination"]["members"]) == 2
    assert run.system is None and not list(run.out.glob("systems/*/*"))
    with pytest.raises(combo.ComboError, match="has no words of test"):
        combine(folder, tmp_path / "out", [pair[0], both])


@pytest.mark.parametrize(
    ("moved", "message"),
    [
        ({"dev": "train", "train": "dev"}, "trained on 48 of the 48 utterances of dev"),
        ({"dev": "test", "test": "dev"}, "tuned on this corpus's test"),
    ],
)
def test_a_member_that_has_learnt_from_dev_or_test_is_refused(folder, tmp_path, moved, message):
    for split in ("train", "dev", "test"):
        shutil.copytree(folder / "my_corpus" / split, tmp_path / "other" / moved.get(split, split))
    members = [folder / "exp" / "sat", folder / "exp" / "pretrained"]
    with pytest.raises(combo.ComboError, match=message):
        combine(folder, tmp_path / "out", members, root=tmp_path / "other")


def test_a_run_s_corpus_is_found_from_elsewhere_and_its_loss_is_told(folder, tmp_path, caplog):
    run = Path(shutil.copytree(folder / "exp" / "sat", tmp_path / "run"))
    results = (run / "results.json").read_text()
    (run / "results.json").write_text(results.replace(str(folder / "my_corpus"), "../relative"))
    config = CorpusConfig(name="folder", root=str(folder / "letters"))
    corpus = load_corpus(config)
    seen = replace(corpus, test=corpus.train)
    with pytest.raises(combo.ComboError, match="48 utterances of test"):
        require_unseen("run", run / "systems" / "mono", seen, config)
    shutil.rmtree(run / "configs")
    require_unseen("run", run / "systems" / "mono", seen, config)
    assert "not known whether run has learnt from dev or test" in caplog.text


@pytest.mark.parametrize(
    ("members", "settings", "message"),
    [
        (["exp/sat"], [], "needs two or more"),
        (["exp/sat", "exp/sat/systems/mono"], [], "are one checkpoint"),
        (["exp/sat", "exp/absent"], [], "is not a checkpoint"),
        (["exp/sat", "exp/pretrained"], ["method.language=no"], "is for Whisper"),
        (["exp/sat", "exp/pretrained"], ["corpus.untranscribed=letters"], "trains nothing"),
    ],
)
def test_members_that_cannot_serve_are_refused(
    folder, tmp_path, monkeypatch, members, settings, message
):
    monkeypatch.chdir(folder)
    with pytest.raises(combo.ComboError, match=message):
        combine(folder, tmp_path, members, *settings)
