import json
import re
import shutil

import pytest
import torch
import yaml

SYSTEMS = ["mono", "triphone", "lda", "sat"]


def results(out):
    return json.loads((out / "results.json").read_text())


def test_the_baseline_leaves_four_systems_labelled_as_synthetic(demo_run, demo_root):
    recorded = results(demo_run)
    assert list(recorded["systems"]) == SYSTEMS
    ids = sorted(path.stem for path in (demo_root / "test").rglob("*.wav"))
    for name in SYSTEMS:
        folder, figures = demo_run / "hypotheses" / name, recorded["systems"][name]["test"]
        lines = [line.split() for line in (folder / "test.hyp").read_text().splitlines()]
        assert sorted(line[0] for line in lines) == ids
        ctm = [line.split()[4] for line in (folder / "test.ctm").read_text().splitlines()]
        assert ctm == [word for line in lines for word in line[1:]]
        assert figures["wer"] == pytest.approx(100 * figures["errors"] / figures["words"], abs=0.01)
        assert recorded["models"][name]["synthetic_speech"]
    assert recorded["systems"]["sat"]["test"]["wer"] < 15


def test_a_moved_checkpoint_evaluates_alone_to_the_same_words(
    combo_command, demo_run, demo_root, tmp_path
):
    checkpoint = shutil.copytree(demo_run / "systems" / "sat", tmp_path / "modèle (a=1), 'x'")
    shutil.copytree(demo_root / "test", tmp_path / "data" / "test")
    corpus, out = ["corpus=folder", f"corpus.root={tmp_path / 'data'}"], tmp_path / "out"
    combo_command("eval", f"checkpoint={checkpoint}", *corpus, f"out={out}")
    for name in ("test.hyp", "test.ctm"):
        assert (out / name).read_text() == (demo_run / "hypotheses" / "sat" / name).read_text()
    figures = results(out)["systems"][checkpoint.name]["test"]
    assert figures["errors"] == results(demo_run)["systems"]["sat"]["test"]["errors"]

    texts = (demo_root / "test").rglob("*.txt")
    (tmp_path / "ref").write_text("".join(f"{path.stem} {path.read_text()}" for path in texts))
    files = [f"ref={tmp_path / 'ref'}", f"hyp={out / 'test.hyp'}"]
    scored = json.loads(combo_command("score", *files, "format=json").stdout)
    keys = ("wer", "cer", "errors", "words", "sub", "del", "ins")
    assert scored == {key: figures[key] for key in keys}


def test_transcribe_prints_the_same_words_in_each_format(
    combo_command, demo_run, demo_root, tmp_path
):
    for stem, audio in zip("aя", sorted((demo_root / "test").rglob("*.wav")), strict=False):
        shutil.copy(audio, tmp_path / f"{stem}.wav")
    command = ["transcribe", f"checkpoint={demo_run / 'systems' / 'lda'}", f"audio={tmp_path}"]
    text = combo_command(*command, PYTHONIOENCODING="ascii").stdout.splitlines()
    document = json.loads(combo_command(*command, "format=json", "nbest=3").stdout)
    ctm = combo_command(*command, "format=ctm").stdout.splitlines()
    assert text == [f"{stem} {document[stem]['text']}" for stem in "aя"]
    assert [line.split()[4] for line in ctm] == [word for line in text for word in line.split()[1:]]


def test_a_rescoring_lm_changes_the_words_and_travels_with_the_checkpoint(
    combo_command, train_quickly, demo_copy, demo_root, tmp_path
):
    folder, lm = demo_copy / "hypotheses" / "mono", tmp_path / "one word.arpa"
    before = (folder / "test.hyp").read_text()
    word = before.split()[1]
    lm.write_text(f"\\data\\\nngram 1=3\n\\1-grams:\n-99 <s>\n-1 </s>\n-1 {word}\n\\end\\\n")
    train_quickly(demo_copy, "method.systems=[mono]", f"rescore_lm={lm}")
    assert (folder / "test.hyp").read_text() != before
    checkpoint = f"checkpoint={demo_copy / 'systems' / 'mono'}"
    combo_command("eval", checkpoint, f"corpus.root={demo_root}", f"out={tmp_path}")
    assert (tmp_path / "test.hyp").read_text() == (folder / "test.hyp").read_text()


def test_the_other_modelling_choices_train_a_working_system(train_quickly, tmp_path, engine):
    choices = ["topology=six_state", "tree.context=2", "training.algorithm=baum_welch"]
    choices += ["features.normalise_variance=true", f"search.engine={engine.name}"]
    printed = train_quickly(tmp_path, "method.systems=[sat]", *choices).stdout
    assert results(tmp_path)["systems"]["sat"]["test"]["wer"] < 15
    assert "synthetic" in printed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train out=x corpus=folder corpus.root=missing-folder", "missing-folder"),
        ("train out=x corpus=folder", "corpus.root"),
        ("train out=x method.lda.gausians=5", "gausians"),
        ("train out=x +sed=5", "sed is not a setting"),
        ("train out=x method=basline", "basline"),
        ("train out=x seed=many", "many"),
        ("train out=x tree.context=3", "tree.context"),
        ("train out=x search.engine=fast", "search.engine=fast"),
        ("train out=x device=cuda:99", "no such GPU"),
        ("train out=x method._target_=no.such", "no.such"),
        ("train out=x +method.arguments.size=1", "size"),
        ("train out=x method=best method.parts=[mllr] method.growth=2", "lacks bagging"),
        ("train out=x method.map.iterations=1", "without init"),
        ("train", "out=... must be given"),
        ("eval out=x checkpoint=missing-system", "missing-system"),
        ("eval out=x checkpoint=y split=../z", "not a path"),
        ("score ref=missing.txt hyp=missing.txt", "missing.txt"),
        ("transcribe checkpoint=x audio=y format=xml", "format=xml"),
        ("trian", "not a verb"),
    ],
)
def test_a_mistake_gets_a_short_message(combo_command, arguments, message):
    done = combo_command(*arguments.split(), fails=True)
    assert message in done.stderr
    assert len(done.stderr.splitlines()) < 25
    assert not done.stdout


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_cuda_without_a_gpu_is_one_line(combo_command):
    (line,) = combo_command("train", "out=x", "device=cuda", fails=True).stderr.splitlines()
    assert "device=cpu" in line


def dotted_keys(config, prefix=""):
    for key, value in config.items():
        if isinstance(value, dict) and value:
            yield from dotted_keys(value, f"{prefix}{key}.")
        else:
            yield prefix + key


@pytest.mark.parametrize("verb", ["train", "align", "check", "report"])
def test_every_verb_shows_its_help_and_its_config(combo_command, verb):
    assert verb in combo_command("--help").stdout
    page = combo_command(verb, "--help").stdout
    keys = list(dotted_keys(yaml.safe_load(combo_command(verb, "--cfg", "job").stdout)))
    assert keys and set(keys) <= set(re.findall(r"^  ([\w.]+)", page, re.MULTILINE))


def test_a_sweep_runs_each_job_and_keeps_stdout_for_results(combo_command, tmp_path):
    for name, text in {"ref": "u a b", "good": "u a b", "bad": "u a"}.items():
        (tmp_path / name).write_text(text)
    files = [f"ref={tmp_path / 'ref'}", f"hyp={tmp_path / 'good'},{tmp_path / 'bad'}"]
    lines = combo_command("score", "--multirun", *files, "format=json").stdout.splitlines()
    assert [json.loads(line)["wer"] for line in lines] == [0, 50]
