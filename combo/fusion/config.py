"""The settings of late fusion. This module stays light, so that ``--help`` is quick."""

from dataclasses import dataclass
from pathlib import Path

from omegaconf import MISSING

from combo.common.errors import require
from combo.corpus.config import check_encoding

VOTES = ("frequency", "average", "maximum", "share")


@dataclass
class RoverConfig:
    """A word scores ``alpha * its share of the votes + (1 - alpha) * its confidence``.

    ``vote`` says what that confidence is: the average or the maximum over the word's votes, or
    their share of all the confidence in the slot. With ``frequency``, only the votes count.
    """

    vote: str = "frequency"
    alpha: float = 0.5
    null_confidence: float = 0.7  # of a vote for no word

    def __post_init__(self) -> None:
        require(self.vote in VOTES, f"vote={self.vote} is unknown. Choose {', '.join(VOTES)}.")
        for key in ("alpha", "null_confidence"):
            require(0 <= getattr(self, key) <= 1, f"{key} must be from 0 to 1.")
            require(
                self.uses_confidences or getattr(self, key) == getattr(RoverConfig, key),
                f"{key} cannot be set with vote=frequency. Choose {', '.join(VOTES[1:])}.",
            )

    @property
    def uses_confidences(self) -> bool:
        return self.vote != "frequency"


@dataclass
class FileFusionConfig(RoverConfig):
    """Which recognisers' files to fuse, and how."""

    inputs: list[str] = MISSING
    out: str = MISSING
    fusion: str = "rover"
    encoding: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.fusion == "rover", f"fusion={self.fusion} cannot fuse CTM files. Use rover.")
        require(
            len(self.inputs) >= 2, "inputs needs two files or more, as in inputs=[a.ctm,b.ctm]."
        )
        require(
            all(isinstance(path, str) and path for path in self.inputs),
            "Each of inputs must be the path of a file.",
        )
        require(self.out and not Path(self.out).is_dir(), f"out={self.out} must name a file.")
        check_encoding(self.encoding)
