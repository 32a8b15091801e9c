"""The package as users get it: built, installed elsewhere, and read-only."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.conftest import QUICK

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
