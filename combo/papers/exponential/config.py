"""Settings of SPIF and of the exponential models."""

from dataclasses import dataclass, field

from combo.common.errors import require


@dataclass
class SpifConfig:
    # In a dictionary: of the first pass's Gaussian, and of each of its nearest neighbours.
    exemplars: list[int] = field(default_factory=lambda: [200, 100, 100, 50, 50])
    leave_out: str = "auto"  # a frame's own speaker or utterance; auto is speaker, from four
    l1: float = 0.05  # the penalties of the elastic net, for frames of unit length
    l2: float = 0.5
    iterations: int = 20  # of the solver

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
