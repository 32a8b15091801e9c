"""Settings of ``combo score``."""

from dataclasses import dataclass
from typing import Any

from omegaconf import MISSING

from combo.cli.config.common import check_format
from combo.common.errors import require
from combo.corpus.config import check_encoding, check_spelling

_FILE_FORMATS = ("text", "trn", "stm", "ctm", "lines")


@dataclass
class ScoreConfig:
    ref: str = MISSING
    hyp: str = MISSING
    format: str = "text"
    encoding: str | None = None
    ref_format: str | None = None  # text, trn, stm, ctm or lines; None detects it
    hyp_format: str | None = None
    checkpoint: str | None = None  # whose spelling rule and words to use, as eval does
    letters: str | None = None  # these four are as corpus.letters and the rest
    case: str | None = None
    language: str | None = None
    noise: Any = None
    interval: bool = False  # either of the next two implies it
    baseline: str | None = None  # other hypotheses, to compare with
    utt2spk: str | None = None  # lines of "<id> <speaker>"; None looks beside a Kaldi text

    def __post_init__(self) -> None:
        check_format(self.format, "text", "json")
        check_encoding(self.encoding)
        check_spelling(self.letters, self.case, self.language, self.noise)
        for key in ("ref_format", "hyp_format"):
            require(
                getattr(self, key) in (None, *_FILE_FORMATS),
                f"{key}={getattr(self, key)} is unknown. Choose {', '.join(_FILE_FORMATS)}.",
            )
