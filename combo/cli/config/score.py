"""Settings of ``combo score``."""

from dataclasses import dataclass

from omegaconf import MISSING

from combo.cli.config.common import check_format
from combo.corpus.config import check_encoding


@dataclass
class ScoreConfig:
    ref: str = MISSING
    hyp: str = MISSING
    format: str = "text"
    encoding: str | None = None

    def __post_init__(self) -> None:
        check_format(self.format, "text", "json")
        check_encoding(self.encoding)
