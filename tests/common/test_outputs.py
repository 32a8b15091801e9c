"""The rule by which files are replaced. tests/cli/test_users_files.py has it in each verb."""

import shutil
from pathlib import Path

import pytest

from combo.common.errors import ComboError
from combo.common.files import write_text
from combo.common.outputs import BACKUPS, Outputs


def write(outputs, files, **options):
    with outputs.staging(**options) as folder:
        for name, text in files.items():
            write_text(folder / name, text)


def visible(folder):
    paths = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    shown = (path for path in paths if path.parts[0] not in (".combo", BACKUPS))
    return {path.as_posix(): (folder / path).read_text() for path in shown}


def backups(folder):
    return [visible(backup) for backup in sorted(folder.glob(f"{BACKUPS}/*"))]


def test_a_command_replaces_its_own_untouched_files_and_keeps_no_copy(tmp_path):
    for text in ("one", "two", "three"):
        write(Outputs(tmp_path, "verb"), {"a": text, "deep/b": text})
    assert visible(tmp_path) == {"a": "three", "deep/b": "three"} and not backups(tmp_path)


@pytest.mark.parametrize(
    ("prepare", "reason"),
    [
        (lambda out: (out / "b").write_text("old"), "no record of writing it"),
        (lambda out: Outputs(out, "other").write("b", "old"), "another command"),
        (lambda out: Outputs(out, "verb", ["elsewhere"]).write("b", "old"), "another command"),
        (
            lambda out: (Outputs(out, "verb").write("b", "x"), (out / "b").write_text("old")),
            "changed",
        ),
    ],
)
def test_any_other_file_stays_or_under_overwrite_is_copied(tmp_path, prepare, reason):
    prepare(tmp_path)
    with pytest.raises(ComboError, match=reason):
        Outputs(tmp_path, "verb").reserve("a", "b")
    with pytest.raises(ComboError, match=reason):
        write(Outputs(tmp_path, "verb"), {"a": "new", "b": "new"})
    assert visible(tmp_path) == {"b": "old"}

    write(Outputs(tmp_path, "verb", overwrite=True), {"a": "new", "b": "new"})
    assert visible(tmp_path) == {"a": "new", "b": "new"} and backups(tmp_path) == [{"b": "old"}]


def test_a_copy_never_takes_the_place_of_an_earlier_copy(tmp_path):
    outputs = Outputs(tmp_path, "verb", overwrite=True)
    for text in ("first", "second"):
        (tmp_path / "a").write_text(text)
        outputs.write("a", "new")
    assert backups(tmp_path) == [{"a": "first"}, {"a": "second"}]


@pytest.mark.parametrize("given", ["out/in/a", "out/in", "link"])
def test_an_input_is_never_replaced(tmp_path, given):
    out = tmp_path / "out"
    Outputs(out, "verb").write("in/a", "read")
    (tmp_path / "link").symlink_to(out / "in" / "a")
    outputs = Outputs(out, "verb", overwrite=True)
    outputs.also_reading(tmp_path / given)
    with pytest.raises(ComboError, match="is an input"):
        outputs.write("in/a", "new")
    write(outputs, {"in/b": "new"}, renewing=["in/*"])
    assert visible(out) == {"in/a": "read", "in/b": "new"}


def test_only_a_command_s_own_untouched_files_are_cleared_away(tmp_path):
    write(Outputs(tmp_path, "verb"), dict.fromkeys(["d/stale", "d/changed", "outside"], "old"))
    for name in ("changed", "mine"):
        (tmp_path / "d" / name).write_text("mine")
    write(Outputs(tmp_path, "verb"), {"d/new": "new"}, renewing=["d/*"])
    assert set(visible(tmp_path)) == {"d/changed", "d/mine", "d/new", "outside"}


def test_a_command_that_fails_or_is_killed_leaves_files_that_it_can_replace(tmp_path, monkeypatch):
    write(Outputs(tmp_path, "verb"), {"a": "old", "b": "old"})
    with pytest.raises(ZeroDivisionError), Outputs(tmp_path, "verb").staging() as folder:
        write_text(folder / "a", str(1 / 0))

    def move_one(source, target):
        Path(source).replace(target)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(shutil, "move", move_one)
        write(Outputs(tmp_path, "verb"), {"a": "new", "b": "new"})
    assert sorted(visible(tmp_path).values()) == ["new", "old"]
    write(Outputs(tmp_path, "verb"), {"a": "last", "b": "last"})
    assert set(visible(tmp_path).values()) == {"last"}


@pytest.mark.parametrize("moves_input", [False, True])
def test_a_command_is_the_same_after_its_folder_has_moved(tmp_path, moves_input):
    before, after = tmp_path / "a", tmp_path / "deeper" / "b"
    Outputs(before / "out", "verb", [before / "input"]).write("a", "old")
    shutil.move(before, after)
    Outputs(after / "out", "verb", [(after if moves_input else before) / "input"]).write("a", "new")
    assert visible(after / "out") == {"a": "new"}


def test_a_ledger_of_format_1_is_read_and_a_damaged_one_protects_everything(tmp_path):
    out = shutil.copytree(Path(__file__).parents[1] / "data" / "ledger-1", tmp_path / "out")
    Outputs(out, "sample").write("words.txt", "new")
    (out / ".combo" / "ledger.json").write_text("{")
    with pytest.raises(ComboError, match="no record"):
        Outputs(out, "sample").write("words.txt", "newer")
