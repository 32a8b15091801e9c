"""Settings of ``combo restructure``."""

from dataclasses import dataclass, field

from omegaconf import MISSING

from combo.cli.config.common import CheckpointConfig
from combo.common.errors import require
from combo.corpus.config import CorpusConfig
from combo.papers.bagging.config import MERGE_CRITERIA, RefinementConfig, check_refinement


@dataclass
class OptionalCorpusConfig(CorpusConfig):
    name: str = ""  # no corpus

    def __post_init__(self) -> None:
        if self.name:
            super().__post_init__()
            return
        defaults = vars(CorpusConfig())
        for key, value in vars(self).items():
            require(key == "name" or value == defaults[key], f"corpus.{key} needs corpus=NAME.")


@dataclass
class RestructureConfig(CheckpointConfig):
    gaussians: int = MISSING
    out: str = MISSING
    overwrite: bool = False  # replace files that are not this command's own, and keep a copy
    criterion: str = "entropy"
    refinement: str | None = "vem"
    refine: RefinementConfig = field(default_factory=RefinementConfig)
    corpus: OptionalCorpusConfig = field(default_factory=OptionalCorpusConfig)
    seed: int = 0

    def __post_init__(self) -> None:
        require(
            self.criterion in MERGE_CRITERIA,
            f"criterion={self.criterion} is unknown. Choose {', '.join(MERGE_CRITERIA)}.",
        )
        check_refinement(self.refinement, bool(self.corpus.name), "corpus")
