"""Settings of ``combo check``."""

from dataclasses import dataclass, field

from combo.corpus.config import CorpusConfig


@dataclass
class CheckConfig:
    corpus: CorpusConfig = field(default_factory=CorpusConfig)
    out: str | None = None  # a folder for the corpus as it was read
