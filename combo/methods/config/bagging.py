"""Settings of ``method=bagging``."""

from dataclasses import dataclass, field

from combo.common.errors import require
from combo.methods.config.discriminative import CRITERIA, CriteriaConfig
from combo.methods.config.stages import check_names
from combo.papers.bagging.config import (
    MERGE_CRITERIA,
    OCCUPANCY_POWER,
    REFINEMENTS,
    RefinementConfig,
    SubsetConfig,
)

RESTRUCTURED = (*MERGE_CRITERIA, *REFINEMENTS)


@dataclass
class BaggingConfig(CriteriaConfig):
    systems: list[str] = field(default_factory=lambda: ["average", *RESTRUCTURED])
    start: str = "lda"  # or sat. That stage's settings give the ordinary model and the usual size
    # Multiples of the usual states and Gaussians, from which the two sides each choose on dev.
    tree_scales: list[float] = field(default_factory=lambda: [0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8])
    size_scales: list[float] = field(default_factory=lambda: [0.25, 0.5, 1.0, 2.0, 4.0, 8.0])
    states: int | None = None  # of the subsets' tree, if dev is not to choose it
    subsets: SubsetConfig = field(default_factory=SubsetConfig)
    criterion: str = "entropy"  # of the merges before a refinement, and of all other sizes
    occupancy_power: float = OCCUPANCY_POWER  # merges weigh as a state's frames to this power
    refine: RefinementConfig = field(default_factory=RefinementConfig)
    sizes: list[int] = field(default_factory=list)  # other numbers of Gaussians to cut
    discriminative: list[str] = field(default_factory=list)  # such as bmmi, fmmi_bmmi, fmpe_mpe
    discriminative_start: str | None = None  # one of systems; null is the best on dev

    def __post_init__(self) -> None:
        super().__post_init__()
        check_names("systems", self.systems, ("average", *RESTRUCTURED))
        require(self.restructured, "method.systems needs a system other than average.")
        check_names("start", [self.start], ("lda", "sat"))
        check_names("criterion", [self.criterion], MERGE_CRITERIA)
        if self.discriminative:
            check_names("discriminative", self.discriminative, CRITERIA)
        if self.discriminative_start is not None:
            check_names("discriminative_start", [self.discriminative_start], self.restructured)
        for key in ("tree_scales", "size_scales"):
            require(
                getattr(self, key) and all(0 < scale < 1000 for scale in getattr(self, key)),
                f"method.{key} needs at least one factor, and each from above 0 to 1,000.",
            )
        require(self.states is None or self.states > 0, "method.states must be at least 1.")
        require(0 <= self.occupancy_power <= 1, "method.occupancy_power must be from 0 to 1.")
        require(min(self.sizes, default=1) > 0, "method.sizes must be at least 1.")

    @property
    def restructured(self) -> tuple[str, ...]:
        """The systems of the ordinary model's size."""
        return tuple(name for name in RESTRUCTURED if name in self.systems)

    def unused(self, fine_tuning: bool) -> list[str]:
        require(
            not fine_tuning,
            "method=bagging trains its own transforms and tree, so it takes no init. "
            "'combo restructure' shrinks a checkpoint.",
        )
        return super().unused(fine_tuning)
