"""Settings of ``method=pretrained``."""

from dataclasses import dataclass, field

from combo.common.errors import require
from combo.features.encoders.config import EncoderConfig
from combo.methods.config.discriminative import CRITERIA, CriteriaConfig
from combo.methods.config.stages import check_names
from combo.papers.feature_bootstrap.config import RetrainingConfig
from combo.training.config import LdaConfig


def _lda(dimension: int, iterations: int, stc_updates: int) -> LdaConfig:
    """An encoder's frames need few iterations, and change slowly."""
    schedule = {"iterations": iterations, "realign_every": 4, "stc_updates": stc_updates}
    return LdaConfig(dimension=dimension, splice=1, splice_step=3, **schedule)


@dataclass
class PretrainedConfig(CriteriaConfig):
    start: str = "sat"  # or lda: the MFCC baseline
    encoder: EncoderConfig = field(default_factory=EncoderConfig)
    aligning: LdaConfig = field(default_factory=lambda: _lda(40, 6, 1))  # the first model of it
    final: LdaConfig = field(default_factory=lambda: _lda(100, 12, 2))
    state_factor: float = 2.0  # the tied states of final, as a multiple of the usual number
    criterion: str = "mpe"  # none, or a system of method=discriminative
    mllr_classes: int = 4  # zero turns adaptation off
    mfcc_weight: float = 0.2  # of its stream in the combination; zero leaves that system out
    retraining: RetrainingConfig = field(default_factory=RetrainingConfig)  # of that stream

    def __post_init__(self) -> None:
        super().__post_init__()
        check_names("criterion", [self.criterion], ("none", *CRITERIA))
        check_names("start", [self.start], ("lda", "sat"))
        require(
            self.state_factor > 0 and self.mllr_classes >= 0 and 0 <= self.mfcc_weight < 1,
            "method: state_factor must be above 0, mllr_classes from 0, and mfcc_weight from 0 "
            "to under 1.",
        )
        require(
            self.final.states is None or self.state_factor == PretrainedConfig.state_factor,
            "method.state_factor cannot be set beside method.final.states.",
        )

    def unused(self, fine_tuning: bool) -> list[str]:
        return ["mono", "triphone", "sat", "start"] if fine_tuning else ["map"]
