"""Scores of only some tied states for each utterance, such as those that its graph has."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from combo.emissions.base import MixtureStream
from combo.emissions.statistics import powers_of


class ChosenStates:
    """``states`` is (utterances, columns). A column of -1 is padding, and gets any finite score."""

    def __init__(self, streams: Sequence[MixtureStream], frames: Tensor, states: Tensor) -> None:
        self._streams = [_ChosenMixtures(stream, states) for stream in streams]
        self._frames = frames.split([stream.natural.shape[1] // 2 for stream in streams], dim=1)

    def __call__(self, rows: Tensor) -> Tensor:
        """From rows of the frames, (utterances, frames), to (utterances, frames, columns)."""
        pairs = zip(self._streams, self._frames, strict=True)
        first, *others = (stream(frames[rows]) for stream, frames in pairs)
        return sum(others, first)

    @staticmethod
    def state_bytes(streams: Sequence[MixtureStream], frames_at_once: int) -> np.ndarray:
        """What choosing each tied state takes, for one utterance."""
        return np.sum(
            [
                stream.sizes[stream.mixtures.cpu().numpy()]
                * (4 * stream.natural.shape[1] + 8 * frames_at_once + 32)
                for stream in streams
            ],
            axis=0,
        )


class _ChosenMixtures:
    """Each utterance's components, end to end. Those that pad them go to a spare column."""

    def __init__(self, stream: MixtureStream, states: Tensor) -> None:
        sizes, mixtures = torch.from_numpy(stream.sizes).to(states), stream.mixtures[states]
        counts = sizes[mixtures].masked_fill(states < 0, 1)
        ends = counts.cumsum(1)
        places = torch.arange(int(ends.max()), device=states.device).repeat(len(states), 1)
        owners = torch.searchsorted(ends, places, right=True)
        shifts = (sizes.cumsum(0) - sizes)[mixtures] - (ends - counts)
        components = places + shifts.gather(1, owners.clamp(max=states.shape[1] - 1))
        components.clamp_(max=len(stream.constants) - 1)
        self.natural = stream.natural[components].transpose(1, 2)
        self.constants, self.owners = stream.constants[components][:, None], owners[:, None]
        self.weights = stream.weights[states][:, None]

    def __call__(self, frames: Tensor) -> Tensor:
        with torch.autocast(frames.device.type, enabled=False):
            joint = torch.baddbmm(self.constants, powers_of(frames.float()), self.natural)
        owners, shape = self.owners.expand_as(joint), (*joint.shape[:2], self.weights.shape[2] + 1)
        best = joint.new_full(shape, -math.inf).scatter_reduce_(2, owners, joint, "amax")
        shares = joint.sub_(best.gather(2, owners)).exp_()
        scores = torch.zeros_like(best).scatter_add_(2, owners, shares).log_().add_(best)
        return scores[:, :, :-1] * self.weights
