"""Settings of bagging and restructuring."""

from dataclasses import dataclass

from combo.common.errors import require
from combo.training.config import Schedule

MERGE_CRITERIA = ("kl", "bayes", "wlml", "entropy")
OCCUPANCY_POWER = 0.5
REFINEMENTS = ("vem", "mcgmm", "mchmm")


@dataclass
class SubsetConfig(Schedule):
    """The subsets, and the training of each one's model."""

    iterations: int = 16
    realign_every: int = 8
    count: int = 15
    share: float = 0.7  # of the utterances, in each subset

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.count, "method.subsets.count must be at least 1.")
        require(0 < self.share <= 1, "method.subsets.share must be above 0, and at most 1.")


@dataclass
class RefinementConfig:
    vem_iterations: int = 5
    mcgmm_iterations: int = 3
    samples: int = 1000  # that mcgmm draws for each Gaussian of the small model
    mchmm_iterations: int = 1

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            require(value > 0, f"{name} must be at least 1.")


def check_refinement(name: str | None, has_speech: bool, key: str) -> None:
    """``key`` is the setting that gives the speech, which ``mchmm`` alone reads."""
    require(
        name is None or name in REFINEMENTS,
        f"refinement={name} is unknown. Choose {', '.join(REFINEMENTS)}, or null for none.",
    )
    require(has_speech or name != "mchmm", f"refinement=mchmm trains on speech: give {key}=...")
    require(name == "mchmm" or not has_speech, f"Only refinement=mchmm reads {key}.")
