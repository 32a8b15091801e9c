"""Settings of a training run, apart from its method."""

from dataclasses import dataclass, field

from omegaconf import MISSING

from combo.common.errors import require
from combo.corpus.config import CorpusConfig
from combo.features.config import FeatureConfig
from combo.graphs.config import HmmConfig
from combo.search.config import SearchConfig
from combo.system.config import DecodeConfig
from combo.training.config import TrainingConfig, TreeConfig


@dataclass
class TuningConfig:
    """The grid that is searched on dev. A list of one value fixes it."""

    lm_weights: list[float] = field(default_factory=lambda: [float(n) for n in range(5, 25)])
    insertion_penalties: list[float] = field(
        default_factory=lambda: [-1.0, -0.5, 0.0, 0.5, 1.0, 1.5, 2.0, 3.0]
    )
    widen: bool = True  # the grid, until its best point is inside it
    acoustic_scale: bool = True  # search again at the scale that dev wants, unless one is set
    rate: str = "auto"  # wer or cer; auto is cer for a text without spaces

    def __post_init__(self) -> None:
        require(self.rate in ("auto", "wer", "cer"), "tuning.rate must be auto, wer or cer.")
        require(
            self.insertion_penalties and self.lm_weights and min(self.lm_weights) > 0,
            "tuning needs at least one insertion penalty, and LM weights above zero.",
        )


@dataclass
class ExperimentConfig:
    out: str = MISSING
    init: str | None = None  # a checkpoint to fine-tune
    device: str = "auto"
    seed: int = 0
    decode_unknown: bool = False  # let the LM's unknown word stand for spoken noise in the graph
    rescore_lm: str | None = None  # an ARPA file whose scores replace the corpus LM's in lattices
    corpus: CorpusConfig = field(default_factory=CorpusConfig)
    features: FeatureConfig = field(default_factory=FeatureConfig)
    hmm: HmmConfig = field(default_factory=HmmConfig)
    tree: TreeConfig = field(default_factory=TreeConfig)
    training: TrainingConfig = field(default_factory=TrainingConfig)
    search: SearchConfig = field(default_factory=SearchConfig)
    decode: DecodeConfig = field(default_factory=DecodeConfig)
    tuning: TuningConfig = field(default_factory=TuningConfig)
    baseline_feature: str = "mfcc"  # or plp, with the cepstra, mel_bins and lifter of features.mfcc
    overwrite: bool = False  # replace files that are not this command's own, and keep a copy
    cache: str | None = None  # the folder of the stages; None is cache/ in out

    def __post_init__(self) -> None:
        require(self.seed >= 0, "seed must not be negative.")
        require(self.baseline_feature in ("mfcc", "plp"), "baseline_feature must be mfcc or plp.")
        if self.baseline_feature == "plp":
            mfcc = self.features.mfcc
            require(mfcc.mel_bins >= 12, "baseline_feature=plp needs 12 features.mfcc.mel_bins.")
