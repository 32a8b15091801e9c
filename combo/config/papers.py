"""Settings of bagging and restructuring."""

from dataclasses import dataclass, field

from combo.common.errors import require
from combo.config.decoding import FmllrConfig
from combo.config.training import Schedule

# --- Settings of bagging and restructuring.

MERGE_CRITERIA = ("kl", "bayes", "wlml", "entropy")
OCCUPANCY_POWER = 0.5
REFINEMENTS = ("vem", "mcgmm", "mchmm")


@dataclass
class SubsetConfig(Schedule):
    """The subsets, and the training of each one's model."""

    iterations: int = 16
    realign_every: int = 8
    count: int = 15
    share: float = 0.7  # of the utterances, in each subset

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.count, "method.subsets.count must be at least 1.")
        require(0 < self.share <= 1, "method.subsets.share must be above 0, and at most 1.")


@dataclass
class RefinementConfig:
    vem_iterations: int = 5
    mcgmm_iterations: int = 3
    samples: int = 1000  # that mcgmm draws for each Gaussian of the small model
    mchmm_iterations: int = 1

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            require(value > 0, f"{name} must be at least 1.")


def check_refinement(name: str | None, has_speech: bool, key: str) -> None:
    """``key`` is the setting that gives the speech, which ``mchmm`` alone reads."""
    require(
        name is None or name in REFINEMENTS,
        f"refinement={name} is unknown. Choose {', '.join(REFINEMENTS)}, or null for none.",
    )
    require(has_speech or name != "mchmm", f"refinement=mchmm trains on speech: give {key}=...")
    require(name == "mchmm" or not has_speech, f"Only refinement=mchmm reads {key}.")


# --- Settings of SPIF and of the exponential models.

_EXEMPLARS = [200, 100, 100, 50, 50]
_OF_LATTICES = ("states", "nearest", "pool", "splice", "splice_step")


@dataclass
class SpifConfig:
    # For the paper's dictionaries: of the first pass's Gaussian, and of its nearest neighbours.
    exemplars: list[int] = field(default_factory=lambda: list(_EXEMPLARS))
    leave_out: str = "auto"  # a frame's own speaker or utterance; auto is speaker, from four
    l1: float = 0.02  # the penalties of the elastic net, for frames of unit length
    l2: float = 1.0
    iterations: int = 10  # of the solver
    dictionary: str = "auto"  # lattice, or the paper's gaussians, which auto is if exemplars is set
    states: int = 6  # the most rivals that a lattice gives a frame
    nearest: int = 12  # exemplars of each rival, in a dictionary
    pool: int = 2000  # exemplars of each state, from which those are taken
    splice: int = 1  # frames on either side, in an exemplar
    splice_step: int = 5  # frames from one of those to the next

    def __post_init__(self) -> None:
        require(min(self.exemplars, default=0) > 0, "method.spif.exemplars must be above zero.")
        require(
            self.leave_out in ("auto", "speaker", "utterance"),
            "method.spif.leave_out must be auto, speaker or utterance.",
        )
        require(
            0 <= self.l1 < 1 and self.l2 >= 0 and self.iterations > 0,
            "method.spif: l1 must be from 0 to under 1, l2 not negative, and iterations above 0.",
        )
        require(
            self.dictionary in ("auto", "lattice", "gaussians"),
            "method.spif.dictionary must be auto, lattice or gaussians.",
        )
        require(
            self.states > 1 and min(self.nearest, self.pool, self.splice_step, self.splice + 1) > 0,
            "method.spif: states must be at least 2, and nearest, pool and splice_step at least 1. "
            "splice must not be negative.",
        )
        if self.reads_lattices:
            require(
                self.exemplars == _EXEMPLARS, "method.spif.exemplars needs dictionary=gaussians."
            )
        for name in () if self.reads_lattices else _OF_LATTICES:
            is_default = getattr(self, name) == getattr(SpifConfig, name)
            require(is_default, f"method.spif.{name} needs dictionary=lattice.")

    @property
    def reads_lattices(self) -> bool:
        if self.dictionary == "auto":
            return self.exemplars == _EXEMPLARS
        return self.dictionary == "lattice"


@dataclass
class ThetaConfig:
    """EM on the posterior's parameter in an exponential model."""

    iterations: int = 3
    smoothing: float = 10.0  # frames' worth of pull towards the mean of the component's state

    def __post_init__(self) -> None:
        require(
            self.iterations > 0 and self.smoothing >= 0,
            "method.theta: iterations must be above 0, and smoothing not negative.",
        )


# --- Settings of single-pass retraining.


@dataclass
class RetrainingConfig:
    """Single-pass retraining of another feature."""

    fmllr_updates: int = 2  # of a speaker-adapted stream, each followed by a pass of retraining
    fmllr: FmllrConfig = field(default_factory=FmllrConfig)
    iterations: int = 6  # of EM by the stream's own component posteriors, in the primary's states

    def __post_init__(self) -> None:
        require(
            self.fmllr_updates > 0 and self.iterations >= 0,
            "method.retraining: fmllr_updates must be above 0, and iterations not negative.",
        )


# --- Settings of the tandem network.


@dataclass
class NetworkConfig:
    """The tandem network, and its training."""

    context: int = 4  # frames on either side
    depth: int = 3  # hidden layers
    width: int = 512
    activation: str = "relu"  # relu, gelu, sigmoid or tanh
    bottleneck: int = 40  # units of a linear layer that gives the features; 0 for log posteriors
    targets: str = "states"  # tied states, or phones
    epochs: int = 6  # at most
    patience: int = 2  # epochs with no gain on the cross set, after which training stops
    cross_share: float = 0.08  # of the utterances, held out
    batch_frames: int = 512
    learning_rate: float = 2e-3  # the highest
    weight_decay: float = 0.1
    dropout: float = 0.1
    distortion: float = 0.2  # of the random linear map that each utterance gets in each epoch
    precision: str = "auto"  # mixed or float32; auto is mixed where the hardware has it

    def __post_init__(self) -> None:
        for name, choices in [
            ("activation", ("relu", "gelu", "sigmoid", "tanh")),
            ("targets", ("states", "phones")),
            ("precision", ("auto", "mixed", "float32")),
        ]:
            require(
                getattr(self, name) in choices,
                f"method.network.{name} must be one of {', '.join(choices)}.",
            )
        for name in ("depth", "width", "epochs", "patience", "batch_frames", "learning_rate"):
            require(getattr(self, name) > 0, f"method.network.{name} must be above zero.")
        for name in ("context", "bottleneck", "weight_decay", "distortion"):
            require(getattr(self, name) >= 0, f"method.network.{name} must not be negative.")
        require(
            0 < self.cross_share < 1 and 0 <= self.dropout < 1,
            "method.network: cross_share must be between 0 and 1, and dropout from 0 to under 1.",
        )


# --- Settings of the discrete models.


@dataclass
class DiscreteConfig:
    """Discrete mixtures."""

    codebooks: int = 21
    widths: list[int] | None = None  # of the subvectors, in order; null cuts evenly
    entries: int = 64  # of each codebook
    cell_volumes: bool = True  # an entry's prior is the density at it times the size of its cell
    floor: float = 0.01  # of a probability, as a share of the uniform one
    iterations: int = 2  # of EM, for the ML and the MAP estimate
    prior_frames: float = 50.0  # tau, of the MAP estimate
    mmi_iterations: int = 4
    epsilon: float = 0.2  # in the constant of the MMI update; more makes smaller steps

    def __post_init__(self) -> None:
        for name in ("codebooks", "iterations", "prior_frames", "mmi_iterations", "epsilon"):
            require(getattr(self, name) > 0, f"method.discrete.{name} must be above zero.")
        require(2 <= self.entries <= 4096, "method.discrete.entries must be from 2 to 4,096.")
        require(0 < self.floor < 1, "method.discrete.floor must be between 0 and 1.")
        if self.widths is not None:
            require(min(self.widths, default=0) > 0, "method.discrete.widths must be above zero.")
            require(
                self.codebooks in (DiscreteConfig.codebooks, len(self.widths)),
                "method.discrete.widths needs one value for each of the codebooks.",
            )
