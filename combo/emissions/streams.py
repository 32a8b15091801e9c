"""Several emission models of the same tied states, each on its own part of the frames."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from combo.common.errors import ComboError
from combo.common.ragged import splits_of
from combo.common.storage import storable
from combo.emissions.base import Emissions, Occupancy, score_pairs
from combo.emissions.gaussian import GaussianMixtures


@dataclass
class StreamStatistics:
    """Any statistics, one for each stream."""

    parts: list[Any]

    def __add__(self, other: "StreamStatistics") -> "StreamStatistics":
        return StreamStatistics([a + b for a, b in zip(self.parts, other.parts, strict=True)])


@storable
class Streams(Emissions):
    """A weighted sum of the streams' log-likelihoods (Eq. 4 of Cui, Xue, Xiang and Zhou).

    Args:
        streams: Modules from frames to the scores of tied states, of any kind.
        widths: The columns of the frames that each takes, in order.
        weights: (tied states, streams).
    """

    def __init__(self, streams: Iterable[nn.Module], widths: list[int], weights: Tensor) -> None:
        super().__init__()
        self.streams, self.widths = nn.ModuleList(streams), widths
        self.weights = nn.Parameter(weights.detach().float().clone())

    @property
    def columns(self) -> list[slice]:
        return [slice(*span) for span in pairwise(splits_of(self.widths).tolist())]

    def _with_frames(self, frames: Tensor) -> Iterator[tuple[Any, Tensor]]:
        return zip(self.streams, frames.split(self.widths, dim=1), strict=True)

    def forward(self, frames: Tensor) -> Tensor:
        total = frames.new_zeros(())
        for (stream, own), weights in zip(self._with_frames(frames), self.weights.T, strict=True):
            total = torch.addcmul(total, stream(own), weights)
        return total

    def stream_scores(self, frames: Tensor, rows: Tensor, states: Tensor) -> Tensor:
        """Each stream's unweighted :meth:`score_pairs`: (pairs, streams)."""
        pairs = self._with_frames(frames)
        return torch.stack([score_pairs(stream, own, rows, states) for stream, own in pairs], dim=1)

    def score_pairs(self, frames: Tensor, rows: Tensor, states: Tensor) -> Tensor:
        return (self.stream_scores(frames, rows, states) * self.weights[states]).sum(1)

    def new_statistics(self) -> StreamStatistics:
        return StreamStatistics([stream.new_statistics() for stream in self._trainable()])

    def accumulate(
        self, statistics: StreamStatistics, frames: Tensor, occupancy: Occupancy
    ) -> None:
        for (stream, own), part in zip(self._with_frames(frames), statistics.parts, strict=True):
            stream.accumulate(part, own, occupancy)

    def update(self, statistics: StreamStatistics, config: Any) -> "Streams":
        """Each stream's own update. The weights stay."""
        pairs = zip(self._trainable(), statistics.parts, strict=True)
        streams = [stream.update(part, config) for stream, part in pairs]
        return Streams(streams, self.widths, self.weights)

    def _trainable(self) -> list[Emissions]:
        return [_as(Emissions, stream) for stream in self.streams]


def _as(kind: Any, module: nn.Module) -> Any:
    if not isinstance(module, kind):
        raise ComboError(f"This needs {kind.__name__}, not {type(module).__name__}.")
    return module


def gaussian_streams(emissions: nn.Module) -> list[tuple[slice, GaussianMixtures]]:
    """The columns and Gaussians of each stream. Plain Gaussians are one stream."""
    if isinstance(emissions, Streams):
        streams = [_as(GaussianMixtures, stream) for stream in emissions.streams]
        return list(zip(emissions.columns, streams, strict=True))
    gaussians = _as(GaussianMixtures, emissions)
    return [(slice(0, gaussians.means.shape[1]), gaussians)]


def lp_weights(costs: Tensor, power: float, total: float) -> Tensor:
    """Weights whose powers add up to ``total`` in each state (Eqs. 9 and 10).

    ``costs`` is each stream's summed negative log-likelihood, (tied states, streams). A state
    where one is not positive, as where there are no frames, gets equal weights.
    """
    costs = torch.where((costs > 0).all(dim=1, keepdim=True), costs, torch.ones_like(costs))
    shares = (costs.log() * power / (power - 1)).softmax(dim=1)
    return (total * shares) ** (1 / power)
