"""Which changes to a user's code and inputs give a stage another key."""

import importlib
import subprocess
import sys
import threading
from functools import partial

import numpy as np
import pytest
import torch

from combo import ComboError
from combo.config.training import Schedule
from combo.experiment.code_keys import library_key
from combo.experiment.keys import key_of

FILES = {
    "own_stage.py": '''
import functools, logging, re, threading
from dataclasses import dataclass

import torch

import own_helpers
from own_helpers import Scaler

log, lock, history = logging.getLogger(__name__), threading.Lock(), []
SETTINGS = {"rate": 0.25, "kinds": {"a", "b", "c"}}
PATTERN = re.compile("x+")
WEIGHTS = torch.tensor([1.5])


@dataclass
class Floors:
    variance: float = 0.125


@functools.cache
def cached():
    return 11


@torch.no_grad()
def decorated(depth):
    return decorated(depth - 1) if depth else 12


def stage(size=13):
    """Says what it does."""
    from own_late import late

    with lock:
        history.append(log.name)  # a comment
    parts = [own_helpers.used(n) for n in range(14) if n in {1, 2}]
    rest = cached(), decorated(2), late(), Floors(), SETTINGS, PATTERN, WEIGHTS
    return sorted(parts, reverse=True), Scaler().scale, rest


def method():
    return 15
''',
    "own_helpers.py": """
def deeper():
    return 16


def used(n):
    return deeper()


def unused():
    return 17


class Base:
    @staticmethod
    def unit():
        return 18


class Scaler(Base):
    @property
    def scale(self):
        return 19 * self.unit()
""",
    "own_late.py": "def late():\n    return 20\n",
}


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Return a function that imports the stage anew, with ``old`` replaced in its files."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        library_key.cache_clear()
        for name in FILES:
            sys.modules.pop(name.removesuffix(".py"), None)

    def load(old="", new="", folder="project"):
        assert any(old in text for text in FILES.values())
        (tmp_path / folder).mkdir(exist_ok=True)
        for name, text in FILES.items():
            (tmp_path / folder / name).write_text(text.replace(old, new))
        forget()
        monkeypatch.syspath_prepend(tmp_path / folder)
        return importlib.import_module("own_stage").stage

    yield load
    forget()


NUMBERS = ["0.25", "1.5", "0.125", "11", "12", "13", "14", "16", "18", "19", "20"]


@pytest.mark.parametrize(
    ("old", "new"), [*((n, "99") for n in NUMBERS), ("x+", "y+"), ("reverse=", "key=")]
)
def test_an_edit_to_anything_that_a_stage_runs_changes_its_key(load, old, new):
    assert key_of(load(), ()) != key_of(load(old, new), ())


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("15", "99"),
        ("17", "99"),
        ("a comment", "another\n"),
        ('"""Says what it does."""', ""),
        ("class Base:", '\n\nclass Base:\n    """A docstring."""'),
    ],
)
def test_comments_and_other_definitions_leave_the_key(load, old, new):
    assert key_of(load(), ()) == key_of(load(old, new), ())


def test_the_key_is_the_same_after_a_call_in_another_folder_and_in_another_process(load, tmp_path):
    key = key_of(stage := load(), ())
    stage()
    assert key_of(stage, ()) == key == key_of(load(folder="moved"), ())
    program = (
        f"import own_stage, {key_of.__module__} as keys; print(keys.key_of(own_stage.stage, ()))"
    )
    command = [sys.executable, "-c", f"import sys; sys.path.append(sys.argv[1]); {program}"]
    assert subprocess.check_output([*command, tmp_path / "moved"], text=True).strip() == key


def test_a_file_that_is_edited_during_a_run_leaves_the_key_of_the_code_that_runs(load, tmp_path):
    key, stage = key_of(load(), ()), load()
    (tmp_path / "project" / "own_helpers.py").write_text("raise SystemExit")
    assert key_of(stage, ()) == key


def test_an_installed_stage_is_followed_and_other_packages_are_known_by_their_record(
    load, tmp_path
):
    def key(checksum, *edit):
        record = tmp_path / "site-packages" / "helpers-1.0.dist-info" / "RECORD"
        record.parent.mkdir(parents=True, exist_ok=True)
        record.write_text(f"own_helpers.py,sha256={checksum},100\n")
        return key_of(load(*edit, folder="site-packages"), ())

    assert key("a") == key("a")
    assert len({key("a"), key("b"), key("a", "12", "99")}) == 3


def test_the_cells_of_a_notebook_are_followed():
    cells = {"__name__": "__main__"}

    def key_after(cell):
        exec(cell, cells)
        return key_of(cells["stage"], ())

    first = key_after("rates = [1]\ndef stage(): return helper()\ndef helper(): return rates[0]")
    assert key_after("other = 5") == first
    assert len({first, key_after("rates[0] = 2"), key_after("def helper(): return 0")}) == 3


def test_closures_lambdas_and_partials_are_known_by_what_they_hold():
    def scaling(schedule):
        return lambda x: x * schedule.iterations

    stages = [scaling(Schedule(iterations=n)) for n in (1, 2)]
    stages += [partial(stages[0], 3), partial(stages[0], 4), lambda x: x + 1, lambda x: x - 1]
    assert len({key_of(stage, ()) for stage in stages}) == len(stages)
    assert key_of(scaling(Schedule(iterations=1, realign_every=7)), ()) == key_of(stages[0], ())


def test_inputs_are_known_by_their_content():
    layer, array = torch.nn.Linear(2, 2), np.arange(4.0)
    inputs = [1, 1.0, "1", None, array, array.reshape(2, 2), array + 1, [array], torch.relu]
    inputs += [torch.tanh, layer, torch.nn.Linear(2, 2), Schedule(), Schedule(iterations=1)]
    assert len({key_of(len, value) for value in inputs}) == len(inputs)
    shared = Schedule()
    assert key_of(len, [shared, shared, array]) == key_of(len, [Schedule(), shared, array.copy()])


def test_an_input_whose_content_cannot_be_read_is_refused():
    with pytest.raises(ComboError, match="cannot be given a lock"):
        key_of(len, [threading.Lock()])
