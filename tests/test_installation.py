"""The package as users get it: built, installed elsewhere, and read-only."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from combo import ComboError
from combo.audio.sources import file_source, probe
from tests.conftest import QUICK
from tests.small_corpus import copy_some

pytestmark = pytest.mark.slow

CHECKOUT = Path(__file__).parent.parent


def run(*command, **options):
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, timeout=900, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    """A git repository of what the distribution is built from."""
    folder = tmp_path / "source"
    for name in ("combo", "configs"):
        shutil.copytree(
            CHECKOUT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(CHECKOUT / name, folder)
    run("git", "init", cwd=folder)
    run("git", "add", ".", cwd=folder)
    run(
        "git",
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@localhost",
        "commit",
        "-m.",
        cwd=folder,
    )
    return folder


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_train_runs_from_an_install_outside_the_checkout(source, demo_root, tmp_path, origin):
    pip, site = [sys.executable, "-m", "pip"], tmp_path / "site"
    requirement = f"git+{source.as_uri()}"
    if origin == "wheel":
        run(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, source)
        (requirement,) = tmp_path.glob("combo_asr-*.whl")
    run(*pip, "install", "--no-deps", "--no-compile", "--target", site, requirement)
    shutil.rmtree(source)
    # Files in the place of the cache folders stop even root from writing there.
    for package in site.rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    (tmp_path / "cache").touch()
    environment = os.environ | {"PYTHONPATH": str(site), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    options = {"cwd": tmp_path, "env": environment}
    assert str(site) in run(sys.executable, "-c", "import combo.configs as c; print(c)", **options)
    settings = [f"corpus.root={demo_root}", "out=exp", "method.systems=[mono]", *QUICK]
    assert "mono" in run(site / "bin" / "combo", "train", *settings, **options)


def train_with_broken(libraries, error, corpus, folder):
    """Trains in a new process, in which importing any of the libraries raises that error."""
    for library in libraries:
        (folder / f"{library}.py").write_text(f"raise {error}('{library} is broken')")
    command = [sys.executable, "-m", "combo", "train", f"corpus.root={corpus}", "out=exp"]
    command += ["corpus=folder", "method.systems=[mono]", *QUICK]
    environment = os.environ | {"PYTHONPATH": str(folder)}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def test_training_needs_no_library_of_a_format_that_the_corpus_lacks(demo_root, tmp_path):
    libraries = ["av", "defusedxml", "praatio", "pylangacq", "pysubs2", "python_calamine", "triton"]
    copy_some(demo_root, corpus := tmp_path / "corpus")
    done = train_with_broken(libraries, "ImportError", corpus, tmp_path)
    assert not done.returncode, done.stderr


def test_a_file_that_needs_a_missing_pyav_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "av", None)
    (tmp_path / "call.m4a").write_bytes(b"\0\0\0\x20ftypM4A " + bytes(100))
    with pytest.raises(ComboError, match=r"call\.m4a.*needs PyAV"):
        probe(file_source(tmp_path / "call.m4a"))


def test_a_torchaudio_for_another_torch_gives_advice(demo_root, tmp_path):
    copy_some(demo_root, corpus := tmp_path / "corpus")
    done = train_with_broken(["torchaudio"], "RuntimeError", corpus, tmp_path)
    assert done.returncode and "Traceback" not in done.stderr
    assert "torchaudio is broken" in done.stderr and "--force-reinstall" in done.stderr


def test_every_class_of_a_checkpoint_loads_without_triton():
    code = "import sys; sys.modules['triton'] = None; import combo.common.storage as storage"
    run(sys.executable, "-c", f"{code}; storage.import_storables()")
