"""The interfaces of emission models, and the decodable through which a search reads them.

An emission model gives each frame a log-likelihood for each tied state. There are three kinds:

- :class:`Emissions` are estimated from statistics. They score frames, accumulate weighted frames,
  and update, like Kaldi's ``AmDiagGmm``, ``AccumAmDiagGmm`` and ``MleAmDiagGmmUpdate``.
- :class:`UtteranceEmissions` score whole utterances, perhaps at a lower frame rate, as Kaldi's
  nnet3 models do.
- Any other ``nn.Module`` from (frames, dimension) to (frames, tied states) is trained by gradient.

A :class:`Decodable` pairs a model of any kind with the frames of some utterances, and hides the
difference.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.batching import run_in_buckets
from combo.common.device import run_within_budget, scoring_precision, upload
from combo.common.errors import ComboError, require
from combo.features.frames import Frames

_CALL_FRAMES = 12_000  # a network scores so many frames at once on a GPU
_FRAME_BYTES = 2**15  # the memory set aside for one of them, which is ample for 6,000 tied states


class Occupancy(NamedTuple):
    """A sparse matrix of the weights of frames, sorted by frame, like Kaldi's ``Posterior``.

    Its columns are tied states, or the components of mixtures. A Viterbi alignment has one entry of
    weight 1 for each frame. Baum-Welch and sequence criteria have several.
    """

    frames: Tensor  # (entries,) int64
    columns: Tensor  # (entries,) int64
    weights: Tensor  # (entries,) float32

    def to(self, device: torch.device) -> "Occupancy":
        """Return this matrix on ``device``."""
        return Occupancy(*(part.to(device) for part in self))

    def arrays(self) -> tuple[np.ndarray, ...]:
        """Return the three fields as NumPy arrays, for a kernel. They must be on the CPU."""
        return tuple(part.contiguous().numpy() for part in self)

    def where(self, entries: Tensor | slice) -> "Occupancy":
        """Return the entries that a mask, a tensor of indices or a slice chooses."""
        if isinstance(entries, Tensor) and entries.dtype == torch.bool:
            entries = entries.nonzero()[:, 0]  # once, since it waits for the device
        return Occupancy(*(part[entries] for part in self))

    def mix(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """Multiply this matrix by ``table``, which has a row for each column.

        Returns:
            The frames that have entries, and the row of the product for each of them.
        """
        used, sizes = self.frames.unique_consecutive(return_counts=True)
        starts = sizes.cumsum(0) - sizes
        return used, nn.functional.embedding_bag(
            self.columns, table, starts, mode="sum", per_sample_weights=self.weights
        )


class MixtureStream(NamedTuple):
    """Mixtures on some columns of the frames, in the form that a search scores on demand.

    A model's score is a weighted sum of such streams, each of which takes the next columns. A
    component's weighted log-density is ``constant + natural @ [x, x ** 2]``.

    Attributes:
        natural: (components, 2 * columns), the natural parameters.
        constants: (components,), the log of each one's weight and normaliser.
        sizes: The number of components in each mixture.
        mixtures: (tied states,), the mixture that each uses.
        weights: (tied states,), the weight of this stream in each one's score.
    """

    natural: Tensor
    constants: Tensor
    sizes: np.ndarray
    mixtures: Tensor
    weights: Tensor


class Emissions(nn.Module, ABC):
    """A density for each tied state, which is estimated from statistics.

    Statistics may be of any type that adds with ``+``, so that batches can be accumulated apart.
    Viterbi training, Baum-Welch and adaptation differ only in the frames' weights and the update.
    """

    loads_apart = True  # so that fine-tuning a model leaves its source as it is

    @property
    @abstractmethod
    def dimension(self) -> int:
        """Return the size of the frames."""

    @abstractmethod
    def forward(self, frames: Tensor) -> Tensor:
        """Return the log-likelihoods, (frames, tied states), of ``frames``, (frames, dimension)."""

    @property
    def pair_bytes(self) -> int:
        """Return the bytes that :meth:`score_pairs` takes a pair, or 0 if it scores all states."""
        return 0

    def score_pairs(self, frames: Tensor, rows: Tensor, states: Tensor) -> Tensor:
        """Return the log-likelihood of ``frames[rows[i]]`` in ``states[i]``, for each ``i``.

        ``rows`` is sorted. A model that can score only those pairs should override this.
        """
        return self(frames)[rows, states]

    @abstractmethod
    def new_statistics(self) -> Any:
        """Return the statistics of no frames."""

    @abstractmethod
    def accumulate(self, statistics: Any, frames: Tensor, occupancy: Occupancy) -> None:
        """Add ``frames``, weighted for each tied state by ``occupancy``, to ``statistics``."""

    @abstractmethod
    def update(self, statistics: Any, config: Any) -> "Emissions":
        """Return the model that ``statistics`` call for, and leave this one as it is."""

    def on_demand(self) -> list[MixtureStream] | None:
        """Return this model as streams of mixtures, of which a search scores only what it needs.

        The default is None, and every state is then scored at every frame before the search.
        """
        return None


class UtteranceEmissions(nn.Module, ABC):
    """A model that scores whole utterances, as a convolution, a recurrence or attention must.

    Attributes:
        subsampling: The number of frames for which it gives one row of scores, which is called a
            step. This is Kaldi's ``frame-subsampling-factor``.
        masks_padding: Whether an utterance scores the same whatever pads it. If so, a GPU scores
            utterances of like lengths together. If not, utterances share a call only while
            gradients are taken.
        alone_on_cpu: Whether a CPU scores each utterance alone all the same, to spare the padding.
        mixed_precision: Whether a GPU may score in 16 bits, where no gradients are taken.
    """

    subsampling: int = 1
    masks_padding: bool = False
    alone_on_cpu: bool = False
    mixed_precision: bool = False

    @abstractmethod
    def forward(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """Return the scores, (utterances, ceil(longest / subsampling), tied states).

        Args:
            frames: (utterances, longest, dimension), with zeros after the end of each utterance.
            lengths: (utterances,), the number of frames in each.
        """


@dataclass(frozen=True)
class Decodable:
    """Any emission model with the frames of some utterances: what a search or a criterion scores.

    It is Kaldi's ``DecodableInterface`` for a batch. Nothing is computed until it is asked for, and
    nothing is cached: :meth:`scores` gives everything, :meth:`pairs` chosen cells, and
    :meth:`mixtures` lets a search score for itself.

    Attributes:
        emissions: The model.
        frames: Its input, for one utterance after another.
        scale: A factor on every score. A search applies its acoustic scale besides.
    """

    emissions: nn.Module
    frames: Frames
    scale: float = 1.0

    @staticmethod
    def of(scores: Frames) -> "Decodable":
        """Return the decodable of scores that are known already, like ``DecodableMatrixScaled``."""
        return Decodable(nn.Identity(), scores)

    @property
    def lengths(self) -> np.ndarray:
        """Return the number of steps of each utterance, which are its frames after subsampling."""
        return steps_of(self.frames.lengths, self.emissions)

    @property
    def device(self) -> torch.device:
        return self.frames.values.device

    def select(self, utterances: list[int]) -> "Decodable":
        """Return the decodable of these utterances, in this order."""
        return replace(self, frames=self.frames.select(utterances))

    def part(self, utterances: slice) -> "Decodable":
        """Return the decodable of a run of utterances."""
        return replace(self, frames=self.frames.part(utterances))

    def scores(self) -> Frames:
        """Return the score of every tied state at every step, (steps, tied states)."""
        if isinstance(self.emissions, UtteranceEmissions):
            values = _score_utterances(self.emissions, self.frames)
        else:
            values = score_frames(self.emissions, self.frames.values)
        return Frames(self._scaled(values), self.lengths)

    def pairs(self, rows: Tensor, states: Tensor) -> Tensor:
        """Return the score of ``states[i]`` at step ``rows[i]``, for each ``i``.

        The steps are counted through the batch, and sorted.
        """
        if isinstance(self.emissions, UtteranceEmissions):
            return self.scores().values[rows, states]
        return self._scaled(score_pairs(self.emissions, self.frames.values, rows, states))

    @torch.no_grad()
    def mixtures(self) -> list[MixtureStream] | None:
        """Return the model's :meth:`Emissions.on_demand` with ``scale`` applied, or None."""
        if not isinstance(self.emissions, Emissions):
            return None
        streams = self.emissions.on_demand()
        if streams is None:
            return None
        return [stream._replace(weights=self._scaled(stream.weights)) for stream in streams]

    def _scaled(self, scores: Tensor) -> Tensor:
        return scores if self.scale == 1 else scores * self.scale


def require_kind(kind: Any, emissions: nn.Module) -> Any:
    """Return ``emissions``, for work that needs them to be of the class ``kind``.

    Raises:
        ComboError: They are of another class.
    """
    if not isinstance(emissions, kind):
        raise ComboError(f"This needs {kind.__name__}, not {type(emissions).__name__}.")
    return emissions


def subsampling_of(emissions: nn.Module) -> int:
    """Return the number of frames for which any emission model gives one row of scores."""
    return emissions.subsampling if isinstance(emissions, UtteranceEmissions) else 1


def steps_of(lengths: np.ndarray, emissions: nn.Module) -> np.ndarray:
    """Return the rows of scores that utterances of ``lengths`` frames get: a search's steps."""
    return -(-lengths // subsampling_of(emissions))


def score_frames(emissions: nn.Module, frames: Tensor) -> Tensor:
    """Return the scores, (frames, tied states), of any module that treats each frame alone.

    Raises:
        ComboError: The module does not give one row for each frame.
    """
    scores = emissions(frames)
    require(
        scores.dim() == 2 and len(scores) == len(frames),
        f"{type(emissions).__name__} gave scores of shape {tuple(scores.shape)} for {len(frames)} "
        "frames, and must give a row for each. These are the frames of several utterances: to "
        "subsample or to see neighbours, subclass combo.extending.UtteranceEmissions.",
    )
    return scores


def score_pairs(emissions: nn.Module, frames: Tensor, rows: Tensor, states: Tensor) -> Tensor:
    """Do :meth:`Emissions.score_pairs` for any module of single frames, in a memory budget."""
    if isinstance(emissions, Emissions):

        def score(part: slice) -> Tensor:
            return emissions.score_pairs(frames, rows[part], states[part])

        return torch.cat(run_within_budget(score, len(rows), emissions.pair_bytes, frames.device))
    return score_frames(emissions, frames)[rows, states]


def score_utterances(emissions: UtteranceEmissions, frames: Tensor, lengths: Tensor) -> Tensor:
    """Return the scores of padded utterances, made in the precision that the model allows."""
    if torch.is_grad_enabled() or not (emissions.mixed_precision and frames.is_cuda):
        return emissions(frames, lengths)
    with scoring_precision(frames.device):
        return emissions(frames, lengths).float()


def _score_utterances(emissions: UtteranceEmissions, frames: Frames) -> Tensor:
    """Return the scores of one utterance after another's. The model never sees one of no frames."""
    utterances = [values for values in frames.values.split(frames.lengths.tolist()) if len(values)]
    if not utterances:  # one frame shows how many states there are
        frame = frames.values.new_zeros(1, frames.values.shape[1])
        return _score_together(emissions, [frame])[0][:0]
    if emissions.masks_padding and frames.values.is_cuda and not torch.is_grad_enabled():
        rows = run_in_buckets(
            partial(_score_padded, emissions), utterances, _CALL_FRAMES, _FRAME_BYTES
        )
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
