"""Settings of discriminative training, on its own and as the last step of other methods."""

from dataclasses import dataclass, field

from combo.common.errors import require
from combo.methods.config.stages import BASELINE_SYSTEMS, StagesConfig, check_names
from combo.search.config import Pruning
from combo.training.config import (
    LATTICE_SCALE,
    OffsetConfig,
    SequenceConfig,
    denominator_pruning,
    phone_graph_pruning,
)

CRITERIA = ("mmi", "bmmi", "mpe", "fmmi_bmmi", "fmpe_mpe", "lf_mmi")


@dataclass
class CriteriaConfig(StagesConfig):
    acoustic_scale: float = LATTICE_SCALE  # in the criteria over lattices
    boost: float = 0.1  # of bmmi, fmmi_bmmi and lf_mmi
    competitors: str = "words"  # or phones: what the arcs of those lattices are
    lattices: Pruning = field(default_factory=denominator_pruning)
    phone_graph: Pruning = field(default_factory=phone_graph_pruning)  # of lf_mmi
    mmi: SequenceConfig = field(default_factory=SequenceConfig)  # boosted and lattice-free too
    mpe: SequenceConfig = field(default_factory=lambda: SequenceConfig(smoothing=50.0))
    offsets: OffsetConfig = field(default_factory=OffsetConfig)

    def __post_init__(self) -> None:
        check_names("competitors", [self.competitors], ("words", "phones"))
        require(
            self.acoustic_scale > 0 and self.boost >= 0,
            "method: acoustic_scale must be above 0, and boost not negative.",
        )


@dataclass
class DiscriminativeConfig(CriteriaConfig):
    systems: list[str] = field(
        default_factory=lambda: ["mmi", "bmmi", "mpe", "fmmi_bmmi", "fmpe_mpe", "mllr"]
    )
    start: str = "lda"
    mllr_start: str = "sat"
    mllr_classes: int = 16

    def __post_init__(self) -> None:
        super().__post_init__()
        check_names("systems", self.systems, (*CRITERIA, "mllr"))
        check_names("start", [self.start], BASELINE_SYSTEMS)
        check_names("mllr_start", [self.mllr_start], BASELINE_SYSTEMS)
        require(self.mllr_classes > 0, "method.mllr_classes must be above 0.")

    def unused(self, fine_tuning: bool) -> list[str]:
        return super().unused(fine_tuning) + ["start", "mllr_start"] * fine_tuning
