"""Settings of the search. Beams are in the units of graph scores."""

import math
from dataclasses import dataclass

from combo.common.errors import require


@dataclass
class Pruning:
    beam: float = 12.0  # Kaldi's 13, with 7,000 states, takes 40% longer and gains next to nothing
    lattice_beam: float = 6.0  # zero keeps the best path alone
    max_active: int = 5000
    acoustic_scale: float = 1 / 12  # of log-likelihoods against graph scores
    retry_beam: float = 26.0  # for a search that reached no final state

    def __post_init__(self) -> None:
        for name in ("beam", "max_active", "acoustic_scale", "retry_beam"):
            require(getattr(self, name) > 0, f"A search's {name} must be above zero.")
        require(self.lattice_beam >= 0, "A search's lattice_beam must not be negative.")


NETWORK_SCALE = 0.1  # the acoustic scale at which the lattice-free loss trains
EXHAUSTIVE = Pruning(math.inf, math.inf, max_active=2**30, acoustic_scale=1.0)


@dataclass
class SearchConfig:
    engine: str = "auto"  # auto, k2, native, or batched: native as on a GPU, on any device

    def __post_init__(self) -> None:
        require(
            self.engine in ("auto", "k2", "native", "batched"),
            f"search.engine={self.engine} is unknown. Choose auto, k2, native or batched.",
        )
