"""Opening a checkpoint of any kind."""

import importlib
import json
import logging
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import nn

from combo.common import storage
from combo.common.device import choose_device
from combo.common.errors import ComboError, require
from combo.search.config import SearchConfig
from combo.system.adaptation import fmllr  # noqa: F401 - which nearly every checkpoint has
from combo.system.foreign import ForeignModule
from combo.system.recogniser import CHECKPOINT, Recogniser
from combo.system.system import System, single_systems

log = logging.getLogger(__name__)


def _builders(version: int) -> storage.Builders:
    if version == storage.FORMAT_VERSION:
        return {}
    return importlib.import_module("combo.checkpoints.migration").builders(version)


def find_checkpoint(checkpoint: str | PathLike[str]) -> Path:
    """A checkpoint's folder itself, or in the folder of a run, the system that was best on dev."""
    folder = Path(checkpoint).expanduser()
    if (folder / CHECKPOINT).is_file():
        return folder
    results = folder / "results.json"
    require(
        results.is_file(),
        f"{checkpoint} is not a checkpoint: {folder / CHECKPOINT} does not exist.",
    )
    try:
        name = best_on_dev(json.loads(results.read_text(encoding="utf-8")), folder / "systems")
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise ComboError(f"{results} is damaged. Name a folder under systems/.") from error
    require(name, f"{checkpoint} holds no trained system. Give the out folder of combo train.")
    log.info("Using %s, the best system of %s on dev.", name, checkpoint)
    return folder / "systems" / name


def best_on_dev(results: Mapping[str, Any], systems: Path) -> str:
    """By the rate that was tuned. Of equals, it is the one that was trained last.

    What ``method=best`` dropped does not count: it gains within the noise, or harms the other rate.
    """
    saved = {path.parent.name for path in systems.glob(f"*/{CHECKPOINT}")}
    dev = {name: each["dev"] for name, each in results["systems"].items() if "dev" in each}
    dropped = {name for name, step in results.get("steps", {}).items() if not step["kept"]}
    names = [name for name in reversed(dev) if name in (saved - dropped or saved)]
    rates = {results.get("models", {}).get(name, {}).get("tuned_rate") for name in names}
    return min(names, key=lambda name: dev[name]["cer" if rates == {"cer"} else "wer"], default="")


def load(
    checkpoint: str | PathLike[str],
    device: str | torch.device = "auto",
    engine: str = "auto",
    emissions: nn.Module | None = None,
) -> Any:
    """Open a checkpoint folder on ``device``, to search with the ``k2`` or ``native`` engine.

    The folder of a run means its system that was best on dev.
    The result is a :class:`System`, or a fusion of several, which has them as ``members``.
    A system saved with a module of your own needs such a module as ``emissions``, to load into.
    """
    path = find_checkpoint(checkpoint) / CHECKPOINT
    target, search = choose_device(device), SearchConfig(engine)
    system = storage.load(path, _builders)
    require(isinstance(system, Recogniser), f"{path} does not hold a system.")
    if isinstance(system, System) and isinstance(system.emissions, ForeignModule):
        system.model.emissions = system.emissions.fill(emissions, checkpoint)
    else:
        require(emissions is None, f"{checkpoint} has emissions of its own. See with_emissions.")
    for member in single_systems(system):
        member.search = search
    return system.to(target)
