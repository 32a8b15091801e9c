"""The settings of each kind of feature, and of how features are normalised.

Every feature takes its frames and its band from :class:`MfccConfig`, so that any can stand side by
side. All these classes but the two of encoders are stored in checkpoints, so their names and
fields are part of the stored format.
"""

import math
from dataclasses import dataclass, replace

from combo.common.errors import require
from combo.config.settings import Settings, group, same_as, setting

TUNED = "_tuned"  # This ends the name of a fine-tuned encoder, which is another feature.


@dataclass
class MfccConfig(Settings):
    """MFCC as Kaldi computes them, with C0, and the framing of all other features."""

    key_prefix = "features.mfcc."

    frame_seconds: float = setting(
        0.025, "A frame's window lasts this many seconds, and no less than the shift."
    )
    shift_seconds: float = setting(
        0.01, "A frame starts this many seconds after the one before.", at_least=0.001
    )
    cepstra: int = setting(
        13,
        "A frame has this many cepstra, counting C0, and at most one for each mel bin.",
        at_least=1,
    )
    mel_bins: int = setting(23, "The filter bank has this many triangular filters.", at_least=4)
    low_hertz: float = setting(20.0, "The band starts at this frequency, in hertz.")
    high_hertz: float = setting(
        0.0,
        "The band ends at this frequency, in hertz. Zero or less counts down from half the sample "
        "rate.",
    )
    preemphasis: float = setting(
        0.97, "Pre-emphasis subtracts this multiple of each sample from the next."
    )
    lifter: float = setting(
        22.0, "The cepstra are scaled by a sine lifter with this coefficient. Zero turns that off."
    )
    dither: float = setting(
        1.0,
        "Noise of this many steps of 16-bit audio is added, so that digital silence is no outlier. "
        "It is fixed, so features repeat.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.shift_seconds <= self.frame_seconds,
            "features.mfcc.shift_seconds must be at most frame_seconds.",
        )
        require(self.cepstra <= self.mel_bins, "features.mfcc.cepstra must be at most mel_bins.")


@dataclass
class PlpConfig(Settings):
    """Perceptual linear prediction: the cepstra of an all-pole model of the auditory spectrum."""

    key_prefix = "method.plp."

    cepstra: int = setting(
        13,
        "A frame has this many cepstra, counting C0, which is the log of the prediction error.",
        at_least=1,
    )
    order: int = setting(
        0,
        "The all-pole model has this order, which may be at most mel_bins. Zero takes one less "
        "than the cepstra, and at least 12.",
        at_least=0,
    )
    mel_bins: int = same_as(MfccConfig, "mel_bins")
    lifter: float = setting(
        22.0,
        "The cepstra are scaled by a sine lifter with this coefficient. Zero turns that off.",
        at_least=0,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.mel_bins >= self.chosen_order,
            f"method.plp.mel_bins={self.mel_bins} must be at least the order of "
            f"{self.chosen_order} (method.plp.order).",
        )

    @property
    def chosen_order(self) -> int:
        """Return the order of the all-pole model, which is never zero."""
        return self.order or max(12, self.cepstra - 1)


@dataclass
class LpccConfig(Settings):
    """The cepstra of an all-pole model of the frame itself."""

    key_prefix = "method.lpcc."

    cepstra: int = same_as(PlpConfig, "cepstra")
    order: int = setting(
        0,
        "The all-pole model has this order. Zero takes two poles for each kilohertz of the band, "
        "and two more.",
        at_least=0,
    )
    lifter: float = same_as(PlpConfig, "lifter")


@dataclass
class GammatoneConfig(Settings):
    """The cepstra of the envelopes of a bank of gammatone filters."""

    key_prefix = "method.gammatone."

    cepstra: int = setting(
        15,
        "A frame has this many cepstra, and at most one for each band that the filters are "
        "integrated into.",
        at_least=1,
    )
    filters: int = setting(68, "The bank has this many filters.")
    low_hertz: float = setting(
        100.0,
        "The lowest filter is centred on this frequency, in hertz, unless the band starts higher.",
        at_least=0,
    )
    spectral_width: int = setting(9, "This many neighbouring filters are integrated into one band.")
    spectral_shift: int = setting(
        4, "A band starts this many filters after the one before, from 1 up to spectral_width."
    )
    root: float = setting(
        10.0, "Each band is compressed by this root, in place of a logarithm.", at_least=1
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            0 < self.spectral_shift <= self.spectral_width <= self.filters,
            "method.gammatone needs 1 <= spectral_shift <= spectral_width <= filters.",
        )
        require(
            self.cepstra <= self.bands,
            f"method.gammatone.cepstra must be from 1 to {self.bands}, the number of bands. "
            "More filters or a smaller spectral_shift give more bands.",
        )

    @property
    def bands(self) -> int:
        """Return the number of values that spectral integration leaves."""
        return math.ceil((self.filters - self.spectral_width) / self.spectral_shift) + 1


@dataclass
class FeatureConfig(Settings):
    """What all features of a system share: their framing and their normalisation."""

    key_prefix = "features."

    mfcc: MfccConfig = group(
        MfccConfig,
        "These keys define the MFCC. Every other feature takes its frames and its band from them.",
    )
    normalise_by: str = setting(
        "speaker",
        "Features lose the mean of their speaker or of their utterance, or are left as they are.",
        choices=("speaker", "utterance", "none"),
    )
    normalise_variance: bool = setting(False, "If true, the variance is normalised with the mean.")
    vtln: bool = setting(
        False,
        "If true, each speaker's frequency axis is warped, to normalise the length of the vocal "
        "tract.",
    )
    voice_seconds: float = setting(
        10.0,
        "Utterances with no speaker, and training speakers with under five seconds, are clustered "
        "by voice into at least this many seconds. Zero turns that off.",
        at_least=0,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.normalise_by != "none" or not self.normalise_variance,
            "features.normalise_variance needs features.normalise_by=speaker or utterance.",
        )


def _check_distinct(key: str, layers: list[int]) -> None:
    require(len(set(layers)) == len(layers), f"{key} may name a layer only once.")


@dataclass
class EncoderConfig(Settings):
    """A pretrained speech encoder as a feature."""

    key_prefix = "method.encoder."

    model: str = setting(
        "openai/whisper-base",
        "The encoder is in this folder, or has this Hugging Face id, with any @revision. A "
        ":language after either names an adapter.",
        nonempty=True,
    )
    layers: list[int] = setting(
        [],
        "The feature is made from these layers, counted from 1. If there are none, a probe "
        "chooses.",
        at_least=1,
        check=_check_distinct,
    )
    max_layer: int | None = setting(
        None,
        "The probe chooses no layer above this one, which bounds the cost. It cannot be set beside "
        "layers.",
        at_least=1,
    )
    most_layers: int = setting(3, "The probe chooses at most this many layers.", at_least=1)
    depth_cost: float = setting(
        0.5,
        "To run twice as many layers, the probe must gain this many points of frame accuracy.",
        at_least=0,
    )
    dimension: int = setting(
        128, "The layers are reduced to this many values for each frame.", at_least=1
    )
    probe_minutes: float = setting(
        12.0, "The probe reads this many minutes of the training speech.", above=0
    )
    precision: str = setting(
        "auto",
        "With auto, the encoder's matrices are kept in 16 bits, and are multiplied so on a GPU or "
        "on a CPU that has bfloat16. With float32, they stay as they were published.",
        choices=("auto", "float32"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("max_layer", "most_layers", "depth_cost"):
            require(
                self.is_default(key) or not self.layers,
                f"method.encoder.{key} cannot be set beside method.encoder.layers.",
            )


@dataclass
class FineTuningConfig(Settings):
    """The fine-tuning of pretrained encoders."""

    key_prefix = "method.fine_tuning."

    layers: int | None = setting(
        None,
        "This many of the top layers that an encoder runs are tuned. With null, that is two on a "
        "CPU, which caches the outputs of those below, and all of them on a GPU.",
        at_least=1,
    )
    rank: int | None = setting(
        None,
        "Each matrix of those layers gets an adapter of this rank, and zero trains the matrices "
        "themselves. With null, it is 16 on a CPU, and zero on a GPU.",
        at_least=0,
    )
    epochs: float = setting(
        2.0, "Fine-tuning makes this many passes over the speech, and may stop within one.", above=0
    )
    learning_rate: float | None = setting(
        None,
        "This is the encoders' learning rate at its peak. With null, it is 0.001 for adapters, and "
        "0.00005 for whole matrices.",
        above=0,
    )

    def for_device(self, kind: str) -> "FineTuningConfig":
        """Return the settings for ``cpu`` or ``cuda``. ``layers`` is then None only for all."""
        layers, rank = (None, 0) if kind == "cuda" else (2, 16)
        rank = rank if self.rank is None else self.rank
        rate = self.learning_rate or (1e-3 if rank else 5e-5)
        return replace(self, layers=self.layers or layers, rank=rank, learning_rate=rate)
