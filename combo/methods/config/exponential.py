"""Settings of ``method=exponential``."""

from dataclasses import dataclass, field, replace

from combo.common.errors import require
from combo.methods.config.discriminative import CRITERIA, CriteriaConfig
from combo.methods.config.stages import BASELINE_SYSTEMS, check_names
from combo.papers.exponential.config import SpifConfig, ThetaConfig
from combo.papers.tandem.config import NetworkConfig
from combo.search.config import Pruning

POSTERIOR_FLOOR = 1e-3
SCORE_SCALE = 0.75  # posteriors spread the scores, and the usual beams would lose the best path
EXPONENTIAL_RIVALS = ("gmm", "rover", "nbest_rover", "product", "cross")


@dataclass
class ExponentialConfig(CriteriaConfig):
    start: str = "sat"
    criterion: str = "mpe"  # of the Gaussian system: none, or a system of method=discriminative
    mllr_classes: int = 16
    score_scale: float = SCORE_SCALE  # of every system's log-likelihoods, the baseline's too
    first_pass: Pruning = field(default_factory=Pruning)  # the search that SPIF reads
    posteriors: list[str] = field(default_factory=lambda: ["spif", "network"])
    floor: float = POSTERIOR_FLOOR
    spif: SpifConfig = field(default_factory=SpifConfig)
    network: NetworkConfig = field(
        default_factory=lambda: NetworkConfig(targets="phones", bottleneck=0, epochs=4)
    )
    theta: ThetaConfig = field(default_factory=ThetaConfig)
    thresholds: list[float] = field(default_factory=lambda: [0.5, 1.0, 2.0, 3.0, 4.0])
    lower_bounds: list[float] = field(default_factory=lambda: [0.0])  # both are of Model 1
    max_theta: float = 100.0  # of Model 2
    theta_scales: list[float] = field(default_factory=lambda: [0.1, 0.3, 1.0])  # likewise
    rivals: list[str] = field(
        default_factory=lambda: list(EXPONENTIAL_RIVALS)
    )  # on the first of posteriors
    gmm_variance_floor: float = 0.2  # of the rival, as a share of the variance of all frames
    weights: list[float] = field(default_factory=lambda: [0.9, 0.8, 0.7, 0.6, 0.5, 0.4])

    def __post_init__(self) -> None:
        super().__post_init__()
        check_names("start", [self.start], BASELINE_SYSTEMS)
        check_names("criterion", [self.criterion], ("none", *CRITERIA))
        check_names("posteriors", self.posteriors, ("spif", "network"))
        check_names("rivals", self.rivals or ["gmm"], EXPONENTIAL_RIVALS)
        for name in {"spif", "network"} - set(self.posteriors):
            is_default = getattr(self, name) == getattr(ExponentialConfig(), name)
            require(is_default, f"method.{name} is set, but method.posteriors lacks {name}.")
        for name in ("mllr_classes", "score_scale"):
            require(getattr(self, name) > 0, f"method.{name} must be above 0.")
        for name in ("floor", "gmm_variance_floor"):
            require(0 < getattr(self, name) < 1, f"method.{name} must be between 0 and 1.")
        if not self.first_pass.lattice_beam and self.spif.dictionary == "auto":
            self.spif = replace(self.spif, dictionary="gaussians")
        require(
            self.first_pass.lattice_beam > 0
            if self.spif.reads_lattices
            else self.first_pass.lattice_beam in (0, Pruning.lattice_beam),
            "method.first_pass.lattice_beam goes with spif.dictionary=lattice, which needs one.",
        )
        require(
            min(min(each, default=0) for each in (self.thresholds, self.theta_scales)) > 0
            and self.max_theta > 0,
            "method: thresholds, theta_scales and max_theta must be above 0.",
        )
        require(
            self.lower_bounds and all(-1 <= low <= 0 for low in self.lower_bounds),
            "method.lower_bounds must be from -1 to 0.",
        )
        require(
            self.weights and all(0 < weight < 1 for weight in self.weights),
            "method.weights must be between 0 and 1.",
        )

    def unused(self, fine_tuning: bool) -> list[str]:
        return ["mono", "triphone", "sat", "start"] if fine_tuning else ["map"]
