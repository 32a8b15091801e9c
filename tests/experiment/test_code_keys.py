"""How combo's own code is known."""

import ast
from pathlib import Path

import pytest

import combo
from combo.experiment import code_keys
from combo.experiment.code_keys import imported_by, library_key, source_key, without_comments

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
    imports = imported_by("combo.methods.best")
    root = Path(combo.__file__).parents[1]
    files = {".".join(path.relative_to(root).with_suffix("").parts): path for path in FILES}
    for module in imports.keys() & files.keys():
        for node in ast.walk(ast.parse(files[module].read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                named = {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
                assert named & files.keys() <= imports.keys(), module
    assert {"combo.training.trainer", "torch", "numba"} <= imports.keys()


@pytest.fixture
def package(tmp_path, monkeypatch):
    """Return a folder whose modules are taken for combo's."""
    monkeypatch.setattr(code_keys, "_ROOT", tmp_path)
    monkeypatch.setattr(code_keys, "_sources", {})
    (tmp_path / "stage.py").write_text("from .helper import FLOOR\n")
    (tmp_path / "helper.py").write_text("import torch\nFLOOR = 1\n")
    return tmp_path


def test_an_edit_counts_from_when_a_cache_next_opens(package):
    before = source_key("combo.stage")
    (package / "helper.py").write_text("import torch\nFLOOR = 2\n")
    assert source_key("combo.stage") == before
    code_keys.read_sources()
    assert source_key("combo.stage") != before


def test_a_process_that_may_run_old_code_shares_no_key_with_a_new_process(package):
    code_keys.read_sources()
    (package / "helper.py").write_text("import torch\nFLOOR = 2\n")
    code_keys.read_sources()
    in_old_process = source_key("combo.stage")
    code_keys._sources.clear()
    assert source_key("combo.stage") != in_old_process


@pytest.mark.parametrize(("library", "matters"), [("torch", True), ("transformers", False)])
def test_a_key_covers_the_versions_of_the_libraries_that_its_code_imports(
    package, monkeypatch, library, matters
):
    before, installed = source_key("combo.stage"), code_keys._installed_version

    def upgraded(name):
        return "99" if name == library else installed(name)

    monkeypatch.setattr(code_keys, "_installed_version", upgraded)
    assert (source_key("combo.stage") != before) == matters


def test_a_library_is_told_from_a_user_s_files():
    assert all(library_key(name) for name in ("sys", "os", "json", "math", "torch", "yaml"))
    assert not any(library_key(name) for name in ("__main__", "tests", "no_such_module"))
