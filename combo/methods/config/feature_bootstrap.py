"""Settings of ``method=feature_bootstrap``."""

from dataclasses import dataclass, field

from combo.common.errors import require
from combo.features.config import LpccConfig, PlpConfig
from combo.methods.config.discriminative import CRITERIA, CriteriaConfig
from combo.methods.config.features import FeaturesConfig
from combo.methods.config.stages import check_names
from combo.papers.feature_bootstrap.config import RetrainingConfig

BOOTSTRAP_RIVALS = ("wide", "independent", "rover")


@dataclass
class FeatureBootstrapConfig(FeaturesConfig, CriteriaConfig):
    features: list[str] = field(default_factory=lambda: ["mfcc", "plp", "lpcc"])  # primary first
    plp: PlpConfig = field(default_factory=lambda: PlpConfig(cepstra=19))
    lpcc: LpccConfig = field(default_factory=lambda: LpccConfig(cepstra=19))
    splice: int = 4  # frames on either side, in place of lda.splice for all but the primary
    retraining: RetrainingConfig = field(default_factory=RetrainingConfig)
    criterion: str = "mpe"  # of each stream: none, or a system of method=discriminative
    powers: list[float] = field(default_factory=lambda: [2.0, 3.0])  # p, for weights by state
    totals: list[float] | None = None  # K for each power; null takes streams ** (1 - p)
    weight_iterations: int = 2
    rivals: list[str] = field(default_factory=lambda: list(BOOTSTRAP_RIVALS))

    def __post_init__(self) -> None:
        super().__post_init__()
        self.features = self.with_names(self.features)
        self.check_features("features", self.features)
        self.check_unread(self.features)
        require(len(self.features) > 1, "method.features needs at least two features.")
        require(
            "wide" not in self.rivals or f"wide_{self.features[0]}" not in self.features,
            f"method.features: wide_{self.features[0]} is the name of a rival. Choose another.",
        )
        require(self.splice >= 0, "method.splice must not be negative.")
        check_names("criterion", [self.criterion], ("none", *CRITERIA))
        check_names("rivals", self.rivals or ["rover"], BOOTSTRAP_RIVALS)
        require(
            all(power > 1 for power in self.powers) and self.weight_iterations > 0,
            "method: powers must be above 1, and weight_iterations above 0.",
        )
        require(
            self.totals is None
            or (len(self.totals) == len(self.powers) and all(total > 0 for total in self.totals)),
            "method.totals needs one value above zero for each of method.powers.",
        )

    def constraints(self) -> list[tuple[float, float]]:
        """Each (p, K). By default, equal weights of one in all meet the constraint."""
        totals = self.totals or [len(self.features) ** (1 - power) for power in self.powers]
        return list(zip(self.powers, totals, strict=True))

    def unused(self, fine_tuning: bool) -> list[str]:
        return ["mono", "triphone"] if fine_tuning else ["map"]
