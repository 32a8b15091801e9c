"""Settings of SPIF and of the exponential models."""

from dataclasses import dataclass, field

from combo.common.errors import require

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
