"""Settings of ``combo train``."""

from dataclasses import dataclass, field

from omegaconf import MISSING

from combo.common.errors import require
from combo.corpus.config import CorpusConfig
from combo.experiment.config import ExperimentConfig
from combo.methods.config.stages import MethodConfig


@dataclass
class TrainConfig(ExperimentConfig):
    method: MethodConfig = MISSING
    imports: list[str] = field(default_factory=list)  # modules of your own that init needs
    keep_gb: float | None = None  # of this run's stages, in the cache that it leaves

    def __post_init__(self) -> None:
        super().__post_init__()
        require((self.keep_gb or 0) >= 0, "keep_gb must not be negative.")
        fine_tuning = self.init is not None
        reason = "with init, whose checkpoint fixes it" if fine_tuning else "without init"
        fixed = ["features", "baseline_feature", "hmm", "tree"]
        for prefix, group, defaults, keys in [
            ("", self, ExperimentConfig(), fixed * fine_tuning),
            ("corpus.", self.corpus, CorpusConfig(), ["sample_rate"] * fine_tuning),
            ("method.", self.method, type(self.method)(), self.method.unused(fine_tuning)),
        ]:
            for key in keys:
                is_default = getattr(group, key) == getattr(defaults, key)
                require(is_default, f"{prefix}{key} cannot be set {reason}.")
