"""Opening a checkpoint of any kind."""

import importlib
import pkgutil
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import nn

from combo.common import storage
from combo.common.device import choose_device
from combo.common.errors import require
from combo.search.config import SearchConfig
from combo.system.foreign import ForeignModule
from combo.system.recogniser import CHECKPOINT, Recogniser
from combo.system.system import System, single_systems

# Importing a module is what makes its classes storable.
for _package in ("combo.features", "combo.emissions", "combo.system", "combo.fusion"):
    for _module in pkgutil.iter_modules(importlib.import_module(_package).__path__):
        importlib.import_module(f"{_package}.{_module.name}")


def load(
    checkpoint: str | PathLike[str],
    device: str | torch.device = "auto",
    engine: str = "auto",
    emissions: nn.Module | None = None,
) -> Any:
    """Open a checkpoint folder on ``device``, to search with the ``k2`` or ``native`` engine.

    The result is a :class:`System`, or a fusion of several, which has them as ``members``.
    A system saved with a module of your own needs such a module as ``emissions``, to load into.
    """
    path = Path(checkpoint).expanduser() / CHECKPOINT
    target, search = choose_device(device), SearchConfig(engine)
    require(path.is_file(), f"{checkpoint} is not a checkpoint: {path} does not exist.")
    system = storage.load(path)
    require(isinstance(system, Recogniser), f"{path} does not hold a system.")
    if isinstance(system, System) and isinstance(system.emissions, ForeignModule):
        system.model.emissions = system.emissions.fill(emissions, checkpoint)
    else:
        require(emissions is None, f"{checkpoint} has emissions of its own. See with_emissions.")
    for member in single_systems(system):
        member.search = search
    return system.to(target)
