"""What the settings of several verbs share."""

from dataclasses import dataclass, field

from omegaconf import MISSING

from combo.common.errors import require
from combo.corpus.config import CorpusConfig
from combo.search.config import SearchConfig

ANNOTATION_FORMATS = ("eaf", "textgrid", "srt")  # written as a file for each recording


def check_format(name: str, *choices: str) -> None:
    require(name in choices, f"format={name} is unknown. Choose {', '.join(choices)}.")


@dataclass
class CheckpointConfig:
    checkpoint: str = MISSING
    imports: list[str] = field(default_factory=list)  # modules of your own that it needs
    device: str = "auto"
    search: SearchConfig = field(default_factory=SearchConfig)


@dataclass
class SplitConfig(CheckpointConfig):
    corpus: CorpusConfig = field(default_factory=CorpusConfig)
    split: str = "test"
    out: str = MISSING
    overwrite: bool = False  # replace files that are not this command's own, and keep a copy

    def __post_init__(self) -> None:
        require(
            self.split.strip(".") and not {"/", "\\"} & set(self.split),
            f"split={self.split} must be the name of a split, not a path.",
        )
