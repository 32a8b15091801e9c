"""Settings of the discrete models."""

from dataclasses import dataclass

from combo.common.errors import require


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
