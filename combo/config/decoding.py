"""Settings of the search. Beams are in the units of graph scores."""

import math
from dataclasses import dataclass, field

from combo.common.errors import require

# --- Settings of the search. Beams are in the units of graph scores.


@dataclass
class Pruning:
    beam: float = 12.0  # Kaldi's 13, with 7,000 states, takes 40% longer and gains next to nothing
    lattice_beam: float = 6.0  # zero keeps the best path alone
    max_active: int = 5000
    acoustic_scale: float = 1 / 12  # of log-likelihoods against graph scores
    retry_beam: float = 26.0  # for a search that reached no final state

    def __post_init__(self) -> None:
        for name in ("beam", "max_active", "acoustic_scale", "retry_beam"):
            require(getattr(self, name) > 0, f"A search's {name} must be above zero.")
        require(self.lattice_beam >= 0, "A search's lattice_beam must not be negative.")


NETWORK_SCALE = 0.1  # the acoustic scale at which the lattice-free loss trains
EXHAUSTIVE = Pruning(math.inf, math.inf, max_active=2**30, acoustic_scale=1.0)


@dataclass
class SearchConfig:
    engine: str = "auto"  # auto, k2, native, or batched: native as on a GPU, on any device

    def __post_init__(self) -> None:
        require(
            self.engine in ("auto", "k2", "native", "batched"),
            f"search.engine={self.engine} is unknown. Choose auto, k2, native or batched.",
        )


# --- Settings of Gaussian estimation.


@dataclass
class GaussianConfig:
    variance_floor: float = 0.001  # as a share of the variance of all frames
    weight_floor: float = 1e-5
    min_occupancy: float = 5.0  # a Gaussian with fewer frames keeps its mean and variance
    variance_smoothing: float = 0.0  # frames' worth of pull towards the state's mean variance
    split_occupancy: float = 20.0  # mixing up leaves at least these frames for each Gaussian
    occupancy_power: float = 0.25  # a state's share of Gaussians goes as its frames to this power
    pooled_variance: bool = False  # one diagonal covariance for all Gaussians

    def __post_init__(self) -> None:
        for name in ("variance_floor", "weight_floor", "min_occupancy", "split_occupancy"):
            require(getattr(self, name) > 0, f"gaussians.{name} must be above zero.")
        for name in ("variance_smoothing", "occupancy_power"):
            require(getattr(self, name) >= 0, f"gaussians.{name} must not be negative.")


@dataclass
class MllrConfig:
    min_frames: float = 1000.0  # for a class to have a transform of its own
    min_offset_frames: float = 50.0  # for one offset of all means; with fewer, nothing adapts
    prior_frames: float = 3000.0  # worth of pull towards the parent's transform

    def __post_init__(self) -> None:
        require(
            min(self.min_frames, self.min_offset_frames) >= 1 and self.prior_frames >= 0,
            "mllr: the least frames must be 1 or more, and prior_frames must not be negative.",
        )


@dataclass
class EbwConfig:
    """Extended Baum-Welch."""

    damping: float = 2.0  # the constant E: a Gaussian's D, per frame that pushes it away
    smoothing: float = 400.0  # the frames of I-smoothing
    weight_smoothing: float = 10.0
    prior: str = "previous"  # to smooth towards: the previous model, or the ml estimate

    def __post_init__(self) -> None:
        require(self.prior in ("previous", "ml"), f"prior={self.prior}: choose previous or ml.")
        require(
            self.damping > 0 and min(self.smoothing, self.weight_smoothing) >= 0,
            "damping must be above zero, and smoothing must not be negative.",
        )


# --- Settings of decoding, which a checkpoint carries.


@dataclass
class FmllrConfig:
    min_frames: float = 500.0  # of speech, for a full transform
    min_diagonal_frames: float = 50.0  # for a scale and offset; with fewer there is no transform
    max_frames: int = 30_000  # a speaker with more is subsampled
    silence_weight: float = 0.01  # of frames of silence and noise
    iterations: int = 2  # of Gaussian posteriors and transform, on the same states

    def __post_init__(self) -> None:
        require(
            min(self.min_frames, self.min_diagonal_frames, self.iterations) >= 1
            and self.max_frames >= 2 * self.min_frames,
            "fmllr: frames and iterations must be at least 1, and max_frames twice min_frames.",
        )
        require(0 <= self.silence_weight <= 1, "fmllr.silence_weight must be from 0 to 1.")


def _first_pass() -> Pruning:
    return Pruning(beam=7.5, lattice_beam=2.5, max_active=300)  # wider ones adapt no better


@dataclass
class DecodeConfig:
    pruning: Pruning = field(default_factory=Pruning)
    first_pass: Pruning = field(default_factory=_first_pass)  # of the searches that adapt
    adaptation_passes: int = 2  # of a speaker-adapted system, before its last search
    prior_frames: float = 1000.0  # the weight of the prior of fMLLR; zero does without it
    fmllr: FmllrConfig = field(default_factory=FmllrConfig)
    mllr: MllrConfig = field(default_factory=MllrConfig)

    def __post_init__(self) -> None:
        require(self.adaptation_passes >= 1, "decode.adaptation_passes must be at least 1.")
        require(self.prior_frames >= 0, "decode.prior_frames must not be negative.")
