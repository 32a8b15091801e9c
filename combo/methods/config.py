"""Settings of the methods. ``_target_`` names the function that runs one."""

from dataclasses import dataclass, field

from omegaconf import MISSING

from combo.common.errors import require
from combo.search.config import Pruning
from combo.training.config import (
    LATTICE_SCALE,
    LdaConfig,
    MapConfig,
    MonophoneConfig,
    OffsetConfig,
    SatConfig,
    SequenceConfig,
    TriphoneConfig,
    denominator_pruning,
    phone_graph_pruning,
)

BASELINE_SYSTEMS = ("mono", "triphone", "lda", "sat")
DISCRIMINATIVE_SYSTEMS = ("mmi", "bmmi", "mpe", "fmmi_bmmi", "fmpe_mpe", "mllr")


@dataclass
class MethodConfig:
    _target_: str = MISSING

    def unused(self, fine_tuning: bool) -> list[str]:
        """The keys that nothing reads, with or without ``init``."""
        return []


def _check_names(key: str, names: list[str], known: tuple[str, ...]) -> None:
    require(names and set(names) <= set(known), f"method.{key} must be of {', '.join(known)}.")


@dataclass
class StagesConfig(MethodConfig):
    """The maximum-likelihood stages, with which every method begins."""

    mono: MonophoneConfig = field(default_factory=MonophoneConfig)
    triphone: TriphoneConfig = field(default_factory=TriphoneConfig)
    lda: LdaConfig = field(default_factory=LdaConfig)
    sat: SatConfig = field(default_factory=SatConfig)
    map: MapConfig = field(default_factory=MapConfig)  # replaces them all, with init=CHECKPOINT

    def unused(self, fine_tuning: bool) -> list[str]:
        return list(BASELINE_SYSTEMS) if fine_tuning else ["map"]


@dataclass
class BaselineConfig(StagesConfig):
    systems: list[str] = field(default_factory=lambda: list(BASELINE_SYSTEMS))  # to evaluate

    def __post_init__(self) -> None:
        _check_names("systems", self.systems, BASELINE_SYSTEMS)

    def unused(self, fine_tuning: bool) -> list[str]:
        return super().unused(fine_tuning) + ["systems"] * fine_tuning


@dataclass
class DiscriminativeConfig(StagesConfig):
    systems: list[str] = field(default_factory=lambda: list(DISCRIMINATIVE_SYSTEMS))
    start: str = "lda"
    acoustic_scale: float = LATTICE_SCALE  # in the criteria over lattices
    boost: float = 0.1  # of bmmi, fmmi_bmmi and lf_mmi
    lattices: Pruning = field(default_factory=denominator_pruning)
    phone_graph: Pruning = field(default_factory=phone_graph_pruning)  # of lf_mmi
    mmi: SequenceConfig = field(default_factory=SequenceConfig)  # boosted and lattice-free too
    mpe: SequenceConfig = field(default_factory=lambda: SequenceConfig(smoothing=50.0))
    offsets: OffsetConfig = field(default_factory=OffsetConfig)
    mllr_start: str = "sat"
    mllr_classes: int = 16

    def __post_init__(self) -> None:
        _check_names("systems", self.systems, (*DISCRIMINATIVE_SYSTEMS, "lf_mmi"))
        _check_names("start", [self.start], BASELINE_SYSTEMS)
        _check_names("mllr_start", [self.mllr_start], BASELINE_SYSTEMS)
        require(
            self.acoustic_scale > 0 and self.boost >= 0 and self.mllr_classes > 0,
            "method: acoustic_scale and mllr_classes must be above 0, and boost not negative.",
        )

    def unused(self, fine_tuning: bool) -> list[str]:
        return super().unused(fine_tuning) + ["start", "mllr_start"] * fine_tuning
