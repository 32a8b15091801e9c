"""Settings of ``combo check``."""

from dataclasses import dataclass, field

from combo.common.errors import require
from combo.corpus.config import CorpusConfig


@dataclass
class CheckConfig:
    corpus: CorpusConfig = field(default_factory=CorpusConfig)
    out: str | None = None  # a folder for the corpus as it was read
    overwrite: bool = False  # replace files that are not this command's own, and keep a copy

    def __post_init__(self) -> None:
        require(self.out or not self.overwrite, "overwrite needs out=DIR.")
