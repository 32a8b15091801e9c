"""What is redone when something changes."""

import json
import re
import shutil

import numpy as np
import pytest
import soundfile

from combo.experiment.cache import Cache

LAST_PASS = {"sat-dev-lattices", "sat-test-lattices", "sat-weights"}
EVALUATION = {"sat-graph", "sat-dev-fmllr", "sat-test-fmllr", *LAST_PASS}


def test_a_failed_stage_leaves_nothing_and_a_damaged_one_is_redone(tmp_path, caplog):
    cache = Cache(tmp_path, lambda *_: None, "cpu")
    with pytest.raises(ZeroDivisionError):
        cache.value("stage", 1, lambda: 1 / 0)
    assert not [path for path in tmp_path.iterdir() if path.is_dir()]
    assert cache.value("stage", 1, lambda: "first").value == "first"
    assert cache.value("stage", 1, lambda: "second").value == "first"
    next(tmp_path.glob("stage-*/value.json")).write_text("{")
    assert cache.value("stage", 1, lambda: "third").value == "third"
    assert "damaged" in caplog.text


@pytest.fixture
def root(demo_root, tmp_path):
    return shutil.copytree(demo_root, tmp_path / "moved corpus")


@pytest.fixture
def redone(train_quickly, demo_copy, root):
    def run(*settings):
        log = train_quickly(demo_copy, "method.systems=[sat]", *settings, root=root).stderr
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
    assert redone("decode.pruning.beam=12") == LAST_PASS
    assert redone("method.sat.states=200") == {"sat", *EVALUATION}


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
    assert redone() == {"test-mfcc-features", "sat-test-fmllr", "sat-test-lattices"}


def test_a_changed_language_model_trains_nothing(redone):
    assert redone("corpus.lm_order=1") == EVALUATION
