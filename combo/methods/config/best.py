"""Settings of ``method=best``."""

from dataclasses import dataclass, field, replace
from typing import Any

from combo.common.errors import require
from combo.features.encoders.config import EncoderConfig
from combo.fusion.config import FUSION_NAMES
from combo.methods.config.discriminative import CRITERIA, CriteriaConfig
from combo.methods.config.hybrid import HybridConfig
from combo.methods.config.pretrained import PretrainedConfig
from combo.methods.config.stages import BASELINE_SYSTEMS, check_names
from combo.methods.config.tandem import NetworkFeaturesConfig
from combo.papers.bagging.config import SubsetConfig
from combo.papers.exponential.config import ThetaConfig
from combo.papers.tandem.config import NetworkConfig
from combo.training.hybrid.config import DescentConfig, LossConfig, MaskConfig, TdnnConfig

_SETTINGS = {  # of each part, in the order in which the parts are tried
    "pretrained": [],
    "features": ["features", "retraining"],
    "tandem": ["network", "pca", "score_scale", "adapted_inputs"],
    "lexicon": [],
    "bagging": ["subsets", "growth"],
    "discriminative": ["criterion", "mmi", "mpe", "offsets", "lattices", "boost"],
    "exponential": ["posteriors", "threshold", "theta"],
    "mllr": ["mllr_classes"],
    "hybrid": ["hybrid"],
    "letters": ["letters"],
    "union": [],
    "fusion": ["fusions"],
}
PARTS = tuple(_SETTINGS)
NO_ENCODER = "none"


@dataclass
class HybridPartConfig:
    """As in ``method=hybrid``."""

    speeds: list[float] | None = None
    states: int | None = None
    network: TdnnConfig = field(default_factory=TdnnConfig)
    loss: LossConfig = field(default_factory=LossConfig)
    masks: MaskConfig = field(default_factory=MaskConfig)
    descent: DescentConfig = field(default_factory=DescentConfig)


@dataclass
class LettersConfig:
    """A recurrent language model of letters."""

    width: int = 256
    epochs: int = 15
    dropout: float = 0.3
    share: float = 0.5  # of the LM's scores; the n-gram keeps the rest

    def __post_init__(self) -> None:
        require(
            min(self.width, self.epochs) > 0 and 0 <= self.dropout < 1 and 0 < self.share <= 1,
            "method.letters: width and epochs must be above 0, dropout from 0 to under 1, and "
            "share above 0 and at most 1.",
        )


@dataclass
class BestConfig(NetworkFeaturesConfig, CriteriaConfig):
    parts: list[str] = field(default_factory=lambda: list(PARTS))  # to try
    minutes: float = 240.0  # on the clock, for the whole run
    min_gain: float | None = None  # percent of the dev errors to save; null is more than the noise
    encoder: EncoderConfig = field(default_factory=lambda: EncoderConfig(NO_ENCODER))
    hybrid: HybridPartConfig = field(default_factory=HybridPartConfig)
    features: list[str] = field(default_factory=lambda: ["plp", "gammatone"])  # beside the MFCC
    subsets: SubsetConfig = field(default_factory=lambda: SubsetConfig(count=8, realign_every=16))
    growth: float = 3.0  # the Gaussians after bagging, as a multiple of those before
    criterion: str = "mpe"  # any system of method=discriminative
    posteriors: NetworkConfig = field(  # of the exponential emissions
        default_factory=lambda: NetworkConfig(targets="phones", bottleneck=0, epochs=4)
    )
    threshold: float = 2.0  # the upper bound of their theta
    theta: ThetaConfig = field(default_factory=ThetaConfig)
    mllr_classes: int = 16
    fusions: list[str] = field(default_factory=lambda: ["consensus", "frame_wer"])
    letters: LettersConfig = field(default_factory=LettersConfig)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_names("parts", self.parts, PARTS)
        self.features = self.with_names(self.features)
        self.check_features("features", ["mfcc", *self.features])
        read = ["mfcc", *self.features * ("features" in self.parts)]
        if self.has_encoder and {"pretrained", "hybrid"} & set(self.parts):
            read.append("encoder")
        elif "encoder" in read and not self.has_encoder and "encoder" not in self.extractors:
            self.encoder = replace(self.encoder, model=EncoderConfig.model)
        self.check_unread(read)
        require(
            self.has_encoder or "pretrained" not in self.parts or self.parts == list(PARTS),
            "The part pretrained needs an encoder, as method.encoder.model=openai/whisper-base.",
        )
        require(self.minutes > 0, "method.minutes must be above 0.")
        self.of_hybrid()
        check_names("criterion", [self.criterion], CRITERIA)
        check_names("fusions", self.fusions, FUSION_NAMES)
        require(
            set(self.parts) - {"union", "fusion"}, "method.parts needs another part, to fuse with."
        )
        require(self.features, "method.features is empty. Leave features out of method.parts.")
        require((self.min_gain or 0) < 100, "method.min_gain is in percent, and must be under 100.")
        require(
            min(self.threshold, self.mllr_classes, self.score_scale) > 0 and self.growth >= 1,
            "method: threshold, mllr_classes and score_scale must be above 0, and growth from 1.",
        )
        for part in set(PARTS) - set(self.parts):
            for key in _SETTINGS[part]:
                is_default = getattr(self, key) == getattr(BestConfig(), key)
                require(is_default, f"method.{key} is set, but method.parts lacks {part}.")

    @property
    def has_encoder(self) -> bool:
        return self.encoder.model != NO_ENCODER

    def of_hybrid(self) -> HybridConfig:
        settings = self._stages() | vars(self.hybrid)
        if self.has_encoder:
            settings |= {"inputs": ["encoder+fbank"], "encoder": self.encoder}
        return HybridConfig(**settings)

    def of_pretrained(self) -> PretrainedConfig:
        return PretrainedConfig(**self._stages(), encoder=self.encoder)

    def _stages(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*BASELINE_SYSTEMS, "map", "start")}
