import importlib

import pytest

from combo._moved import MOVED


def test_a_module_that_has_moved_still_imports_by_its_old_name():
    for old, new in MOVED.items():
        assert importlib.import_module(f"combo.{old}") is importlib.import_module(f"combo.{new}")
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("combo.training.nothing")
