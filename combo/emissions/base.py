"""What every emission model offers: score frames, accumulate statistics, update from them."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.errors import ComboError, require
from combo.common.memory import in_budget
from combo.common.precision import scoring_precision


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
        if isinstance(kept, Tensor) and kept.dtype == torch.bool:
            kept = kept.nonzero()[:, 0]  # once, since it waits for the device
        return Occupancy(*(part[kept] for part in self))

    def mix(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """The frames that have entries, and their rows of this matrix times ``table``."""
        used, sizes = self.frames.unique_consecutive(return_counts=True)
        starts = sizes.cumsum(0) - sizes
        return used, nn.functional.embedding_bag(
            self.columns, table, starts, mode="sum", per_sample_weights=self.weights
        )


class MixtureStream(NamedTuple):
    """Mixtures on the next columns of the frames. A model's score is a weighted sum of these.

    A component's weighted log-density is ``constant + natural @ [x, x ** 2]``.
    """

    natural: Tensor  # (components, 2 * columns)
    constants: Tensor  # (components,)
    sizes: np.ndarray  # the components of each mixture
    mixtures: Tensor  # (tied states,): the mixture of each
    weights: Tensor  # (tied states,)


class Emissions(nn.Module, ABC):
    """A density for each tied state. Its statistics add with ``+``."""

    loads_apart = True  # so that fine-tuning a model leaves its source as it is

    @property
    @abstractmethod
    def dimension(self) -> int:
        """The size of the frames."""

    @abstractmethod
    def forward(self, frames: Tensor) -> Tensor:
        """Log-likelihoods: (frames, dimension) to (frames, tied states)."""

    @property
    def pair_bytes(self) -> int:
        """The memory that :meth:`score_pairs` takes for a pair, if it scores only those."""
        return 0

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

    def on_demand(self) -> list[MixtureStream] | None:
        """This model in the form of which a search scores only the states it needs, if any.

        Otherwise every state is scored at every frame before the search.
        """
        return None


class UtteranceEmissions(nn.Module, ABC):
    """Scores whole utterances, as a convolution, a recurrence or attention must.

    Attributes:
        subsampling: The frames for which it gives one row of scores.
        masks_padding: Whether an utterance scores the same whatever pads it. Unless that is set,
            utterances share a call only while gradients are taken. If it is, a GPU scores
            utterances of like lengths together.
        alone_on_cpu: Whether a CPU scores each utterance alone all the same, to spare the padding.
        mixed_precision: Whether a GPU may score in 16 bits, where no gradients are taken.
    """

    subsampling: int = 1
    masks_padding: bool = False
    alone_on_cpu: bool = False
    mixed_precision: bool = False

    @abstractmethod
    def forward(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """Scores, (utterances, ceil(longest / subsampling), tied states).

        ``frames`` is (utterances, longest, dimension), with zeros after each one's ``lengths``.
        """


def as_kind(kind: Any, emissions: nn.Module) -> Any:
    """``emissions``, for work that only this ``kind`` allows."""
    if not isinstance(emissions, kind):
        raise ComboError(f"This needs {kind.__name__}, not {type(emissions).__name__}.")
    return emissions


def score_pairs(emissions: nn.Module, frames: Tensor, rows: Tensor, states: Tensor) -> Tensor:
    """:meth:`Emissions.score_pairs` of any module from frames to the scores of tied states."""
    if isinstance(emissions, Emissions):

        def score(part: slice) -> Tensor:
            return emissions.score_pairs(frames, rows[part], states[part])

        return torch.cat(in_budget(score, len(rows), emissions.pair_bytes, frames.device))
    return score_frames(emissions, frames)[rows, states]


def score_frames(emissions: nn.Module, frames: Tensor) -> Tensor:
    """The scores of any module that treats each frame alone."""
    scores = emissions(frames)
    require(
        scores.dim() == 2 and len(scores) == len(frames),
        f"{type(emissions).__name__} gave scores of shape {tuple(scores.shape)} for {len(frames)} "
        "frames, and must give a row for each. These are the frames of several utterances: to "
        "subsample or to see neighbours, subclass combo.extending.UtteranceEmissions.",
    )
    return scores


def score_utterances(emissions: UtteranceEmissions, frames: Tensor, lengths: Tensor) -> Tensor:
    """Return the scores of padded utterances, made in the precision that the model allows."""
    if torch.is_grad_enabled() or not (emissions.mixed_precision and frames.is_cuda):
        return emissions(frames, lengths)
    with scoring_precision(frames.device):
        return emissions(frames, lengths).float()
