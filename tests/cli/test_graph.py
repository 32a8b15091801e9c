"""``combo graph``, in this process. tests/test_an4.py runs the command on real speech."""

import json
import shutil

import pytest

import combo
from combo.cli.graph import run
from combo.config.verbs import GraphConfig
from tests.checkpoints.test_formats import DATA


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(DATA / "single", tmp_path / "exp" / "systems" / "lda")
    results = {"systems": {"lda": {"dev": {"wer": 10.0}}}}
    (tmp_path / "exp" / "results.json").write_text(json.dumps(results))
    (tmp_path / "words.txt").write_text("ba\nzed z\n")


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_guesses_can_be_given_back_as_a_lexicon(tmp_path, capsys):
    run(GraphConfig("exp", "new", lexicon="words.txt"))
    assert capsys.readouterr().out.startswith("new: 6 words in the lexicon, 2 of them new")
    assert (tmp_path / "new" / "guesses.txt").read_text() == "ba\ty x\n"
    (tmp_path / "new" / "guesses.txt").write_text("ba\ty y\n")
    run(GraphConfig("exp", "new", lexicon="new/guesses.txt"))
    assert combo.load("new").vocabulary.whole_words == ["a", "ab", "ba", "bab", "eh"]
    assert (tmp_path / "new" / "guesses.txt").read_text() == "ba\ty y\n"
    (earlier,) = tmp_path.glob("new/combo-backups/*")
    assert len(combo.load(earlier).vocabulary.whole_words) == 6


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"out": "new", "lexicon": "bad.txt"}, "bad.txt:1: ba has the phone Q"),
        ({"out": "other", "grammar": "missing.txt"}, "missing.txt: cannot be read"),
        ({"out": "exp", "lexicon": "words.txt"}, "holds a training run"),
        ({"out": "exp", "lexicon": "words.txt", "overwrite": True}, "holds a training run"),
        ({"out": "exp/systems/lda", "lexicon": "words.txt"}, "the checkpoint itself"),
        ({"out": "bad.txt", "lexicon": "words.txt"}, "is a file"),
    ],
)
def test_an_input_error_changes_nothing(tmp_path, settings, message):
    run(GraphConfig("exp", "new", lexicon="words.txt"))
    (tmp_path / "bad.txt").write_text("ba y Q\n")
    before = files_in(tmp_path)
    with pytest.raises(combo.ComboError, match=message):
        run(GraphConfig("exp", **settings))
    assert files_in(tmp_path) == before
    assert not (tmp_path / "other").exists()
