"""Settings of the methods. ``_target_`` names the function that runs one."""

from dataclasses import dataclass, field

from omegaconf import MISSING

from combo.common.errors import require
from combo.training.config import LdaConfig, MonophoneConfig, SatConfig, TriphoneConfig

BASELINE_SYSTEMS = ("mono", "triphone", "lda", "sat")


@dataclass
class MethodConfig:
    _target_: str = MISSING


@dataclass
class BaselineConfig(MethodConfig):
    systems: list[str] = field(default_factory=lambda: list(BASELINE_SYSTEMS))  # to evaluate
    mono: MonophoneConfig = field(default_factory=MonophoneConfig)
    triphone: TriphoneConfig = field(default_factory=TriphoneConfig)
    lda: LdaConfig = field(default_factory=LdaConfig)
    sat: SatConfig = field(default_factory=SatConfig)

    def __post_init__(self) -> None:
        require(
            self.systems and set(self.systems) <= set(BASELINE_SYSTEMS),
            f"method.systems must list some of {', '.join(BASELINE_SYSTEMS)}.",
        )
