"""The settings of late fusion. This module stays light, so that ``--help`` is quick."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from omegaconf import MISSING

from combo.common.errors import require
from combo.common.text import check_encoding
from combo.config.corpus import check_spelling

VOTES = ("frequency", "average", "maximum", "share")
FUSION_NAMES = ("rover", "nbest_rover", "frame_wer", "consensus", "union")
_LATTICE_KEYS = ["posterior_scale", "system_weights", "lm_weights", "frame_seconds", "node_times"]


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
    overwrite: bool = False  # replace files that are not this command's own, and keep a copy
    fusion: str = "rover"
    encoding: str | None = None
    # The rest is for lattices and N-best lists, which all fusions but rover read.
    posterior_scale: float = 0.75
    system_weights: list[float] | None = None  # null is equal weights
    lm_weights: list[float] | None = None  # null takes a file's own, or else 10
    nbest: int = 30
    frame_seconds: float = 0.01
    node_times: str | None = None  # start or end, of the word on an SLF node; null detects it
    # Which spellings are one word, in every fusion. These are as corpus.case and corpus.language.
    case: str = "fold"
    language: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.fusion in FUSION_NAMES,
            f"fusion={self.fusion} is unknown. Choose {', '.join(FUSION_NAMES)}.",
        )
        require(
            len(self.inputs) >= 2, "inputs needs two files or more, as in inputs=[a.ctm,b.ctm]."
        )
        require(
            all(isinstance(path, str) and path for path in self.inputs),
            "Each of inputs must be the path of a file.",
        )
        require(self.out and not Path(self.out).is_dir(), f"out={self.out} must name a file.")
        check_encoding(self.encoding)
        check_spelling(None, self.case, self.language, None)
        require(self.node_times in (None, "start", "end"), "node_times must be start or end.")
        self._check_inputs()
        unread = ["vote"] if self.fusion != "rover" else _LATTICE_KEYS
        for key in unread + ["nbest"] * (self.fusion != "nbest_rover"):
            is_default = getattr(self, key) == getattr(FileFusionConfig, key)
            require(is_default, f"{key} cannot be set with fusion={self.fusion}.")
        require(0.001 <= self.frame_seconds <= 1, "frame_seconds must be from 0.001 to 1.")
        for key in ("system_weights", "lm_weights"):
            values = getattr(self, key)
            require(
                values is None
                or (len(values) == len(self.inputs) and all(0 < each < 1e6 for each in values)),
                f"{key} needs one number above zero for each of the inputs.",
            )

    def _check_inputs(self) -> None:
        for path in self.inputs:
            name = path.lower().removesuffix(".gz")
            require(
                self.fusion == "rover" or not name.endswith(".ctm"),
                f"fusion={self.fusion} cannot fuse CTM files such as {path}. Use rover.",
            )
            require(
                self.fusion != "rover" or not name.endswith((".slf", ".lat")),
                f"fusion=rover reads CTM files, not {path}. Try fusion=consensus.",
            )
            if is_nbest_list(path):
                require(self.fusion == "nbest_rover", f"{path} needs fusion=nbest_rover.")
                require(
                    not self.out.lower().endswith(".ctm"),
                    f"{path} has no times, so out cannot be a CTM. Name a .hyp file.",
                )

    def lattice_settings(self) -> dict[str, Any]:
        """The arguments of the fusion."""
        keys = ["posterior_scale", "system_weights"] + ["nbest"] * (self.fusion == "nbest_rover")
        return {key: getattr(self, key) for key in keys}


def is_nbest_list(path: str) -> bool:
    return path.lower().endswith((".nbest", ".nbest.gz"))
