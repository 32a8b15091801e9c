"""What every emission model offers: score frames, accumulate statistics, update from them."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.errors import ComboError
from combo.common.memory import in_parts

if TYPE_CHECKING:
    from combo.emissions.gaussian import GaussianMixtures
    from combo.emissions.statistics import GaussianStatistics


class Occupancy(NamedTuple):
    """A sparse matrix of weights, sorted by frame. Columns are tied states or components."""

    frames: Tensor  # (entries,) int64
    columns: Tensor  # (entries,) int64
    weights: Tensor  # (entries,) float32

    def to(self, device: torch.device) -> "Occupancy":
        return Occupancy(*(part.to(device) for part in self))

    def arrays(self) -> tuple[np.ndarray, ...]:
        return tuple(part.contiguous().numpy() for part in self)

    def where(self, kept: Tensor | slice) -> "Occupancy":
        return Occupancy(*(part[kept] for part in self))

    def mix(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """The frames that have entries, and their rows of this matrix times ``table``."""
        used, sizes = self.frames.unique_consecutive(return_counts=True)
        starts = sizes.cumsum(0) - sizes
        return used, nn.functional.embedding_bag(
            self.columns, table, starts, mode="sum", per_sample_weights=self.weights
        )


class Emissions(nn.Module, ABC):
    """A density for each tied state. Its statistics add with ``+``."""

    @property
    @abstractmethod
    def dimension(self) -> int:
        """The size of the frames."""

    @abstractmethod
    def forward(self, frames: Tensor) -> Tensor:
        """Log-likelihoods: (frames, dimension) to (frames, tied states)."""

    def score_pairs(self, frames: Tensor, rows: Tensor, states: Tensor) -> Tensor:
        """``rows`` is sorted. A model that can score only those pairs should do so."""
        return self(frames)[rows, states]

    @abstractmethod
    def new_statistics(self) -> Any:
        """Statistics of no frames."""

    @abstractmethod
    def accumulate(self, statistics: Any, frames: Tensor, occupancy: Occupancy) -> None:
        """Add ``frames``, weighted for each tied state by ``occupancy``, to ``statistics``."""

    @abstractmethod
    def update(self, statistics: Any, config: Any) -> "Emissions":
        """The model that ``statistics`` call for. This one is left as it is."""

    def gaussian_part(self) -> "GaussianMixtures":
        """The Gaussians that MLLR adapts. A model that has any defines the next two as well."""
        raise ComboError(f"MLLR needs Gaussians, which {type(self).__name__} does not have.")

    def with_gaussian_part(self, gaussians: "GaussianMixtures") -> "Emissions":
        """This model with other Gaussians in place of its :meth:`gaussian_part`."""
        raise NotImplementedError

    def gaussian_statistics(self, frames: Tensor, occupancy: Occupancy) -> "GaussianStatistics":
        """Of the :meth:`gaussian_part`, whose components share frames as this model's do."""
        raise NotImplementedError


def as_kind(kind: Any, emissions: nn.Module) -> Any:
    """``emissions``, for work that only this ``kind`` allows."""
    if not isinstance(emissions, kind):
        raise ComboError(f"This needs {kind.__name__}, not {type(emissions).__name__}.")
    return emissions


def score_pairs(emissions: nn.Module, frames: Tensor, rows: Tensor, states: Tensor) -> Tensor:
    """:meth:`Emissions.score_pairs` of any module from frames to the scores of tied states."""
    if isinstance(emissions, Emissions):
        return torch.cat(
            in_parts(
                lambda part: emissions.score_pairs(frames, rows[part], states[part]), len(rows)
            )
        )
    return emissions(frames)[rows, states]
