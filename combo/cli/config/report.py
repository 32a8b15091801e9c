"""Settings of ``combo report``."""

from dataclasses import dataclass

from omegaconf import MISSING


@dataclass
class ReportConfig:
    out: str = MISSING
    overwrite: bool = False  # replace files that are not this command's own, and keep a copy
