"""What a search or a criterion scores: any emission model, on the frames of some utterances."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.buckets import in_buckets
from combo.common.device import upload
from combo.common.errors import require
from combo.emissions.base import (
    Emissions,
    MixtureStream,
    UtteranceEmissions,
    score_frames,
    score_pairs,
    score_utterances,
)
from combo.features.frames import Frames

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
