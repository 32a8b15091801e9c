"""What is redone when something changes."""

import importlib
import json
import logging
import re
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile

import combo
from combo.config.corpus import CorpusConfig
from combo.config.training import ExperimentConfig
from combo.experiment.cache import Cache, Task
from combo.experiment.experiment import Experiment
from combo.experiment.keys import key_of
from combo.graphs.vocabulary import Vocabulary
from combo.language.lexicon import Pronunciation
from combo.training.trainer import align_training_data, train_emissions
from tests.conftest import QUICK

LAST_PASS = {"sat-dev-lattices", "sat-test-lattices", "sat-weights"}
EVALUATION = {"sat-graph", "sat-dev-fmllr", "sat-test-fmllr", *LAST_PASS}


def divide(dividend, divisor=2):
    return dividend / divisor


@pytest.fixture
def stages_made(caplog):
    """Return a function that gives the stages that this process has made since its last call."""
    caplog.set_level(logging.DEBUG, "combo")

    def since():
        names = re.findall(r"Making (\S+)", caplog.text)
        caplog.clear()
        return names

    return since


def test_a_failed_stage_leaves_nothing_and_a_damaged_one_is_redone(tmp_path, caplog, stages_made):
    cache = Cache(tmp_path, lambda *_: None, "cpu")
    with pytest.raises(ZeroDivisionError):
        cache.run("stage", divide, 1, 0)
    assert not [path for path in tmp_path.iterdir() if path.is_dir()]
    assert cache.run("stage", divide, 6).value == 3
    next(tmp_path.glob("stage-*/value.json")).write_text("{")
    assert cache.run("stage", divide, 6).value == 3
    assert "damaged" in caplog.text
    assert stages_made() == ["stage"] * 3


def test_inputs_are_the_same_by_place_by_name_and_by_default(tmp_path, stages_made):
    cache = Cache(tmp_path, lambda *_: None, "cpu")
    cache.run("default-stage", divide, 6)
    cache.run("place-stage", divide, 6, 2)
    cache.run("name-stage", divide, divisor=2, dividend=6)
    assert cache.run("other-stage", divide, divisor=6, dividend=3).value == 0.5
    assert stages_made() == ["default-stage", "other-stage"]


def test_the_log_gives_a_stage_s_own_description_once_and_only_while_it_is_made(tmp_path, caplog):
    caplog.set_level(logging.INFO, "combo")
    cache = Cache(tmp_path, lambda *_: None, "cpu")
    cache.run("mine-weights", divide, 1)
    cache.run(Task("quiet"), divide, 2)
    cache.run(Task("dev-half", "Halving"), divide, 3)
    cache.run(Task("test-half", "Halving"), divide, 4)
    cache.run(Task("again-half", "Halving again"), divide, 4)
    assert caplog.messages == ["Training mine-weights.", "Halving."]


OWN_FILES = {
    "edited_parts.py": """
import torch

from combo.extending import Emissions, storable
from edited_helper import helper


def stage(trainer, factor):
    return 100 + factor * helper()


@storable
class EditedCounts(Emissions):
    def __init__(self, counts):
        super().__init__()
        self.register_buffer("counts", counts)

    dimension = 40

    def forward(self, frames):
        return self.counts.log().expand(len(frames), -1)

    def new_statistics(self):
        return torch.zeros_like(self.counts)

    def accumulate(self, statistics, frames, occupancy):
        statistics.index_add_(0, occupancy.columns, occupancy.weights)

    def update(self, statistics, config):
        return EditedCounts(statistics + 0.5)
""",
    "edited_helper.py": "def helper():\n    return 7\n",
}


def test_an_edit_to_a_user_s_code_redoes_the_stages_that_run_it(
    demo_root, demo_copy, tmp_path, monkeypatch, stages_made
):
    corpus = CorpusConfig(root=str(demo_root))
    experiment = Experiment(ExperimentConfig(str(demo_copy), device="cpu", corpus=corpus))
    start = combo.load(demo_copy / "systems" / "lda", "cpu").model
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("combo.common.storable._classes", dict(combo.common.storable._classes))

    def run(old="", new=""):
        for name, text in OWN_FILES.items():
            (tmp_path / name).write_text(text.replace(old, new))
            sys.modules.pop(name.removesuffix(".py"), None)
        importlib.invalidate_caches()
        parts = importlib.import_module("edited_parts")
        flat = parts.EditedCounts(start.gaussians.means.new_ones(start.tree.num_states))
        trained = experiment.train("counts", train_emissions, start, flat, iterations=1)
        return experiment.train("own", parts.stage, 2), trained.emissions.counts, stages_made()

    number, counts, names = run()
    assert (number, names) == (114, ["counts", "own"])
    assert run("import torch", "import torch  # a comment")[::2] == (114, [])
    assert run("100", "200")[::2] == (214, ["own"])
    assert run("return 7", "return 8")[::2] == (116, ["own"])
    number, more, names = run("0.5", "1.5")
    assert (number, names) == (114, ["counts"])
    assert (more - counts).tolist() == pytest.approx([1] * len(counts), abs=0.01)


def test_a_word_that_no_transcript_has_trains_nothing_but_a_user_s_stage(experiment):
    trainer, lexicon = experiment.trainer, experiment.corpus.lexicon
    word = trainer.data.utterances[0].words[0]
    way = [Pronunciation(lexicon[word][0].phones * 2, 1.0)]

    def keys(changes):
        vocabulary = Vocabulary.build(lexicon | changes, trainer.inventory)
        changed = replace(trainer, vocabulary=vocabulary)
        return np.array([key_of(stage, changed) for stage in (align_training_data, divide)])

    assert (keys({"!": way}) == keys({})).tolist() == [True, False]
    assert (keys({word: way}) == keys({})).tolist() == [False, False]


@pytest.fixture
def root(demo_root, tmp_path):
    return shutil.copytree(demo_root, tmp_path / "moved corpus")


@pytest.fixture
def redone(train_quickly, demo_copy, root):
    def run(*settings):
        settings = ("method.systems=[sat]", "hydra.verbose=combo", *settings)
        log = train_quickly(demo_copy, *settings, root=root).stderr
        return set(re.findall(r"Making (\S+)", log))

    return run


def test_nothing_is_redone_for_the_same_command_on_a_moved_corpus(redone, demo_run, demo_copy):
    assert redone() == set()
    before, after = (
        json.loads((out / "results.json").read_text()) for out in (demo_run, demo_copy)
    )
    assert (before["systems"], before["stages"]) == (after["systems"], after["stages"])


def test_a_setting_redoes_only_what_follows_it(redone):
    assert redone("tuning.lm_weights=[11]") == {"sat-weights"}
    assert redone("decode.pruning.beam=11") == LAST_PASS
    assert redone("method.sat.states=200") == {"sat", "shortfalls", *EVALUATION}


def test_test_data_reaches_neither_training_nor_tuning(redone, root, demo_copy):
    def errors():
        return json.loads((demo_copy / "results.json").read_text())["systems"]["sat"]["test"][
            "errors"
        ]

    before, text = errors(), min((root / "test").rglob("*.txt"))
    text.write_text("extra " * 20)
    assert redone() == set()
    assert errors() > before
    audio = min((root / "test").rglob("*.wav"))
    soundfile.write(audio, np.roll(soundfile.read(audio)[0], 5), 16000)
    assert redone() == {"test-folders", "test-mfcc-features", "sat-test-fmllr", "sat-test-lattices"}


def test_a_changed_language_model_trains_nothing(redone):
    assert redone("corpus.lm_order=1") == EVALUATION


def test_an_edit_to_combo_in_another_checkout_redoes_only_the_stages_that_import_it(
    combo_command, demo_root, demo_copy, tmp_path
):
    package = Path(combo.__file__).parent
    copy = shutil.copytree(package, tmp_path / "checkout" / "combo")
    shutil.copytree(package.parent / "configs", copy / "configs", dirs_exist_ok=True)
    unrelated = [p for name in ("methods", "papers", "report") for p in (copy / name).rglob("*.py")]
    unrelated += [
        copy / "experiment" / name for name in ("decoding.py", "selection.py", "tuning.py")
    ]
    edits = dict.fromkeys([*unrelated, copy / "system" / "tuning.py"], "EDITED = True\n")
    for path, line in (edits | {copy / "training" / "trainer.py": "# a comment\n"}).items():
        path.write_text(path.read_text(encoding="utf-8") + line, encoding="utf-8")
    settings = [f"corpus.root={demo_root}", f"out={demo_copy}", *QUICK, "method.systems=[sat]"]
    settings.append("hydra.verbose=combo")
    log = combo_command("train", *settings, PYTHONPATH=str(copy.parent)).stderr
    assert re.findall(r"Making (\S+)", log) == ["sat-weights"]
