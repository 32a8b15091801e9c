"""Settings of maximum-likelihood training."""

from dataclasses import dataclass, field

from omegaconf import MISSING

from combo.common.errors import require
from combo.config.corpus import CorpusConfig
from combo.config.decoding import (
    NETWORK_SCALE,
    DecodeConfig,
    EbwConfig,
    FmllrConfig,
    GaussianConfig,
    Pruning,
    SearchConfig,
)
from combo.config.features import FeatureConfig
from combo.config.topology import HmmConfig

# --- Settings of maximum-likelihood training.


@dataclass
class TrainingConfig:
    """What all stages share."""

    algorithm: str = "viterbi"  # or baum_welch, which weighs all paths within the beam
    beam: float = 10.0
    retry_beam: float = 40.0  # an utterance that fails with this too is skipped and counted
    acoustic_scale: float = 0.1
    gaussians: GaussianConfig = field(default_factory=GaussianConfig)

    def __post_init__(self) -> None:
        require(
            self.algorithm in ("viterbi", "baum_welch"),
            f"training.algorithm={self.algorithm} is unknown. Choose viterbi or baum_welch.",
        )
        self.pruning()

    def pruning(self, best_path: bool = False) -> Pruning:
        lattice_beam = 0.0 if best_path or self.algorithm == "viterbi" else 2.0
        return Pruning(self.beam, lattice_beam, 10_000, self.acoustic_scale, self.retry_beam)


@dataclass
class TreeConfig:
    context: int = 1  # phones on either side: 1 for triphones, 2 for quinphones
    word_positions: bool = True  # ask whether a phone begins or ends its word
    split_silence: bool = False  # let silence and spoken noise depend on context
    min_frames: float = 50.0  # of a tied state
    overgrowth: float = 1.25  # grow this many times the states wanted, then merge the closest
    share_diacritics: bool = True  # a and á share roots, and part only where the data asks

    def __post_init__(self) -> None:
        require(self.context in (1, 2), "tree.context must be 1 (triphones) or 2 (quinphones).")
        require(
            min(self.min_frames, self.overgrowth) >= 1, "tree: min_frames or overgrowth is < 1."
        )


@dataclass
class Schedule:
    """One stage of EM. A size left as null follows the hours of training speech."""

    gaussians: int | None = None
    iterations: int = 20
    realign_every: int = 7  # iterations

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            require(not isinstance(value, int) or value >= 0, f"{name} must not be negative.")
        require(self.gaussians != 0, "gaussians must be at least 1.")
        require(
            self.iterations and self.realign_every, "iterations and realign_every must not be 0."
        )

    def realigns(self, iteration: int) -> bool:
        return iteration > 0 and iteration % self.realign_every == 0

    def size_after(self, iteration: int, first: int, last: int) -> int | None:
        """The Gaussians to mix up to, in the three quarters of the iterations that grow."""
        growing = int(0.75 * self.iterations)
        return first + (last - first) * (iteration + 1) // growing if iteration < growing else None


@dataclass
class MonophoneConfig(Schedule):
    iterations: int = 24
    realign_every: int = 3
    utterances: int = 500  # the shortest, which align best from a flat start
    unsettled: int = 8  # the first iterations, each of which realigns

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.utterances, "method.mono.utterances must be at least 1.")

    def realigns(self, iteration: int) -> bool:
        return 0 < iteration < self.unsettled or super().realigns(iteration)


@dataclass
class TriphoneConfig(Schedule):
    iterations: int = 14
    states: int | None = None


@dataclass
class LdaConfig(TriphoneConfig):
    iterations: int = 18
    realign_every: int = 9
    splice: int = 3  # frames on either side
    dimension: int = 40
    stc_updates: int = 4  # of the semi-tied covariance, one every second iteration
    splice_step: int = 1  # frames from one that is spliced to the next

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.splice_step, "splice_step must be at least 1.")


@dataclass
class SatConfig(TriphoneConfig):
    iterations: int = 24
    realign_every: int = 8
    fmllr_updates: int = 7  # after the first estimate, one every second iteration
    fmllr: FmllrConfig = field(default_factory=FmllrConfig)


@dataclass
class PcaConfig:
    variance: float = 0.95  # the share that is kept
    max_dimension: int = 40

    def __post_init__(self) -> None:
        require(
            0 < self.variance <= 1 and self.max_dimension > 0,
            "method.pca: variance must be above 0 and at most 1, and max_dimension above 0.",
        )


@dataclass
class MapConfig:
    prior_frames: float = 20.0  # that each Gaussian of the starting model counts as
    iterations: int = 3

    def __post_init__(self) -> None:
        require(min(self.prior_frames, self.iterations) > 0, "map: both settings must be above 0.")


# Below the scale of decoding, so that a model has rivals even on the speech that it was trained on.
LATTICE_SCALE = 0.05


def denominator_pruning() -> Pruning:
    return Pruning(beam=9.0, lattice_beam=5.5, max_active=2000, acoustic_scale=LATTICE_SCALE)


def phone_graph_pruning() -> Pruning:
    return Pruning(beam=9.0, lattice_beam=6.0, max_active=1000, acoustic_scale=NETWORK_SCALE)


@dataclass
class SequenceConfig(EbwConfig):
    """Training Gaussians by a sequence criterion."""

    iterations: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.iterations > 0, "iterations must be at least 1.")


@dataclass
class OffsetConfig:
    """Feature-space training: fMMI and fMPE."""

    gaussians: int | None = None  # of the posteriors; null follows the hours of speech
    iterations: int = 4
    first_step: float = 0.2  # the share of the loss that the first step's gradient promises
    outer_rate: float = 0.5  # of the second layer; zero keeps its averages fixed

    def __post_init__(self) -> None:
        require(
            min(self.iterations, self.first_step) > 0 and self.outer_rate >= 0,
            "offsets: iterations and first_step must be above 0, and outer_rate not negative.",
        )
        require(self.gaussians is None or self.gaussians > 0, "offsets.gaussians must be above 0.")


# --- Model sizes from the hours of training speech.
#
# Five hours give the sizes of Kaldi's mini_librispeech recipe: 2,000 states and 15,000 Gaussians.


def monophone_gaussians(hours: float) -> int:
    return min(round(1400 * hours**0.7), 1000)


def tied_model(config: TriphoneConfig, hours: float, share: float = 1.0) -> tuple[int, int]:
    """The tied states and Gaussians that are configured, or else a share of the usual ones."""
    states = min(870 * hours**0.5, 7000) * share**0.5
    gaussians = config.gaussians or round(min(4670 * hours**0.7, 150_000) * share)
    return config.states or min(round(states), gaussians), gaussians


def offset_gaussians(hours: float) -> int:
    """Of feature-space training. The papers use 1,024 for hundreds of hours."""
    return max(2, min(round(100 * hours**0.6), 1024))


# --- Settings of a training run, apart from its method.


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
