"""The settings of ``combo compare``."""

from dataclasses import dataclass

from combo.common.errors import require
from combo.config.decoding import SearchConfig
from combo.config.settings import REQUIRED, Settings, group, same_as, setting
from combo.config.verbs import CheckpointConfig, OptionalCorpusConfig, SplitConfig


@dataclass
class CompareConfig(Settings):
    """What to compare, and on which speech."""

    runs: list[str] = setting(
        REQUIRED,
        "These are compared with the first of them, as in runs=[exp/a,exp/b]. Each is the folder "
        "of a run, of a sweep, of combo eval, or of a system within a run. With corpus=NAME, it "
        "may be any checkpoint.",
        nonempty=True,
        main=True,
    )
    split: str = same_as(SplitConfig, "split")
    format: str = setting(
        "text", "The table is printed in this format.", choices=("text", "json"), main=True
    )
    corpus: OptionalCorpusConfig = group(
        OptionalCorpusConfig,
        "With corpus=NAME, each system decodes this corpus's split anew. Without it, the stored "
        "results are compared.",
    )
    imports: list[str] = same_as(CheckpointConfig, "imports")
    device: str = same_as(CheckpointConfig, "device")
    search: SearchConfig = same_as(CheckpointConfig, "search")

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("imports", "device", "search"):
            require(
                self.corpus.name or self.is_default(key),
                f"{key} needs corpus=NAME, since nothing is decoded without one.",
            )
