"""The settings of ROVER, and of ``combo fuse``, which combines other recognisers' files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from combo.common.errors import require
from combo.config.corpus import CorpusConfig
from combo.config.settings import REQUIRED, Settings, overwrite_setting, same_as, setting

FUSION_NAMES = ("rover", "nbest_rover", "letter_vote", "frame_wer", "consensus", "union")
_SENTENCE_VOTES = ("nbest_rover", "letter_vote")
_CONFIDENCE_VOTES = ("average", "maximum", "share")
_LATTICE_KEYS = ("posterior_scale", "lm_weights", "frame_seconds", "node_times", "nbest")

# These keys are read only by some fusions.
_FUSIONS_BY_KEY = {
    "vote": ("rover",),
    "alpha": ("rover",),
    "null_confidence": ("rover", "letter_vote"),
    "word_cost": ("letter_vote",),
    "nbest": _SENTENCE_VOTES,
    "system_weights": FUSION_NAMES[1:],
}


@dataclass
class RoverConfig(Settings):
    """How ROVER weighs a word's share of the votes against its confidence."""

    vote: str = setting(
        "frequency",
        "With frequency, ROVER only counts votes. Otherwise a word's confidence counts too: the "
        "average or the maximum over its votes, or their share of all the confidence in the slot.",
        choices=("frequency", *_CONFIDENCE_VOTES),
    )
    alpha: float = setting(
        0.5,
        "A word scores this times its share of the votes, and the rest times its confidence.",
        at_least=0,
        at_most=1,
    )
    null_confidence: float = setting(
        0.7, "A vote for no word has this confidence.", at_least=0, at_most=1
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("alpha", "null_confidence"):
            require(
                self.uses_confidences or self.is_default(key),
                f"{key} cannot be set with vote=frequency. Choose {', '.join(_CONFIDENCE_VOTES)}.",
            )

    @property
    def uses_confidences(self) -> bool:
        return self.vote != "frequency"


def _check_inputs(key: str, paths: list[str]) -> None:
    require(len(paths) >= 2, f"{key} needs two files or more, as in {key}=[a.ctm,b.ctm].")
    require(
        all(isinstance(path, str) and path for path in paths),
        f"Each of {key} must be the path of a file.",
    )


def _check_file(key: str, path: str) -> None:
    require(path and not Path(path).is_dir(), f"{key}={path} must name a file.")


@dataclass
class FileFusionConfig(Settings):
    """The settings of ``combo fuse``: which recognisers' files to fuse, and how."""

    vote: str | None = setting(
        None,
        "With frequency, ROVER only counts votes. Otherwise a word's confidence counts too: the "
        "average or the maximum over its votes, or their share of all the confidence in the slot. "
        "With null, it is maximum for two inputs that have confidences, and otherwise frequency.",
        choices=("frequency", *_CONFIDENCE_VOTES),
    )
    alpha: float = same_as(RoverConfig, "alpha")
    null_confidence: float = same_as(RoverConfig, "null_confidence")
    inputs: list[str] = setting(
        REQUIRED,
        "These are two or more CTM files, lattices or N-best lists, as in [a.ctm,b.ctm]. The first "
        "wins ties, so put the best recogniser first.",
        check=_check_inputs,
        main=True,
    )
    out: str = setting(
        REQUIRED,
        "The fused words are written to this file, which is usually a CTM.",
        check=_check_file,
        main=True,
    )
    overwrite: bool = overwrite_setting()
    fusion: str | None = setting(
        None,
        "The inputs are fused in this way. CTM files take rover or letter_vote, N-best lists take "
        "nbest_rover or letter_vote, and lattices take any but rover. With null, it is letter_vote "
        "for two CTM files, and rover for more or if vote is set.",
        choices=FUSION_NAMES,
        main=True,
    )
    encoding: str | None = same_as(CorpusConfig, "encoding")
    posterior_scale: float = setting(
        0.75,
        "The log scores of paths are multiplied by this before they become posteriors.",
        above=0,
    )
    system_weights: list[float] | None = setting(
        None,
        "Each input has this weight. With null, all have the same.",
        above=0,
        below=1_000_000,
    )
    lm_weights: list[float] | None = setting(
        None,
        "The acoustic scores of each input are divided by this. With null, it is an SLF file's "
        "own, or else 10.",
        above=0,
        below=1_000_000,
    )
    nbest: int = setting(
        30, "In nbest_rover and letter_vote, this many sentences of each input vote.", at_least=1
    )
    word_cost: float = setting(
        0.5,
        "In letter_vote, a wrong word costs as much as this many wrong letters, beside its own. "
        "The higher it is, the fewer words are put together from the letters of several inputs.",
        at_least=0,
        below=1_000_000,
    )
    frame_seconds: float = setting(
        0.01, "A frame of the lattices lasts this many seconds.", at_least=0.001, at_most=1
    )
    node_times: str | None = setting(
        None,
        "The time on an SLF node is this edge of its word. With null, that is detected.",
        choices=("start", "end"),
    )
    case: str = setting(
        "fold",
        "With fold, words that differ only in capitals are one word. With keep, they are not.",
        choices=("fold", "keep"),
    )
    language: str | None = same_as(CorpusConfig, "language")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_kinds_of_input()
        for key, fusions in _FUSIONS_BY_KEY.items():
            is_read = self.chosen_fusion in fusions
            require(
                is_read or self.is_default(key),
                f"{key} cannot be set with fusion={self.chosen_fusion}.",
            )
        for key in _LATTICE_KEYS if self.reads_ctms else ():
            require(self.is_default(key), f"{key} cannot be set for CTM files.")
        if self.chosen_fusion == "rover":
            self.rover_settings(have_confidences=True)  # This checks them.
        for key in ("system_weights", "lm_weights"):
            weights = getattr(self, key)
            require(
                weights is None or len(weights) == len(self.inputs),
                f"{key} needs one number for each of the inputs.",
            )

    @property
    def chosen_fusion(self) -> str:
        """Return ``fusion``, or else its default. Two inputs always tie on a count of votes."""
        if self.fusion is not None:
            return self.fusion
        return "letter_vote" if len(self.inputs) == 2 and self.vote is None else "rover"

    @property
    def reads_ctms(self) -> bool:
        """Tell whether the inputs are CTM files, and not lattices or N-best lists."""
        if self.fusion == "letter_vote":
            return any(map(is_ctm, self.inputs))
        return self.fusion in (None, "rover")

    def rover_settings(self, have_confidences: bool) -> RoverConfig:
        """Return the settings of ROVER, given whether all the inputs' words have confidences."""
        usual = "maximum" if len(self.inputs) == 2 and have_confidences else "frequency"
        return RoverConfig(self.vote or usual, self.alpha, self.null_confidence)

    def lattice_settings(self) -> dict[str, Any]:
        """Return the arguments of the class that fuses lattices."""
        keys = [key for key, fusions in _FUSIONS_BY_KEY.items() if self.chosen_fusion in fusions]
        return {key: getattr(self, key) for key in ["posterior_scale", *keys]}

    def _check_kinds_of_input(self) -> None:
        for path in self.inputs:
            require(
                self.reads_ctms or not is_ctm(path),
                f"fusion={self.fusion} cannot fuse CTM files such as {path}. Use rover or "
                "letter_vote.",
            )
            require(
                not self.reads_ctms or not _has_suffix(path, ".slf", ".lat"),
                f"This fusion reads CTM files, not {path}. If all the inputs are lattices, try "
                "fusion=letter_vote or fusion=consensus.",
            )
            if is_nbest_list(path):
                require(
                    self.fusion in _SENTENCE_VOTES and not self.reads_ctms,
                    f"{path} needs fusion=nbest_rover or fusion=letter_vote, and no CTM beside it.",
                )
                require(
                    not self.out.lower().endswith(".ctm"),
                    f"{path} has no times, so out cannot be a CTM. Name a .hyp file.",
                )


def is_nbest_list(path: str) -> bool:
    """Tell by its name whether a file is an N-best list."""
    return _has_suffix(path, ".nbest")


def is_ctm(path: str) -> bool:
    """Tell by its name whether a file is a CTM."""
    return _has_suffix(path, ".ctm")


def _has_suffix(path: str, *suffixes: str) -> bool:
    return path.lower().removesuffix(".gz").endswith(suffixes)
