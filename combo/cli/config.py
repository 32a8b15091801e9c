"""The typed settings of each verb, against which Hydra checks ``configs/`` and the command line."""

import importlib
import pkgutil
from dataclasses import dataclass, field

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING

import combo.methods.config
from combo.common.errors import require
from combo.corpus.config import CorpusConfig, check_encoding
from combo.experiment.config import ExperimentConfig
from combo.fusion.config import FileFusionConfig
from combo.methods.config.stages import MethodConfig
from combo.search.config import SearchConfig
from combo.training.bagging_config import MERGE_CRITERIA, RefinementConfig, check_refinement


def _check_format(name: str, *choices: str) -> None:
    require(name in choices, f"format={name} is unknown. Choose {', '.join(choices)}.")


@dataclass
class TrainConfig(ExperimentConfig):
    method: MethodConfig = MISSING

    def __post_init__(self) -> None:
        super().__post_init__()
        fine_tuning = self.init is not None
        reason = "with init, whose checkpoint fixes it" if fine_tuning else "without init"
        for prefix, group, defaults, keys in [
            ("", self, ExperimentConfig(), ["features", "hmm", "tree"] * fine_tuning),
            ("corpus.", self.corpus, CorpusConfig(), ["sample_rate"] * fine_tuning),
            ("method.", self.method, type(self.method)(), self.method.unused(fine_tuning)),
        ]:
            for key in keys:
                is_default = getattr(group, key) == getattr(defaults, key)
                require(is_default, f"{prefix}{key} cannot be set {reason}.")


@dataclass
class CheckpointConfig:
    checkpoint: str = MISSING
    imports: list[str] = field(default_factory=list)  # modules of your own that it needs
    device: str = "auto"
    search: SearchConfig = field(default_factory=SearchConfig)


@dataclass
class AlignConfig(CheckpointConfig):
    corpus: CorpusConfig = field(default_factory=CorpusConfig)
    split: str = "test"
    out: str = MISSING

    def __post_init__(self) -> None:
        require(
            self.split.strip(".") and not {"/", "\\"} & set(self.split),
            f"split={self.split} must be the name of a split, not a path.",
        )


@dataclass
class EvalConfig(AlignConfig):
    rescore_lm: str | None = None
    supervision: str | None = None
    lattices: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.lattices in (None, "slf", "kaldi"), "lattices must be slf or kaldi.")


@dataclass
class CheckConfig:
    corpus: CorpusConfig = field(default_factory=CorpusConfig)


@dataclass
class ReportConfig:
    out: str = MISSING


@dataclass
class TranscribeConfig(CheckpointConfig):
    audio: str = MISSING
    format: str = "text"
    channel: int = 0
    nbest: int = 1

    def __post_init__(self) -> None:
        _check_format(self.format, "text", "ctm", "json")
        require(self.channel >= 0, "channel must be 0 or more.")
        require(self.nbest == 1 or self.format == "json", "nbest needs format=json.")


@dataclass
class OptionalCorpusConfig(CorpusConfig):
    name: str = ""  # no corpus

    def __post_init__(self) -> None:
        if self.name:
            super().__post_init__()
            return
        for key, value in vars(self).items():
            require(value == getattr(type(self), key), f"corpus.{key} needs corpus=NAME.")


@dataclass
class RestructureConfig(CheckpointConfig):
    gaussians: int = MISSING
    out: str = MISSING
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


@dataclass
class ScoreConfig:
    ref: str = MISSING
    hyp: str = MISSING
    format: str = "text"
    encoding: str | None = None

    def __post_init__(self) -> None:
        _check_format(self.format, "text", "json")
        check_encoding(self.encoding)


_SCHEMAS = {
    "train": TrainConfig,
    "eval": EvalConfig,
    "align": AlignConfig,
    "check": CheckConfig,
    "report": ReportConfig,
    "transcribe": TranscribeConfig,
    "restructure": RestructureConfig,
    "score": ScoreConfig,
    "fuse": FileFusionConfig,
}


def register(verb: str) -> None:
    """Only that verb's schemas, since each takes Hydra a while."""
    store = ConfigStore.instance()
    store.store(f"{verb}_schema", _SCHEMAS[verb])
    if verb != "train":
        return
    for _, name, _ in pkgutil.iter_modules(combo.methods.config.__path__):
        module = importlib.import_module(f"combo.methods.config.{name}")
        if schema := getattr(module, f"{name.title().replace('_', '')}Config", None):
            store.store(f"{name}_schema", schema, package="method")
