"""Settings of decoding, which a checkpoint carries."""

from dataclasses import dataclass, field

from combo.common.errors import require
from combo.emissions.config import MllrConfig
from combo.search.config import Pruning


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
