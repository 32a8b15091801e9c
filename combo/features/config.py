"""Settings of the front end."""

from dataclasses import dataclass, field

from combo.common.errors import require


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
class FeatureConfig:
    mfcc: MfccConfig = field(default_factory=MfccConfig)
    normalise_by: str = "speaker"  # speaker, utterance or none
    normalise_variance: bool = False
    vtln: bool = False  # warp each speaker's frequency axis

    def __post_init__(self) -> None:
        require(
            self.normalise_by in ("speaker", "utterance", "none"),
            f"features.normalise_by={self.normalise_by}: choose speaker, utterance or none.",
        )
        require(
            self.normalise_by != "none" or not self.normalise_variance,
            "features.normalise_variance needs features.normalise_by=speaker or utterance.",
        )
