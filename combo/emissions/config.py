"""Settings of Gaussian estimation."""

from dataclasses import dataclass

from combo.common.errors import require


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

    caution: float = 2.0  # the constant E: a Gaussian's damping, per frame that pushes it away
    smoothing: float = 400.0  # the frames of I-smoothing
    weight_smoothing: float = 10.0
    prior: str = "previous"  # to smooth towards: the previous model, or the ml estimate

    def __post_init__(self) -> None:
        require(self.prior in ("previous", "ml"), f"prior={self.prior}: choose previous or ml.")
        require(
            self.caution > 0 and min(self.smoothing, self.weight_smoothing) >= 0,
            "caution must be above zero, and smoothing must not be negative.",
        )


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
