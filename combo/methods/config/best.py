"""Settings of ``method=best``."""

from dataclasses import dataclass, field

from combo.common.errors import require
from combo.fusion.config import FUSION_NAMES
from combo.methods.config.discriminative import CRITERIA, CriteriaConfig
from combo.methods.config.stages import check_names
from combo.methods.config.tandem import NetworkFeaturesConfig
from combo.papers.bagging.config import SubsetConfig
from combo.papers.exponential.config import ThetaConfig
from combo.papers.tandem.config import NetworkConfig

_SETTINGS = {  # of each part, in the order in which the parts are tried
    "features": ["features", "retraining"],
    "tandem": ["network", "pca", "score_scale", "adapted_inputs"],
    "lexicon": [],
    "bagging": ["subsets", "growth"],
    "discriminative": ["criterion", "mmi", "mpe", "offsets", "lattices", "boost"],
    "exponential": ["posteriors", "threshold", "theta"],
    "mllr": ["mllr_classes"],
    "fusion": ["fusions"],
}
PARTS = tuple(_SETTINGS)


@dataclass
class BestConfig(NetworkFeaturesConfig, CriteriaConfig):
    parts: list[str] = field(default_factory=lambda: list(PARTS))  # to try
    min_gain: float = 0.5  # percent of the dev errors that a part must save, to be kept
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

    def __post_init__(self) -> None:
        super().__post_init__()
        check_names("parts", self.parts, PARTS)
        self.features = self.with_names(self.features)
        self.check_features("features", ["mfcc", *self.features])
        self.check_unread(["mfcc", *self.features * ("features" in self.parts)])
        check_names("criterion", [self.criterion], CRITERIA)
        check_names("fusions", self.fusions, FUSION_NAMES)
        require(set(self.parts) != {"fusion"}, "method.parts needs another part, to fuse with.")
        require(self.features, "method.features is empty. Leave features out of method.parts.")
        require(self.min_gain < 100, "method.min_gain is in percent, and must be under 100.")
        require(
            min(self.threshold, self.mllr_classes, self.score_scale) > 0 and self.growth >= 1,
            "method: threshold, mllr_classes and score_scale must be above 0, and growth from 1.",
        )
        for part in set(PARTS) - set(self.parts):
            for key in _SETTINGS[part]:
                is_default = getattr(self, key) == getattr(BestConfig(), key)
                require(is_default, f"method.{key} is set, but method.parts lacks {part}.")
