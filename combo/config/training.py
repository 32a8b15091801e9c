"""The settings of a training run, and of each stage that trains Gaussians.

:class:`ExperimentConfig` has all that does not depend on the method. The schedules follow Kaldi's
recipes: ``train_mono.sh``, ``train_deltas.sh``, ``train_lda_mllt.sh`` and ``train_sat.sh``.

A size that is left as null follows the hours of training speech, by the functions at the end. Five
hours give the sizes of Kaldi's mini_librispeech recipe: 2,000 states and 15,000 Gaussians.
"""

from dataclasses import dataclass
from typing import Any

from combo.common.errors import require
from combo.config.corpus import CorpusConfig
from combo.config.decoding import NETWORK_SCALE, DecodeConfig, FmllrConfig, Pruning, SearchConfig
from combo.config.features import FeatureConfig
from combo.config.settings import REQUIRED, Settings, group, overwrite_setting, setting
from combo.config.topology import HmmConfig

# This is below the scale of decoding, so that a model has competitors even on the speech that it
# was trained on.
LATTICE_SCALE = 0.05


@dataclass
class GaussianConfig(Settings):
    """The floors and smoothing with which Gaussian mixtures are estimated and mixed up."""

    key_prefix = "training.gaussians."

    variance_floor: float = setting(
        0.001, "No variance falls below this share of the variance of all frames.", above=0
    )
    weight_floor: float = setting(1e-5, "No mixture weight falls below this.", above=0)
    min_occupancy: float = setting(
        5.0, "A Gaussian with fewer frames than this keeps its mean and variance.", above=0
    )
    variance_smoothing: float = setting(
        0.0,
        "Each variance is pulled towards the mean variance of its state, which counts as this many "
        "frames.",
        at_least=0,
    )
    split_occupancy: float = setting(
        20.0, "Mixing up leaves at least this many frames for each Gaussian.", above=0
    )
    occupancy_power: float = setting(
        0.25,
        "A state's share of the Gaussians goes as its number of frames to this power.",
        at_least=0,
    )
    pooled_variance: bool = setting(False, "If true, all Gaussians share one diagonal covariance.")


@dataclass
class EbwConfig(Settings):
    """One update of Gaussians by extended Baum-Welch."""

    damping: float = setting(
        2.0,
        "This is the constant E: a Gaussian's D is at least this times the frames that push it "
        "away. More makes smaller steps.",
        above=0,
    )
    smoothing: float = setting(
        400.0, "In I-smoothing, the prior of each Gaussian counts as this many frames.", at_least=0
    )
    weight_smoothing: float = setting(
        10.0, "The prior of each state's mixture weights counts as this many frames.", at_least=0
    )
    prior: str = setting(
        "previous",
        "Smoothing pulls towards the previous iteration's model, or towards the maximum-likelihood "
        "estimate.",
        choices=("previous", "ml"),
    )


@dataclass
class TrainingConfig(Settings):
    """How all stages align their speech and estimate their Gaussians."""

    key_prefix = "training."

    algorithm: str = setting(
        "viterbi",
        "With viterbi, training counts only the best path of each utterance. With baum_welch, it "
        "weighs all paths within the beam.",
        choices=("viterbi", "baum_welch"),
    )
    beam: float = setting(
        10.0, "Alignment drops a path whose log score is this far behind the best.", above=0
    )
    retry_beam: float = setting(
        40.0,
        "An utterance that does not align is tried again with this beam. If that fails too, it is "
        "skipped and counted.",
        above=0,
    )
    acoustic_scale: float = setting(
        0.1,
        "Alignment multiplies log-likelihoods by this before it adds the graph's scores.",
        above=0,
    )
    gaussians: GaussianConfig = group(
        GaussianConfig,
        "These keys floor and smooth the Gaussians, and share them out among the states.",
    )

    def pruning(self, best_path: bool = False) -> Pruning:
        """Return the pruning of an alignment. ``best_path`` asks for one path, as in Viterbi."""
        lattice_beam = 0.0 if best_path or self.algorithm == "viterbi" else 2.0
        return Pruning(self.beam, lattice_beam, 10_000, self.acoustic_scale, self.retry_beam)


@dataclass
class TreeConfig(Settings):
    """The questions and the growth of the phonetic decision tree."""

    key_prefix = "tree."

    context: int = setting(
        1,
        "The tree asks about this many phones on either side: 1 for triphones, and 2 for "
        "quinphones.",
        choices=(1, 2),
    )
    word_positions: bool = setting(
        True, "If true, the tree may ask whether a phone begins or ends its word."
    )
    split_silence: bool = setting(
        False,
        "If true, silence and spoken noise depend on their context too. They then tend to absorb "
        "speech.",
    )
    min_frames: float = setting(
        50.0, "Each tied state needs at least this many frames.", at_least=1
    )
    overgrowth: float = setting(
        1.25,
        "The tree grows to this many times the states that are wanted, and then its closest leaves "
        "are tied.",
        at_least=1,
    )
    share_diacritics: bool = setting(
        True,
        "If true, phones that differ only in a diacritic share their roots, and part only where "
        "the data asks.",
    )


@dataclass
class Schedule(Settings):
    """The size and the iterations of one stage of EM."""

    gaussians: int | None = setting(
        None,
        "The model grows to this many Gaussians in all. With null, that follows the hours of "
        "speech.",
        at_least=1,
    )
    iterations: int = setting(
        20,
        "The stage makes this many iterations of EM. The model grows in the first three quarters "
        "of them.",
        at_least=1,
    )
    realign_every: int = setting(
        7, "This many iterations pass from one alignment of the speech to the next.", at_least=1
    )

    def realigns(self, iteration: int) -> bool:
        """Tell whether an iteration, counted from 0, begins with a new alignment."""
        return iteration > 0 and iteration % self.realign_every == 0

    def size_after(self, iteration: int, first: int, last: int) -> int | None:
        """Return the Gaussians to mix up to after an iteration, or None once growth has ended.

        The model grows evenly from ``first`` Gaussians to ``last``.

        >>> [Schedule(iterations=4).size_after(iteration, 100, 400) for iteration in range(4)]
        [200, 300, 400, None]
        """
        growing = int(0.75 * self.iterations)
        if iteration >= growing:
            return None
        return first + (last - first) * (iteration + 1) // growing


@dataclass
class MonophoneConfig(Schedule):
    """The stage that trains monophones from a flat start."""

    key_prefix = "method.mono."

    iterations: int = 24
    realign_every: int = 3
    utterances: int = setting(
        500,
        "Monophones learn from this many of the shortest utterances, which align best from a flat "
        "start, and from more until each phone has ten.",
        at_least=1,
    )
    unsettled: int = setting(
        8, "In this many first iterations, the speech is aligned anew every time.", at_least=0
    )

    def realigns(self, iteration: int) -> bool:
        return 0 < iteration < self.unsettled or super().realigns(iteration)


@dataclass
class TriphoneConfig(Schedule):
    """A stage that grows a tree, and trains phones in context."""

    iterations: int = 14
    states: int | None = setting(
        None,
        "The tree has this many tied states. With null, that follows the hours of speech.",
        at_least=0,
    )


@dataclass
class LdaConfig(TriphoneConfig):
    """The stage on spliced frames, with LDA and a semi-tied covariance, which Kaldi calls MLLT."""

    iterations: int = 18
    realign_every: int = 9
    splice: int = setting(
        3, "Each frame is spliced with this many on either side before the LDA.", at_least=0
    )
    dimension: int = setting(40, "The LDA keeps this many values of each frame.", at_least=0)
    stc_updates: int = setting(
        4,
        "The semi-tied covariance (MLLT) is updated this many times, before every second "
        "iteration.",
        at_least=0,
    )
    splice_step: int = setting(
        1, "The frames that are spliced lie this many frames apart.", at_least=1
    )


@dataclass
class SatConfig(TriphoneConfig):
    """The stage of speaker-adaptive training."""

    iterations: int = 24
    realign_every: int = 8
    fmllr_updates: int = setting(
        7,
        "After their first estimate, the speakers' transforms are updated this many times, before "
        "every second iteration.",
        at_least=0,
    )
    fmllr: FmllrConfig = group(FmllrConfig, "These keys govern fMLLR for the training speakers.")


@dataclass
class PcaConfig(Settings):
    """The size of a principal component analysis."""

    key_prefix = "method.pca."

    variance: float = setting(
        0.95, "The PCA keeps enough values for this share of the variance.", above=0, at_most=1
    )
    max_dimension: int = setting(40, "The PCA keeps at most this many values.", at_least=1)


@dataclass
class MapConfig(Settings):
    """The MAP adaptation of a trained model to a new corpus."""

    key_prefix = "method.map."

    prior_frames: float = setting(
        20.0, "Each Gaussian of the starting model counts as this many frames.", above=0
    )
    iterations: int = setting(3, "Adaptation makes this many iterations.", at_least=1)


@dataclass
class SequenceConfig(EbwConfig):
    """The training of Gaussians by a sequence criterion, such as MMI or MPE."""

    iterations: int = setting(
        4, "Extended Baum-Welch makes this many iterations, of which dev chooses one.", at_least=1
    )


@dataclass
class OffsetConfig(Settings):
    """Feature-space training, fMMI or fMPE, which learns an offset for each frame."""

    key_prefix = "method.offsets."

    gaussians: int | None = setting(
        None,
        "The offsets are computed from the posteriors of this many Gaussians. With null, that is "
        "100 x hours^0.6, up to 1024.",
        at_least=1,
    )
    iterations: int = setting(4, "The offsets are updated this many times.", at_least=1)
    first_step: float = setting(
        0.2,
        "The learning rate is such that the first step's gradient promises to save this share of "
        "the loss.",
        above=0,
    )
    outer_rate: float = setting(
        0.5,
        "This is the learning rate of the second layer, which spreads each offset over the frames "
        "around it. Zero keeps that layer fixed.",
        at_least=0,
    )


@dataclass
class TuningConfig(Settings):
    """The grid of weights that is searched on dev."""

    key_prefix = "tuning."

    lm_weights: list[float] = setting(
        [float(weight) for weight in range(5, 25)],
        "Dev chooses the divisor of the acoustic scores among these. A list of one value fixes it.",
        above=0,
        nonempty=True,
    )
    insertion_penalties: list[float] = setting(
        [-1.0, -0.5, 0.0, 0.5, 1.0, 1.5, 2.0, 3.0],
        "Dev chooses among these what each word costs a path's log score. A list of one value "
        "fixes it.",
        nonempty=True,
    )
    widen: bool = setting(True, "If true, the grid grows while its best point is on an edge.")
    acoustic_scale: bool = setting(
        True,
        "If true, dev is searched again when its best LM weight is far from the search's own "
        "scale, unless decode.pruning.acoustic_scale is set.",
    )
    rate: str = setting(
        "auto",
        "Every choice on dev is made by this error rate. With auto, it is cer for a text without "
        "spaces, and otherwise wer.",
        choices=("auto", "wer", "cer"),
    )
    protect_cer: bool = setting(
        True,
        "If true, no fusion is chosen whose CER on dev is higher than that of one of its members, "
        "or in method=combine of its best member. A vote on letters may then take its place.",
    )


@dataclass
class SelfTrainingConfig(Settings):
    """The rounds in which a run labels ``corpus.untranscribed`` and trains on it."""

    key_prefix = "self_training."

    rounds: int = setting(
        6,
        "There are at most this many rounds, and fewer if dev stops gaining. With 0, the speech is "
        "only labelled.",
        at_least=0,
    )
    minutes: float | None = setting(
        None,
        "The whole run is planned to take this many minutes on the clock, with at least one round. "
        "With null, it is method.minutes if the method has that, and otherwise 240.",
        above=0,
    )
    next_minutes: float = setting(
        15.0,
        "The run lists this many minutes of the untranscribed speech to transcribe next, as ELAN "
        "files. With 0, it lists none.",
        at_least=0,
    )


@dataclass
class ExperimentConfig(Settings):
    """The settings of a training run, apart from those of its method."""

    out: str = setting(
        REQUIRED, "The run's checkpoints, results, report and cache go into this folder.", main=True
    )
    init: str | None = setting(
        None,
        "This checkpoint is fine-tuned, in place of training from nothing. It fixes the features, "
        "the HMMs and the tree. It is a folder, or hf://OWNER/NAME on the Hugging Face Hub.",
        main=True,
    )
    device: str = setting(
        "auto",
        "The work is done on this device: cpu, cuda or cuda:N. With auto, it is a GPU if there is "
        "one.",
        main=True,
    )
    seed: int = setting(0, "This seeds the random choices of training.", at_least=0)
    decode_unknown: bool = setting(
        False,
        "If true, the language model's unknown word stands for spoken noise in the graph. It "
        "absorbs fast speech too.",
    )
    rescore_lm: str | None = setting(
        None,
        "The scores of this ARPA file replace those of the search's language model in the "
        "lattices.",
    )
    corpus: CorpusConfig = group(CorpusConfig, "These keys say which corpus to read, and how.")
    features: FeatureConfig = group(FeatureConfig, "These keys frame and normalise all features.")
    hmm: HmmConfig = group(
        HmmConfig, "These keys define the phones' HMMs and the pauses between words."
    )
    tree: TreeConfig = group(
        TreeConfig, "These keys govern the decision trees that tie HMM states."
    )
    training: TrainingConfig = group(
        TrainingConfig, "These keys govern alignment and estimation in every stage."
    )
    search: SearchConfig = group(SearchConfig, "This chooses the code that searches.")
    decode: DecodeConfig = group(
        DecodeConfig, "These keys govern decoding, and are saved with each checkpoint."
    )
    tuning: TuningConfig = group(
        TuningConfig, "These keys govern the tuning of each system's weights on dev."
    )
    teacher: str | None = setting(
        None,
        "This checkpoint gives corpus.untranscribed its first labels, in place of the run's own "
        "best system. It may be of any kind, and is named as init is.",
    )
    self_training: SelfTrainingConfig = group(
        SelfTrainingConfig, "These keys limit the rounds of training on corpus.untranscribed."
    )
    baseline_feature: str = setting(
        "mfcc",
        "The baseline is trained on this feature. PLP takes the cepstra, mel_bins and lifter of "
        "features.mfcc.",
        choices=("mfcc", "plp"),
    )
    overwrite: bool = overwrite_setting()
    cache: str | None = setting(
        None, "The stages are kept in this folder. With null, it is cache/ in out."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.baseline_feature != "plp" or self.features.mfcc.mel_bins >= 12,
            "baseline_feature=plp needs 12 features.mfcc.mel_bins.",
        )
        for key in ("teacher", "self_training"):
            require(
                self.corpus.untranscribed or self.is_default(key),
                f"{key} needs recordings to label. Give their folder as corpus.untranscribed=DIR.",
            )


@dataclass
class MethodConfig(Settings):
    """What the settings of all methods share."""

    key_prefix = "method."
    trains = True  # A method that trains nothing refuses corpus.untranscribed.

    _target_: str = setting(
        REQUIRED,
        "This function runs the method. Name one of your own to run it with the chosen method's "
        "settings.",
    )
    arguments: dict[str, Any] = setting(
        {},
        "A function of your own gets these keyword arguments, each given as "
        "+method.arguments.NAME=VALUE.",
    )

    def unused_keys(self, fine_tuning: bool) -> list[str]:
        """Return the keys that nothing reads in a run with ``init``, or in one without."""
        return []


def denominator_pruning() -> Pruning:
    """Return the default pruning of the lattices of competitors in MMI and MPE."""
    return Pruning(beam=9.0, lattice_beam=5.5, max_active=2000, acoustic_scale=LATTICE_SCALE)


def phone_graph_pruning() -> Pruning:
    """Return the default pruning of the phone bigram that is searched in place of lattices."""
    return Pruning(beam=9.0, lattice_beam=6.0, max_active=1000, acoustic_scale=NETWORK_SCALE)


def monophone_gaussians(hours: float) -> int:
    """Return the usual number of Gaussians in a model of monophones."""
    return min(round(1400 * hours**0.7), 1000)


def tied_model_size(config: TriphoneConfig, hours: float, share: float = 1.0) -> tuple[int, int]:
    """Return the numbers of tied states and of Gaussians that are set, or else the usual ones.

    Args:
        share: A factor on the usual Gaussians. Its root is that on the usual states.

    >>> tied_model_size(TriphoneConfig(), hours=5)
    (1945, 14408)
    """
    states = min(870 * hours**0.5, 7000) * share**0.5
    gaussians = config.gaussians or round(min(4670 * hours**0.7, 150_000) * share)
    return config.states or min(round(states), gaussians), gaussians


def offset_gaussians(hours: float) -> int:
    """Return the usual Gaussians of fMMI and fMPE. The papers use 1,024 for hundreds of hours."""
    return max(2, min(round(100 * hours**0.6), 1024))
