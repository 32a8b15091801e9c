"""The examples in combo's docstrings give what they show."""

import doctest
import importlib
from pathlib import Path

import pytest

import combo

PACKAGE = Path(combo.__file__).parent
MODULES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("module", MODULES)
def test_the_examples_of_a_module_are_true(module):
    failed, attempted = doctest.testmod(importlib.import_module(module))
    assert attempted and not failed
