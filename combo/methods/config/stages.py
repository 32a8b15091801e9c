"""What the settings of all methods share. ``_target_`` names the function that runs one."""

from dataclasses import dataclass, field
from typing import Any

from omegaconf import MISSING

from combo.common.errors import require
from combo.training.config import LdaConfig, MapConfig, MonophoneConfig, SatConfig, TriphoneConfig

BASELINE_SYSTEMS = ("mono", "triphone", "lda", "sat")


@dataclass
class MethodConfig:
    _target_: str = MISSING
    arguments: dict[str, Any] = field(default_factory=dict)  # of a function of your own

    def unused(self, fine_tuning: bool) -> list[str]:
        """The keys that nothing reads, with or without ``init``."""
        return []


def check_names(key: str, names: list[str], known: tuple[str, ...]) -> None:
    require(names and set(names) <= set(known), f"method.{key} must be of {', '.join(known)}.")


@dataclass
class StagesConfig(MethodConfig):
    """The maximum-likelihood stages, with which every method begins."""

    mono: MonophoneConfig = field(default_factory=MonophoneConfig)
    triphone: TriphoneConfig = field(default_factory=TriphoneConfig)
    lda: LdaConfig = field(default_factory=LdaConfig)
    sat: SatConfig = field(default_factory=SatConfig)
    map: MapConfig = field(default_factory=MapConfig)  # replaces them all, with init=CHECKPOINT

    def unused(self, fine_tuning: bool) -> list[str]:
        return list(BASELINE_SYSTEMS) if fine_tuning else ["map"]
