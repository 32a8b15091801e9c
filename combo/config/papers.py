"""The settings of the parts that the five papers add, which ``combo.papers`` implements.

In order, they are those of bagging and restructuring, of SPIF and the exponential models, of
feature bootstrapping, of the tandem network, and of the discrete models in word-graph combination.
``paper_methods`` puts them together into each method's settings.
"""

from dataclasses import dataclass

from combo.common.errors import require
from combo.config.decoding import FmllrConfig
from combo.config.settings import Settings, group, setting
from combo.config.training import Schedule

MERGE_CRITERIA = ("kl", "bayes", "wlml", "entropy")
REFINEMENTS = ("vem", "mcgmm", "mchmm")
OCCUPANCY_POWER = 0.5  # Merges then cost more in common states. The paper's power is zero.

_LATTICE_DICTIONARY_KEYS = ("states", "nearest", "pool", "splice", "splice_step")


@dataclass
class SubsetConfig(Schedule):
    """The subsets of bagging, and the training of each one's model."""

    key_prefix = "method.subsets."

    iterations: int = 16
    realign_every: int = 8
    count: int = setting(15, "This many subsets are drawn, and each gets a model.", at_least=1)
    share: float = setting(
        0.7, "Each subset has this share of the training utterances.", above=0, at_most=1
    )


@dataclass
class RefinementConfig(Settings):
    """The refinements that bring a merged model closer to the large one, or to the speech."""

    vem_iterations: int = setting(
        5, "Variational EM, which vem names, makes this many iterations.", at_least=1
    )
    mcgmm_iterations: int = setting(
        3,
        "EM on frames that are drawn from the large model, which mcgmm names, makes this many "
        "iterations.",
        at_least=1,
    )
    samples: int = setting(
        1000, "For each Gaussian of the small model, mcgmm draws this many frames.", at_least=1
    )
    mchmm_iterations: int = setting(
        1, "EM on the speech, which mchmm names, makes this many iterations.", at_least=1
    )


def check_refinement(name: str | None, has_speech: bool, key: str) -> None:
    """Refuse an unknown refinement, ``mchmm`` without speech, and any other with speech.

    Args:
        key: The setting or the argument that gives the speech, for messages.
    """
    require(
        name is None or name in REFINEMENTS,
        f"refinement={name} is unknown. Choose {', '.join(REFINEMENTS)}, or null for none.",
    )
    require(has_speech or name != "mchmm", f"refinement=mchmm trains on speech: give {key}=...")
    require(name == "mchmm" or not has_speech, f"Only refinement=mchmm reads {key}.")


@dataclass
class SpifConfig(Settings):
    """Sparse representation phone identification features: a frame as a sum of training frames.

    Checkpoints store this class, so its name and fields are part of the format.
    """

    key_prefix = "method.spif."

    exemplars: list[int] = setting(
        [200, 100, 100, 50, 50],
        "With dictionary=gaussians, a dictionary has this many exemplars of the first pass's "
        "Gaussian, and then of each of its nearest neighbours.",
        at_least=1,
        nonempty=True,
    )
    leave_out: str = setting(
        "auto",
        "A training frame's dictionary lacks the exemplars of its own speaker, or of its own "
        "utterance. With auto, it is the speaker if there are at least four.",
        choices=("auto", "speaker", "utterance"),
    )
    l1: float = setting(
        0.02,
        "This is the elastic net's L1 penalty, for frames of unit length.",
        at_least=0,
        below=1,
    )
    l2: float = setting(
        1.0, "This is the elastic net's L2 penalty, for frames of unit length.", at_least=0
    )
    iterations: int = setting(
        10, "The elastic net is solved by this many iterations of ADMM.", at_least=1
    )
    dictionary: str = setting(
        "auto",
        "A frame's exemplars come from its competing states in a lattice, or from its best "
        "Gaussians as in the paper. With auto, it is lattice unless exemplars is set.",
        choices=("auto", "lattice", "gaussians"),
    )
    states: int = setting(
        6, "A lattice gives a frame at most this many competing states.", at_least=2
    )
    nearest: int = setting(
        12,
        "A dictionary has this many of the nearest exemplars of each competing state.",
        at_least=1,
    )
    pool: int = setting(
        2000, "Each state keeps this many exemplars, among which the nearest are found.", at_least=1
    )
    splice: int = setting(
        1,
        "With dictionary=lattice, an exemplar has this many frames on either side of its own.",
        at_least=0,
    )
    splice_step: int = setting(
        5, "The frames of an exemplar lie this many frames apart.", at_least=1
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.reads_lattices:
            require(
                self.is_default("exemplars"), "method.spif.exemplars needs dictionary=gaussians."
            )
        else:
            for key in _LATTICE_DICTIONARY_KEYS:
                require(self.is_default(key), f"method.spif.{key} needs dictionary=lattice.")

    @property
    def reads_lattices(self) -> bool:
        """Tell whether the dictionaries come from lattices, with ``auto`` decided."""
        if self.dictionary == "auto":
            return self.is_default("exemplars")
        return self.dictionary == "lattice"


@dataclass
class ThetaConfig(Settings):
    """The estimation of theta, by which an exponential model weighs a phone's log posterior."""

    key_prefix = "method.theta."

    iterations: int = setting(3, "Theta is estimated by this many iterations of EM.", at_least=1)
    smoothing: float = setting(
        10.0,
        "Each component is pulled towards the mean of its state, which counts as this many frames.",
        at_least=0,
    )


@dataclass
class RetrainingConfig(Settings):
    """Single-pass retraining, which gives another feature a stream on the primary's tree."""

    key_prefix = "method.retraining."

    fmllr_updates: int = setting(
        2,
        "A speaker-adapted stream's transforms are estimated this many times, each followed by a "
        "pass of retraining.",
        at_least=1,
    )
    fmllr: FmllrConfig = group(FmllrConfig, "These keys govern fMLLR in a retrained stream.")
    iterations: int = setting(
        6,
        "The stream then makes this many iterations of EM by its own components' posteriors, "
        "within the primary's states.",
        at_least=0,
    )


@dataclass
class FrameNetworkConfig(Settings):
    """A network that classifies single frames, as the tandem network does, and its training."""

    key_prefix = "method.network."

    context: int = setting(
        4,
        "The network reads this many frames on either side of the one that it classifies.",
        at_least=0,
    )
    depth: int = setting(3, "The network has this many hidden layers.", at_least=1)
    width: int = setting(512, "Each hidden layer has this many units.", at_least=1)
    activation: str = setting(
        "relu",
        "The hidden layers have this nonlinearity.",
        choices=("relu", "gelu", "sigmoid", "tanh"),
    )
    bottleneck: int = setting(
        40,
        "A linear layer of this many units gives the features. With zero, the log posteriors are "
        "the features.",
        at_least=0,
    )
    targets: str = setting(
        "states",
        "The network learns to tell tied states apart, or phones.",
        choices=("states", "phones"),
    )
    epochs: int = setting(
        6,
        "Training makes at most this many passes over the speech, and keeps the best on the "
        "cross-validation set.",
        at_least=1,
    )
    patience: int = setting(
        2,
        "Training stops after this many epochs with no gain on the cross-validation set.",
        at_least=1,
    )
    cross_share: float = setting(
        0.08, "This share of the utterances is held out for cross-validation.", above=0, below=1
    )
    batch_frames: int = setting(512, "A minibatch has this many frames.", at_least=1)
    learning_rate: float = setting(2e-3, "This is the learning rate at its peak.", above=0)
    weight_decay: float = setting(
        0.1, "Each update shrinks the weights by this share, times the learning rate.", at_least=0
    )
    dropout: float = setting(
        0.1, "This share of the hidden units is dropped in training.", at_least=0, below=1
    )
    distortion: float = setting(
        0.2,
        "In each epoch, each utterance gets a random affine map of this strength, as if from "
        "another speaker.",
        at_least=0,
    )
    precision: str = setting(
        "auto",
        "The network is trained in this arithmetic. With auto, it is mixed where the hardware has "
        "that.",
        choices=("auto", "mixed", "float32"),
    )


@dataclass
class DiscreteConfig(Settings):
    """Discrete mixtures, which quantise each subvector of a frame by a codebook of its own."""

    key_prefix = "method.discrete."

    codebooks: int = setting(
        21, "A frame is cut into this many subvectors, each with a codebook.", at_least=1
    )
    widths: list[int] | None = setting(
        None,
        "The subvectors have these numbers of values, in order. With null, a frame is cut evenly.",
        at_least=1,
        nonempty=True,
    )
    entries: int = setting(64, "Each codebook has this many entries.", at_least=2, at_most=4096)
    cell_volumes: bool = setting(
        True,
        "If true, an entry's prior is the Gaussian's density at it times the size of its cell. If "
        "false, it is the density alone, as in the paper.",
    )
    floor: float = setting(
        0.01, "No probability falls below this share of the uniform one.", above=0, below=1
    )
    iterations: int = setting(
        2,
        "The maximum-likelihood and the MAP estimate each make this many iterations of EM.",
        at_least=1,
    )
    prior_frames: float = setting(
        50.0,
        "In the MAP estimate, the prior counts as this many frames. The paper calls it tau.",
        above=0,
    )
    mmi_iterations: int = setting(4, "MMI training makes this many iterations.", at_least=1)
    epsilon: float = setting(
        0.2, "This is added to the constant of the MMI update. More makes smaller steps.", above=0
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.widths is None
            or self.is_default("codebooks")
            or self.codebooks == len(self.widths),
            "method.discrete.widths needs one value for each of the codebooks.",
        )
