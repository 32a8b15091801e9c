"""Settings of ``combo report``."""

from dataclasses import dataclass

from omegaconf import MISSING


@dataclass
class ReportConfig:
    out: str = MISSING
