"""What a search or a criterion scores: any emission model, on the frames of some utterances."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.errors import require
from combo.emissions.base import (
    Emissions,
    MixtureStream,
    UtteranceEmissions,
    score_frames,
    score_pairs,
)
from combo.features.frames import Frames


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
    """The scores of one utterance after another's. The model never sees one of no frames."""
    utterances = [each for each in frames.values.split(frames.lengths.tolist()) if len(each)]
    if not utterances:  # one frame shows how many states there are
        return _score_padded(emissions, [frames.values.new_zeros(1, frames.values.shape[1])])[:0]
    if emissions.masks_padding or torch.is_grad_enabled():
        return _score_padded(emissions, utterances)
    return torch.cat([_score_padded(emissions, [each]) for each in utterances])


def _score_padded(emissions: UtteranceEmissions, utterances: list[Tensor]) -> Tensor:
    lengths = np.array([len(each) for each in utterances])
    padded = nn.utils.rnn.pad_sequence(utterances, batch_first=True)
    scores = emissions(padded, torch.from_numpy(lengths).to(padded.device))
    steps = steps_of(lengths, emissions)
    require(
        scores.dim() == 3 and scores.shape[:2] == (len(steps), steps.max()),
        f"{type(emissions).__name__} gave scores of shape {tuple(scores.shape)} for frames of "
        f"shape {tuple(padded.shape)}. With subsampling = {emissions.subsampling}, they must be "
        f"({len(steps)}, {steps.max()}, tied states).",
    )
    return torch.cat([own[:count] for own, count in zip(scores, steps.tolist(), strict=True)])
