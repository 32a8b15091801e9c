"""Settings of the front end."""

import math
from dataclasses import dataclass, field

from combo.common.errors import require

# --- Settings of the front end.


@dataclass
class MfccConfig:
    frame_seconds: float = 0.025
    shift_seconds: float = 0.01
    cepstra: int = 13
    mel_bins: int = 23
    low_hertz: float = 20.0
    high_hertz: float = 0.0  # zero or less counts down from half the sample rate
    preemphasis: float = 0.97
    lifter: float = 22.0
    dither: float = 1.0  # in steps of 16-bit audio; keeps digital silence from being an outlier

    def __post_init__(self) -> None:
        require(
            0.001 <= self.shift_seconds <= self.frame_seconds,
            "features.mfcc.shift_seconds must be between 0.001 and frame_seconds.",
        )
        require(
            0 < self.cepstra <= self.mel_bins and self.mel_bins > 3,
            "features.mfcc needs at least 4 mel_bins, and from 1 to mel_bins cepstra.",
        )


@dataclass
class PlpConfig:
    cepstra: int = 13
    order: int = 0  # of the all-pole model; zero takes cepstra - 1, and at least 12
    mel_bins: int = 23
    lifter: float = 22.0

    def __post_init__(self) -> None:
        _check_prediction("plp", self)
        require(
            self.mel_bins >= max(4, self.chosen_order),
            f"method.plp.mel_bins={self.mel_bins} must be at least 4, and at least the order of "
            f"{self.chosen_order} (method.plp.order).",
        )

    @property
    def chosen_order(self) -> int:
        return self.order or max(12, self.cepstra - 1)


@dataclass
class LpccConfig:
    cepstra: int = 13
    order: int = 0  # zero takes two poles for each kilohertz of the band, and two more
    lifter: float = 22.0

    def __post_init__(self) -> None:
        _check_prediction("lpcc", self)


def _check_prediction(name: str, config: PlpConfig | LpccConfig) -> None:
    require(config.cepstra > 0, f"method.{name}.cepstra must be at least 1.")
    require(config.order >= 0, f"method.{name}.order must be positive, or 0 for the default.")
    require(config.lifter >= 0, f"method.{name}.lifter must be positive, or 0 for none.")


@dataclass
class GammatoneConfig:
    cepstra: int = 15
    filters: int = 68
    low_hertz: float = 100.0  # the lowest centre, unless the band starts higher
    spectral_width: int = 9  # filters that are integrated into one band
    spectral_shift: int = 4  # filters from one band to the next
    root: float = 10.0

    def __post_init__(self) -> None:
        require(
            0 < self.spectral_shift <= self.spectral_width <= self.filters,
            "method.gammatone needs 1 <= spectral_shift <= spectral_width <= filters.",
        )
        require(
            0 < self.cepstra <= self.bands,
            f"method.gammatone.cepstra must be from 1 to {self.bands}, the number of bands. "
            "More filters or a smaller spectral_shift give more bands.",
        )
        require(self.low_hertz >= 0, "method.gammatone.low_hertz cannot be negative.")
        require(self.root >= 1, "method.gammatone.root must be at least 1.")

    @property
    def bands(self) -> int:
        """How many values spectral integration leaves."""
        return math.ceil((self.filters - self.spectral_width) / self.spectral_shift) + 1


@dataclass
class FeatureConfig:
    mfcc: MfccConfig = field(default_factory=MfccConfig)
    normalise_by: str = "speaker"  # speaker, utterance or none
    normalise_variance: bool = False
    vtln: bool = False  # warp each speaker's frequency axis
    voice_seconds: float = 10.0  # the least speech in a group by voice; zero makes no groups

    def __post_init__(self) -> None:
        require(self.voice_seconds >= 0, "features.voice_seconds must not be negative.")
        require(
            self.normalise_by in ("speaker", "utterance", "none"),
            f"features.normalise_by={self.normalise_by}: choose speaker, utterance or none.",
        )
        require(
            self.normalise_by != "none" or not self.normalise_variance,
            "features.normalise_variance needs features.normalise_by=speaker or utterance.",
        )


# --- Settings of a pretrained encoder as a feature.


@dataclass
class EncoderConfig:
    # A folder or a Hugging Face id[@revision], and any :language.
    model: str = "openai/whisper-base"
    layers: list[int] = field(default_factory=list)  # counted from 1; the probe chooses if empty
    max_layer: int | None = None  # the highest that the probe may choose, which bounds the cost
    dimension: int = 128  # to which the layers are reduced
    probe_minutes: float = 12.0  # of the training speech

    def __post_init__(self) -> None:
        require(self.model, "method.encoder.model needs a Hugging Face id or a folder.")
        require(
            min(self.dimension, self.probe_minutes) > 0,
            "method.encoder: dimension and probe_minutes must be above 0.",
        )
        require(
            all(layer > 0 for layer in self.layers) and len(set(self.layers)) == len(self.layers),
            "method.encoder.layers counts from 1, and may name a layer only once.",
        )
        require(
            self.max_layer is None or (self.max_layer > 0 and not self.layers),
            "method.encoder.max_layer must be at least 1, and cannot be set beside layers.",
        )
