"""Settings of ``combo cache``."""

from dataclasses import dataclass

from omegaconf import MISSING

from combo.common.errors import require


@dataclass
class CacheConfig:
    out: str = MISSING
    keep_gb: float | None = None
    keep_days: float | None = None

    def __post_init__(self) -> None:
        for name in ("keep_gb", "keep_days"):
            require((getattr(self, name) or 0) >= 0, f"{name} must not be negative.")
