"""Settings of single-pass retraining."""

from dataclasses import dataclass, field

from combo.common.errors import require
from combo.system.config import FmllrConfig


@dataclass
class RetrainingConfig:
    """Single-pass retraining of another feature."""

    fmllr_updates: int = 2  # of a speaker-adapted stream, each followed by a pass of retraining
    fmllr: FmllrConfig = field(default_factory=FmllrConfig)
    iterations: int = 6  # of EM by the stream's own component posteriors, in the primary's states

    def __post_init__(self) -> None:
        require(
            self.fmllr_updates > 0 and self.iterations >= 0,
            "method.retraining: fmllr_updates must be above 0, and iterations not negative.",
        )
