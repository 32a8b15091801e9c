"""The folders of the jobs of ``combo train --multirun``, which all lie in ``out``.

Hydra's own sweeper goes through a grid, so a job's folder is named after its values, and the same
command finds it again. A sweeper such as Optuna's may draw the same values twice, or values that
make no name, so its trials are numbered.
"""

import hashlib
import itertools
import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from combo.common.files import file_stems
from combo.config.verbs import TrainConfig

log = logging.getLogger(__name__)

_PUNCTUATION = re.compile(r"[^\w.+-]+")  # which the name of a job's folder does without
_LONGEST_NAME = 140  # in bytes, beyond which a hash tells the jobs apart


def is_trial() -> bool:
    """Return whether this job was chosen by a sweeper that learns from the jobs' results."""
    job = HydraConfig.get()
    return job.mode == RunMode.MULTIRUN and not job.sweeper._target_.endswith(".BasicSweeper")


def in_own_folder(
    config: TrainConfig, settings: DictConfig, arguments: Sequence[str]
) -> TrainConfig:
    """Return the settings of a job of a sweep, with a folder of its own and the cache of ``out``.

    Jobs of a grid that differ only in their method share a folder, since their systems have
    different names. A grid that varies ``out`` itself is left as it is, and so is a single run.

    Args:
        config: The job's settings, as they were built from ``settings``.
        arguments: The words of the command line.
    """
    job, out = HydraConfig.get(), Path(config.out).expanduser()
    if is_trial():
        folder = _new_trial_folder(out, job.job.num)
        log.info("This trial's folder is %s.", folder)
    elif job.mode != RunMode.MULTIRUN or OmegaConf.is_interpolation(settings, "out"):
        return config
    else:
        swept = _swept_values(list(job.overrides.task), arguments)
        if not swept or "out" in swept:
            return config
        folder = out / _name_of(swept)
    return replace(config, out=str(folder), cache=config.cache or str(out / "cache"))


def _new_trial_folder(out: Path, first_number: int) -> Path:
    """Make the first folder from this number on that no trial has, of this sweep or another."""
    out.mkdir(parents=True, exist_ok=True)
    numbers = itertools.count(first_number)
    while True:
        folder = out / f"trial-{next(numbers)}"
        try:
            folder.mkdir()  # Of two jobs that try this at once, only one succeeds.
        except FileExistsError:
            continue
        return folder


def _swept_values(overrides: list[str], arguments: Sequence[str]) -> dict[str, object]:
    """Return the values among a job's ``overrides`` that the command line does not fix, by key."""
    parser = OverridesParser.create()
    words = [word for word in arguments if "=" in word and not word.startswith("-")]
    fixed = {
        override.key_or_group
        for override in parser.parse_overrides(words)
        if not override.is_sweep_override()
    }
    return {
        override.key_or_group: override.value()
        for override in parser.parse_overrides(overrides)
        if override.key_or_group not in {*fixed, "method"}
    }


def _name_of(swept: dict[str, object]) -> str:
    """Return the name of the folder for some values of the swept keys.

    >>> _name_of({"seed": 1, "corpus.speeds": [0.9, 1.1]})
    'seed-1_corpus.speeds-0.9_1.1'
    """
    parts = []
    for key, value in swept.items():
        plain_value = _PUNCTUATION.sub("_", str(value)).strip("_")
        parts.append(f"{key}-{plain_value}")
    name = "_".join(parts)
    if len(name.encode()) > _LONGEST_NAME:
        name = f"{hashlib.sha256(name.encode()).hexdigest()[:8]}_{name}"
    return file_stems([name])[0]
