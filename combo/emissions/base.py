"""What every emission model offers: score frames, accumulate statistics, update from them."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.batching import in_buckets
from combo.common.device import in_budget, scoring_precision, upload
from combo.common.errors import ComboError, require
from combo.features.frames import Frames

# --- What every emission model offers: score frames, accumulate statistics, update from them.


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


# --- What a search or a criterion scores: any emission model, on the frames of some utterances.

_CALL_FRAMES = 12_000  # that a network scores at once on a GPU
_FRAME_BYTES = 2**15  # that are set aside for one, which is ample for 6,000 tied states


def subsampling_of(emissions: nn.Module) -> int:
    return emissions.subsampling if isinstance(emissions, UtteranceEmissions) else 1


def steps_of(lengths: np.ndarray, emissions: nn.Module) -> np.ndarray:
    """The rows of scores that utterances of so many frames get. A search takes a step for each."""
    return -(-lengths // subsampling_of(emissions))


@dataclass(frozen=True)
class Decodable:
    emissions: nn.Module
    frames: Frames
    scale: float = 1.0  # of every score

    @staticmethod
    def of(scores: Frames) -> "Decodable":
        """Scores that are known already."""
        return Decodable(nn.Identity(), scores)

    @property
    def lengths(self) -> np.ndarray:
        """The steps of each utterance."""
        return steps_of(self.frames.lengths, self.emissions)

    @property
    def device(self) -> torch.device:
        return self.frames.values.device

    def select(self, utterances: list[int]) -> "Decodable":
        return replace(self, frames=self.frames.select(utterances))

    def part(self, utterances: slice) -> "Decodable":
        return replace(self, frames=self.frames.part(utterances))

    def scores(self) -> Frames:
        """Of every tied state at every step."""
        if isinstance(self.emissions, UtteranceEmissions):
            values = _score_utterances(self.emissions, self.frames)
        else:
            values = score_frames(self.emissions, self.frames.values)
        return Frames(self._scaled(values), self.lengths)

    def pairs(self, rows: Tensor, states: Tensor) -> Tensor:
        """Of one tied state at each of ``rows``: steps that are counted through the batch."""
        if isinstance(self.emissions, UtteranceEmissions):
            return self.scores().values[rows, states]
        return self._scaled(score_pairs(self.emissions, self.frames.values, rows, states))

    @torch.no_grad()
    def mixtures(self) -> list[MixtureStream] | None:
        """What the emissions offer a search, to score only the states that it needs."""
        if not isinstance(self.emissions, Emissions):
            return None
        streams = self.emissions.on_demand()
        return streams and [each._replace(weights=self._scaled(each.weights)) for each in streams]

    def _scaled(self, scores: Tensor) -> Tensor:
        return scores if self.scale == 1 else scores * self.scale


def _score_utterances(emissions: UtteranceEmissions, frames: Frames) -> Tensor:
    """Return the scores of one utterance after another's. The model never sees one of no frames."""
    utterances = [each for each in frames.values.split(frames.lengths.tolist()) if len(each)]
    if not utterances:  # one frame shows how many states there are
        frame = frames.values.new_zeros(1, frames.values.shape[1])
        return _score_together(emissions, [frame])[0][:0]
    if emissions.masks_padding and frames.values.is_cuda and not torch.is_grad_enabled():
        rows = in_buckets(partial(_score_padded, emissions), utterances, _CALL_FRAMES, _FRAME_BYTES)
    elif torch.is_grad_enabled() or (emissions.masks_padding and not emissions.alone_on_cpu):
        rows = _score_together(emissions, utterances)
    else:
        rows = [_score_together(emissions, [utterance])[0] for utterance in utterances]
    steps = steps_of(frames.lengths[frames.lengths > 0], emissions).tolist()
    return torch.cat([row[:count] for row, count in zip(rows, steps, strict=True)])


def _score_together(emissions: UtteranceEmissions, utterances: list[Tensor]) -> list[Tensor]:
    padded = nn.utils.rnn.pad_sequence(utterances, batch_first=True)
    lengths = upload(np.array([len(utterance) for utterance in utterances]), padded.device)
    return list(_score_padded(emissions, padded, lengths))


def _score_padded(emissions: UtteranceEmissions, padded: Tensor, lengths: Tensor) -> Tensor:
    scores = score_utterances(emissions, padded, lengths)
    shape = (len(padded), math.ceil(padded.shape[1] / emissions.subsampling))
    require(
        scores.dim() == 3 and scores.shape[:2] == shape,
        f"{type(emissions).__name__} gave scores of shape {tuple(scores.shape)} for frames of "
        f"shape {tuple(padded.shape)}. With subsampling = {emissions.subsampling}, they must be "
        f"({shape[0]}, {shape[1]}, tied states).",
    )
    return scores
