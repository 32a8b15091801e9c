"""Settings of ``combo eval``."""

from dataclasses import dataclass

from combo.cli.config.common import SplitConfig
from combo.common.errors import require


@dataclass
class EvalConfig(SplitConfig):
    rescore_lm: str | None = None
    supervision: str | None = None
    lattices: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.lattices in (None, "slf", "kaldi"), "lattices must be slf or kaldi.")
