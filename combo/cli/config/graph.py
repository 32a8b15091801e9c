"""Settings of ``combo graph``."""

from dataclasses import dataclass, field

from omegaconf import MISSING

from combo.corpus.text import check_encoding


@dataclass
class GraphConfig:
    checkpoint: str = MISSING
    out: str = MISSING
    overwrite: bool = False  # replace files that are not this command's own, and keep a copy
    lexicon: str | None = None
    text: str | None = None
    lm: str | None = None
    grammar: str | None = None
    encoding: str | None = None
    imports: list[str] = field(default_factory=list)  # modules of your own that it needs

    def __post_init__(self) -> None:
        check_encoding(self.encoding)
