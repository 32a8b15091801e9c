"""How combo's own code is known."""

import ast
import importlib
import sys
from pathlib import Path

import pytest

import combo
from combo import _snapshots
from combo.experiment.keys.sources import imported_by, library_key, source_key, without_comments

FILES = sorted(Path(combo.__file__).parent.rglob("*.py"))


def test_only_comments_and_docstrings_are_left_out_of_any_module():
    for path in FILES:
        source = path.read_text(encoding="utf-8")
        code = without_comments(source)
        tree = ast.parse(source)
        texts = [node for node in ast.walk(tree) if isinstance(node, ast.Expr)]
        docstrings = [n.value for n in texts if isinstance(getattr(n.value, "value", None), str)]
        names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        assert all(name in code for name in names), path
        for docstring in docstrings:
            assert len(docstring.value) < 30 or docstring.value[:30] not in code, path


def test_a_hash_sign_or_a_triple_quote_in_a_value_is_code():
    source = 'def f():\n    """Says."""\n    # why\n\n    return "a # b", """c\n\n# d"""  # more\n'
    assert without_comments(source) == 'def f():\n    return "a # b", """c\\n\\n# d"""'


def test_the_imports_that_are_found_are_those_that_python_parses():
    found = imported_by("combo.methods.best")
    for module in found:
        for node in ast.walk(ast.parse(_snapshots.source_of(module))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("combo."):
                members = [f"{node.module}.{alias.name}" for alias in node.names]
                wanted = {node.module, *filter(_snapshots.source_of, members)}
                assert wanted <= set(found), module
    assert "combo.training.gaussian.sizes" in found


@pytest.fixture
def package(tmp_path, monkeypatch):
    """A folder whose modules are taken for combo's."""
    monkeypatch.setattr(_snapshots, "_ROOT", tmp_path)
    monkeypatch.setattr(_snapshots, "_imported", {})
    monkeypatch.setattr(combo, "__path__", [str(tmp_path)])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "stage.py").write_text("from .helper import FLOOR\n")
    (tmp_path / "helper.py").write_text("FLOOR = 1\n")
    yield tmp_path
    for name in ("stage", "helper"):
        sys.modules.pop(f"combo.{name}", None)
        vars(combo).pop(name, None)


def test_an_edit_counts_from_when_it_is_imported_and_not_before(package):
    before = source_key("combo.stage")
    importlib.import_module("combo.stage")
    (package / "helper.py").write_text("FLOOR = 2\n")
    assert source_key("combo.stage") == before
    importlib.reload(sys.modules["combo.helper"])
    assert source_key("combo.stage") != before


def test_a_library_is_told_from_a_user_s_files():
    assert all(library_key(name) for name in ("sys", "os", "json", "math", "torch", "yaml"))
    assert not any(library_key(name) for name in ("__main__", "tests", "no_such_module"))
