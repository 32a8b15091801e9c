"""Settings of ``method=tandem``. A group of features is their names joined by ``+``."""

from dataclasses import dataclass, field

from combo.common.errors import require
from combo.fusion.config import FUSION_NAMES
from combo.methods.config.features import FeaturesConfig
from combo.methods.config.stages import check_names
from combo.papers.feature_bootstrap.config import RetrainingConfig
from combo.papers.tandem.config import NetworkConfig
from combo.training.config import PcaConfig

_ALL = "mfcc+plp+gammatone"


@dataclass
class NetworkFeaturesConfig(FeaturesConfig):
    """Of one tandem system."""

    adapted_inputs: bool = True  # with start=sat, a network reads features after LDA and fMLLR
    retraining: RetrainingConfig = field(default_factory=RetrainingConfig)  # of those but MFCC
    score_scale: float = 0.4  # of a tandem system's log-likelihoods
    network: NetworkConfig = field(default_factory=NetworkConfig)
    pca: PcaConfig = field(default_factory=PcaConfig)

    def unused(self, fine_tuning: bool) -> list[str]:
        return ["mono", "triphone"] if fine_tuning else ["map"]


@dataclass
class TandemConfig(NetworkFeaturesConfig):
    singles: list[str] = field(default_factory=lambda: _ALL.split("+"))  # with a system each
    by_lda: list[str] = field(default_factory=lambda: ["mfcc+gammatone"])  # groups
    by_network: list[str] = field(default_factory=lambda: ["mfcc", _ALL])
    by_lattices: list[str] = field(default_factory=lambda: [_ALL])
    fusions: list[str] = field(default_factory=lambda: ["frame_wer", "consensus"])
    voicing: bool = False  # append voicedness to the input of every LDA
    joint_dimension: int | None = None  # of the LDA of a group; null is lda.dimension
    mllr_classes: int = 16  # zero turns MLLR off
    joint_variance: float = 0.95  # the share of a group's that a PCA keeps before its LDA

    def __post_init__(self) -> None:
        read: list[str] = []
        for key, least in [("singles", 1), ("by_lda", 2), ("by_network", 1), ("by_lattices", 2)]:
            setattr(self, key, self.with_names(getattr(self, key)))
            for group in getattr(self, key):
                require(isinstance(group, str), f"method.{key} must be like [mfcc+plp,mfcc+lpcc].")
                self.check_features(key, names := group.split("+"))
                require(len(names) >= least, f"method.{key} needs groups such as mfcc+plp.")
                read += names
        check_names("singles", self.singles or ["mfcc"], self.known_features)
        self.check_unread(read)
        check_names("fusions", self.fusions, FUSION_NAMES)
        require(self.by_network, "method.by_network needs at least one group of features.")
        require(
            self.score_scale > 0 and self.mllr_classes >= 0,
            "method: score_scale must be above 0, and mllr_classes from 0.",
        )
        require(
            (self.joint_dimension is None or self.joint_dimension > 0)
            and 0 < self.joint_variance <= 1,
            "method: joint_dimension must be above 0, and joint_variance above 0 and at most 1.",
        )
