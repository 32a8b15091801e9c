"""The folder of each job of a sweep whose jobs would all write to one ``out``."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from combo.cli.config.train import TrainConfig
from combo.common.files import file_stems

_PUNCTUATION = re.compile(r"[^\w.+-]+")


def in_own_folder(
    config: TrainConfig, settings: DictConfig, arguments: Sequence[str]
) -> TrainConfig:
    """Return the settings of a job, with a folder in ``out`` that is named after what is swept.

    All jobs keep the cache of ``out``. Those that differ only in their method share a folder, since
    their systems have different names. So do those of a sweep that varies ``out`` itself.

    Args:
        arguments: The words of the command line, which has the sweep.
    """
    job = HydraConfig.get()
    if job.mode != RunMode.MULTIRUN or OmegaConf.is_interpolation(settings, "out"):
        return config
    parser = OverridesParser.create()
    given = parser.parse_overrides([word for word in arguments if "=" in word and word[0] != "-"])
    fixed = {override.key_or_group for override in given if not override.is_sweep_override()}
    swept = {
        override.key_or_group: override.value()
        for override in parser.parse_overrides(list(job.overrides.task))
        if override.key_or_group not in {*fixed, "method"}
    }
    if not swept or "out" in swept:
        return config
    parts = (
        f"{key}-{_PUNCTUATION.sub('_', str(value)).strip('_')}" for key, value in swept.items()
    )
    (name,) = file_stems(["_".join(parts)])
    out = Path(config.out)
    return replace(config, out=str(out / name), cache=config.cache or str(out / "cache"))
