"""Settings of ``combo score``."""

from dataclasses import dataclass, field
from typing import Any

from omegaconf import MISSING

from combo.cli.config.common import check_format
from combo.common.errors import require
from combo.corpus.config import COLUMNS, CorpusConfig, check_spelling
from combo.corpus.text import check_encoding

_FILE_FORMATS = ("text", "trn", "stm", "ctm", "lines", "corpus")


@dataclass
class ScoreConfig:
    ref: str = MISSING
    hyp: str = MISSING
    format: str = "text"
    encoding: str | None = None
    ref_format: str | None = None  # text, trn, stm, ctm, lines or corpus; None detects it
    hyp_format: str | None = None
    ref_tiers: Any = None  # these six are as corpus.tiers and the rest, each for one side
    hyp_tiers: Any = None
    ref_columns: dict[str, Any] = field(default_factory=dict)
    hyp_columns: dict[str, Any] = field(default_factory=dict)
    ref_transcript_suffix: str | None = None
    hyp_transcript_suffix: str | None = None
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
        for side in ("ref", "hyp"):
            for role in getattr(self, f"{side}_columns"):
                known = ", ".join(COLUMNS)
                require(role in COLUMNS, f"{side}_columns.{role} is unknown. Use {known}.")
            format = getattr(self, f"{side}_format")
            for key in (f"{side}_tiers", f"{side}_columns", f"{side}_transcript_suffix"):
                require(
                    format in (None, "corpus") or not getattr(self, key),
                    f"{key} does not apply to {side}_format={format}.",
                )

    def reading(self, side: str) -> CorpusConfig:
        """Return the settings with which ``ref`` or ``hyp`` is read."""
        return CorpusConfig(
            encoding=self.encoding,
            tiers=getattr(self, f"{side}_tiers"),
            columns=getattr(self, f"{side}_columns"),
            transcript_suffix=getattr(self, f"{side}_transcript_suffix"),
        )
