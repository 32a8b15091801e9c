"""Settings of ``method=baseline``."""

from dataclasses import dataclass, field

from combo.methods.config.stages import BASELINE_SYSTEMS, StagesConfig, check_names


@dataclass
class BaselineConfig(StagesConfig):
    systems: list[str] = field(default_factory=lambda: list(BASELINE_SYSTEMS))  # to evaluate

    def __post_init__(self) -> None:
        check_names("systems", self.systems, BASELINE_SYSTEMS)

    def unused(self, fine_tuning: bool) -> list[str]:
        return super().unused(fine_tuning) + ["systems"] * fine_tuning
