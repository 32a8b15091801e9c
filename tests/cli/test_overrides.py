import argparse
import sys
from types import SimpleNamespace

import pytest

from combo.cli import main

HARD = ["été", "2019_03", "1e3", "no", "true", "a,b [1] (2) {3}", 'it\'s "so"', "'", "a=b:c"]
HARD += ["${HOME}/${x", "C:\\dir\\", " ភាសា ", "'a' and 'b'"]


@pytest.fixture
def configs(monkeypatch, tmp_path):
    """The config of each job that a command line starts."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(main, "_log_to_stderr", lambda: None)

    def parse(*words):
        jobs = []
        monkeypatch.setattr(main, "_verb_module", lambda _: SimpleNamespace(run=jobs.append))
        monkeypatch.setattr(sys, "argv", ["combo", *words])
        main.main()
        return jobs

    return parse


@pytest.mark.parametrize("text", HARD)
def test_names_and_paths_stay_as_they_were_typed(configs, text):
    keys = ["root", "letters", "noise", "tiers", "columns.text"]
    words = [f"corpus.{key}={text}" for key in keys]
    (config,) = configs("align", f"checkpoint={text}", f"out={text}", *words)
    corpus = config.corpus
    assert [config.checkpoint, config.out, corpus.root, corpus.letters] == [text] * 4
    assert [corpus.noise, corpus.tiers, corpus.columns] == [text, text, {"text": text}]


@pytest.mark.parametrize("split", ["été", "2019_03", "null"])
def test_a_split_and_a_language_are_names(configs, split):
    (config,) = configs("eval", "checkpoint=a", "out=b", f"split={split}", "corpus.language=no")
    assert (config.split, config.corpus.language) == (split, "no")


def test_the_files_of_graph_stay_as_they_were_typed(configs):
    (config,) = configs("graph", "checkpoint=é", "out=2019_03", "lexicon=a,[b]", "grammar=${x}")
    assert (config.out, config.lexicon, config.grammar) == ("2019_03", "a,[b]", "${x}")


def test_lists_entries_and_hydra_s_own_quotes_hold_text(configs):
    words = ["corpus.noise=[(unclear), ???,'a,b',007]", "corpus.tiers=[tx@Aña,${A}]"]
    words += ["corpus.columns={audio:файл,text:'a, b'}", "corpus.letters=':!'", "corpus.lm=null"]
    (config,) = configs("check", *words)
    assert config.corpus.noise == ["(unclear)", "???", "a,b", "007"]
    assert config.corpus.tiers == ["tx@Aña", "${A}"]
    assert config.corpus.columns == {"audio": "файл", "text": "a, b"}
    assert (config.corpus.letters, config.corpus.lm) == (":!", None)


def test_three_question_marks_can_be_a_noise(configs):
    assert configs("check", "corpus.noise=???")[0].corpus.noise == ["???"]


def test_a_sweep_parts_its_values_and_fills_in_settings(configs, monkeypatch):
    monkeypatch.setenv("PLACE", "here")
    words = ["split=été,2019_03", "out=${oc.env:PLACE}/${split}/${x}", "corpus.tiers=[a,é],1"]
    jobs = configs("eval", "--multirun", "checkpoint=choice(a)", *words)
    assert [(job.checkpoint, job.out, job.corpus.tiers) for job in jobs] == [
        ("a", f"here/{split}/${{x}}", tiers)
        for split in ("été", "2019_03")
        for tiers in (["a", "é"], "1")
    ]


def test_the_verbs_start_where_argparse_takes_only_strings_for_help(configs, monkeypatch):
    """As it does from Python 3.14."""
    add_action = argparse._ActionsContainer._add_action

    def strict(container, action):
        assert action.help is None or isinstance(action.help, str)
        return add_action(container, action)

    monkeypatch.setattr(argparse._ActionsContainer, "_add_action", strict)
    (config,) = configs("score", "ref=a", "hyp=b")
    assert (config.ref, config.hyp) == ("a", "b")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("seed=-1", "seed=-1 is not allowed. It must be at least 0."),
        ("method.sat.iterations=0", "method.sat.iterations=0 is not allowed"),
        ("decode.first_pass.beam=0", "decode.first_pass.beam=0.0 is not allowed"),
        ("method.sat.fmllr.silence_weight=2", "method.sat.fmllr.silence_weight=2.0 is not allowed"),
        ("method=best method.hybrid.loss.leak=-1", "method.hybrid.loss.leak=-1.0 is not allowed"),
    ],
)
def test_a_value_out_of_bounds_is_named_by_its_whole_key(configs, capsys, words, message):
    with pytest.raises(SystemExit):
        configs("train", "out=x", *words.split())
    assert capsys.readouterr().err.startswith(f"combo: {message}")
