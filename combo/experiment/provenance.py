"""What it takes to repeat a run: its settings, and the code that ran it."""

import json
import platform
import subprocess
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

import combo
from combo.common import distributed
from combo.common.threads import num_workers

_PACKAGES = ("torch", "torchaudio", "k2", "lhotse", "numpy", "numba", "hydra-core", "soundfile")


def describe_run(config: Any) -> dict[str, Any]:
    """``config`` is the dataclass of a verb's settings."""
    versions = {"combo": combo.__version__, "python": platform.python_version()}
    for name in _PACKAGES:
        if (package := _installed(name)) is not None:
            versions[name] = package.version
    return {
        "config": asdict(config),
        "seed": getattr(config, "seed", None),
        "processes": distributed.size,
        "threads": num_workers(),
        "platform": platform.platform(),
        "versions": versions,
        "commit": _checked_out_commit() or _installed_commit(),
    }


def _installed(name: str) -> metadata.Distribution | None:
    try:
        return metadata.distribution(name)
    except metadata.PackageNotFoundError:
        return None


def _checked_out_commit() -> str | None:
    """With ``-dirty`` after it if files have changed since."""
    root = Path(combo.__file__).parents[1]
    if not (root / ".git").exists():  # a repository further up would be someone else's
        return None
    command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    try:
        done = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=10)
    except (OSError, subprocess.TimeoutExpired):
        return None
    return done.stdout.strip() or None


def _installed_commit() -> str | None:
    """That of ``pip install git+...``."""
    package = _installed("combo-asr")
    origin = json.loads((package and package.read_text("direct_url.json")) or "{}")
    return origin.get("vcs_info", {}).get("commit_id")
