"""Settings of ``combo gpu``."""

from dataclasses import dataclass, field

from combo.common.errors import require
from combo.search.config import SearchConfig


@dataclass
class GpuConfig:
    device: str = "cuda"
    search: SearchConfig = field(default_factory=SearchConfig)
    minutes: float = 30.0
    states: int = 2000
    repeats: int = 50
    out: str = "gpu-check.json"
    overwrite: bool = False  # replace files that are not this command's own, and keep a copy

    def __post_init__(self) -> None:
        require(0 < self.minutes <= 600, "minutes must be above 0, and at most 600.")
        require(100 <= self.states <= 20_000, "states must be from 100 to 20000.")
        require(self.repeats >= 2, "repeats must be at least 2.")
