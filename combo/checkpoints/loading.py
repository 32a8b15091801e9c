"""Opening a checkpoint of any kind."""

import importlib
from os import PathLike
from typing import Any

import torch
from torch import nn

from combo.checkpoints.consistency import first_misfit
from combo.checkpoints.runs import find_checkpoint
from combo.common import storage
from combo.common.device import choose_device
from combo.common.errors import ComboError, require
from combo.search.config import SearchConfig
from combo.system.adaptation import fmllr  # noqa: F401 - which nearly every checkpoint has
from combo.system.foreign import ForeignModule
from combo.system.recogniser import CHECKPOINT, Recogniser
from combo.system.system import System, single_systems


def _builders(version: int) -> storage.Builders:
    if version == storage.FORMAT_VERSION:
        return {}
    return importlib.import_module("combo.checkpoints.migration").builders(version)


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
    try:
        misfit = first_misfit(system)
    except (ValueError, LookupError, TypeError, AttributeError, RuntimeError) as error:
        raise ComboError(f"{path} is damaged: its parts do not fit together ({error}).") from error
    require(not misfit, f"{path} is damaged: its {misfit} does not fit the other parts.")
    if isinstance(system, System) and isinstance(system.emissions, ForeignModule):
        system.model.emissions = system.emissions.fill(emissions, checkpoint)
    else:
        require(emissions is None, f"{checkpoint} has emissions of its own. See with_emissions.")
    for member in single_systems(system):
        member.search = search
    return system.to(target)
