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
