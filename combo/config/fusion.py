"""The settings of ROVER, and of ``combo fuse``, which combines other recognisers' files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from combo.common.errors import require
from combo.config.corpus import CorpusConfig
from combo.config.settings import REQUIRED, Settings, overwrite_setting, same_as, setting

FUSION_NAMES = ("rover", "nbest_rover", "frame_wer", "consensus", "union")
_CONFIDENCE_VOTES = ("average", "maximum", "share")
_LATTICE_KEYS = ("posterior_scale", "system_weights", "lm_weights", "frame_seconds", "node_times")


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
class FileFusionConfig(RoverConfig):
    """The settings of ``combo fuse``: which recognisers' files to fuse, and how."""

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
    fusion: str = setting(
        "rover",
        "The inputs are fused in this way. Only rover reads CTM files. The others read lattices, "
        "and nbest_rover also N-best lists.",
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
        "The lattices of each input have this weight. With null, all have the same.",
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
        30, "With fusion=nbest_rover, this many sentences of each input vote.", at_least=1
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
        unread = list(_LATTICE_KEYS) if self.fusion == "rover" else ["vote"]
        if self.fusion != "nbest_rover":
            unread.append("nbest")
        for key in unread:
            require(self.is_default(key), f"{key} cannot be set with fusion={self.fusion}.")
        for key in ("system_weights", "lm_weights"):
            weights = getattr(self, key)
            require(
                weights is None or len(weights) == len(self.inputs),
                f"{key} needs one number for each of the inputs.",
            )

    def lattice_settings(self) -> dict[str, Any]:
        """Return the arguments of the class that fuses lattices."""
        keys = ["posterior_scale", "system_weights"]
        if self.fusion == "nbest_rover":
            keys.append("nbest")
        return {key: getattr(self, key) for key in keys}

    def _check_kinds_of_input(self) -> None:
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


def is_nbest_list(path: str) -> bool:
    """Tell by its name whether a file is an N-best list."""
    return path.lower().endswith((".nbest", ".nbest.gz"))
