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

    def __post_init__(self) -> None:
        for name in ("variance_floor", "weight_floor", "min_occupancy", "split_occupancy"):
            require(getattr(self, name) > 0, f"gaussians.{name} must be above zero.")
        for name in ("variance_smoothing", "occupancy_power"):
            require(getattr(self, name) >= 0, f"gaussians.{name} must not be negative.")
