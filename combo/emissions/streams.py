"""Several emission models of the same tied states, each on its own part of the frames."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from combo.common.errors import require
from combo.common.ragged import splits_of
from combo.common.storage import storable
from combo.emissions.base import (
    Emissions,
    MixtureStream,
    Occupancy,
    UtteranceEmissions,
    as_kind,
    score_frames,
    score_pairs,
    score_utterances,
)
from combo.emissions.gaussian import GaussianMixtures, with_gaussians
from combo.emissions.mixtures import GaussianStatistics

# --- Several emission models of the same tied states, each on its own part of the frames.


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
        states: For streams on trees of their own: each one's state, (tied states, streams).
    """

    states: Tensor | None

    def __init__(
        self,
        streams: Iterable[nn.Module],
        widths: list[int],
        weights: Tensor,
        states: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.streams, self.widths = nn.ModuleList(streams), widths
        require(
            not any(isinstance(each, UtteranceEmissions) for each in self.streams),
            "A model of whole utterances cannot be one of these streams. Use UtteranceStreams.",
        )
        self.weights = nn.Parameter(weights.detach().float().clone())
        self.register_buffer("states", states)

    @property
    def dimension(self) -> int:
        return sum(self.widths)

    @property
    def columns(self) -> list[slice]:
        return [slice(*span) for span in pairwise(splits_of(self.widths).tolist())]

    def own_states(self, states: Tensor) -> Tensor:
        """Each stream's state for each of these tied states: (streams, states)."""
        return states.expand(len(self.widths), -1) if self.states is None else self.states[states].T

    def _with_frames(self, frames: Tensor) -> Iterator[tuple[Any, Tensor]]:
        return zip(self.streams, frames.split(self.widths, dim=1), strict=True)

    def forward(self, frames: Tensor) -> Tensor:
        total = frames.new_zeros(())
        for index, (stream, own) in enumerate(self._with_frames(frames)):
            scores = score_frames(stream, own)
            scores = scores if self.states is None else scores[:, self.states[:, index]]
            total = torch.addcmul(total, scores, self.weights[:, index])
        return total

    def on_demand(self) -> list[MixtureStream] | None:
        if type(self).forward is not Streams.forward:  # it scores in a way of its own
            return None
        states = self.own_states(torch.arange(len(self.weights), device=self.weights.device))
        offered = []
        for stream, own, weights in zip(self.streams, states, self.weights.T, strict=True):
            if not isinstance(stream, Emissions) or (parts := stream.on_demand()) is None:
                return None
            offered += [
                part._replace(mixtures=part.mixtures[own], weights=part.weights[own] * weights)
                for part in parts
            ]
        return offered

    def stream_scores(self, frames: Tensor, rows: Tensor, states: Tensor) -> Tensor:
        """Each stream's unweighted :meth:`score_pairs`: (pairs, streams)."""
        parts = zip(self._with_frames(frames), self.own_states(states), strict=True)
        return torch.stack([score_pairs(*pair, rows, own) for pair, own in parts], dim=1)

    def score_pairs(self, frames: Tensor, rows: Tensor, states: Tensor) -> Tensor:
        return (self.stream_scores(frames, rows, states) * self.weights[states]).sum(1)

    def new_statistics(self) -> StreamStatistics:
        return StreamStatistics([stream.new_statistics() for stream in self._trainable()])

    def accumulate(
        self, statistics: StreamStatistics, frames: Tensor, occupancy: Occupancy
    ) -> None:
        parts = self._with_frames(frames), self.own_states(occupancy.columns), statistics.parts
        for (stream, own), states, part in zip(*parts, strict=True):
            stream.accumulate(part, own, occupancy._replace(columns=states))

    def update(self, statistics: StreamStatistics, config: Any) -> "Streams":
        """Each stream's own update. The weights stay."""
        pairs = zip(self._trainable(), statistics.parts, strict=True)
        streams = [stream.update(part, config) for stream, part in pairs]
        return Streams(streams, self.widths, self.weights, self.states)

    def gaussian_part(self) -> GaussianMixtures:
        """That of the first stream."""
        return with_gaussians(self.streams[0]).gaussian_part()

    def with_gaussian_part(self, gaussians: GaussianMixtures) -> "Streams":
        first, *others = self.streams
        first = with_gaussians(first).with_gaussian_part(gaussians)
        return Streams([first, *others], self.widths, self.weights, self.states)

    def gaussian_statistics(self, frames: Tensor, occupancy: Occupancy) -> GaussianStatistics:
        first, own = next(self._with_frames(frames))
        states = self.own_states(occupancy.columns)[0]
        return with_gaussians(first).gaussian_statistics(own, occupancy._replace(columns=states))

    def _trainable(self) -> list[Emissions]:
        return [as_kind(Emissions, stream) for stream in self.streams]


def gaussian_streams(emissions: nn.Module) -> list[tuple[slice, GaussianMixtures]]:
    """The columns and Gaussians of each stream. Plain Gaussians are one stream."""
    if isinstance(emissions, Streams):
        require(emissions.states is None, "This needs streams that share one tree.")
        streams = [as_kind(GaussianMixtures, stream) for stream in emissions.streams]
        return list(zip(emissions.columns, streams, strict=True))
    gaussians = as_kind(GaussianMixtures, emissions)
    return [(slice(0, gaussians.dimension), gaussians)]


def lp_weights(costs: Tensor, power: float, total: float) -> Tensor:
    """Weights whose powers add up to ``total`` in each state (Eqs. 9 and 10).

    ``costs`` is each stream's summed negative log-likelihood, (tied states, streams). A state
    where one is not positive, as where there are no frames, gets equal weights.
    """
    costs = torch.where((costs > 0).all(dim=1, keepdim=True), costs, torch.ones_like(costs))
    shares = (costs.log() * power / (power - 1)).softmax(dim=1)
    return (total * shares) ** (1 / power)


# --- Streams of which some score whole utterances, as networks do.


@storable
class UtteranceStreams(UtteranceEmissions):
    """A weighted sum of the streams' scores, at the rate of those that score whole utterances.

    A stream of single frames, such as Gaussians, scores the frame in the middle of each step.

    Args:
        widths: The columns of the frames that each takes, in order.
    """

    def __init__(
        self, streams: Iterable[nn.Module], widths: list[int], weights: list[float]
    ) -> None:
        super().__init__()
        self.streams, self.widths, self.weights = nn.ModuleList(streams), widths, weights
        whole = [each for each in self.streams if isinstance(each, UtteranceEmissions)]
        rates = {each.subsampling for each in whole}
        require(len(rates) == 1, "Streams of whole utterances must have one subsampling.")
        self.subsampling = rates.pop()
        self.masks_padding = all(each.masks_padding for each in whole)
        self.alone_on_cpu = any(each.alone_on_cpu for each in whole)

    def forward(self, frames: Tensor, lengths: Tensor) -> Tensor:
        parts = zip(self.streams, frames.split(self.widths, dim=2), self.weights, strict=True)
        first, *others = (weight * self._scores(s, own, lengths) for s, own, weight in parts)
        return sum(others, first)

    def _scores(self, stream: nn.Module, frames: Tensor, lengths: Tensor) -> Tensor:
        if isinstance(stream, UtteranceEmissions):
            return score_utterances(stream, frames, lengths)
        firsts = torch.arange(0, frames.shape[1], self.subsampling, device=frames.device)
        middles = torch.minimum(firsts + self.subsampling // 2, lengths[:, None] - 1)
        chosen = frames.gather(1, middles[:, :, None].expand(-1, -1, frames.shape[2]))
        return score_frames(stream, chosen.flatten(0, 1)).unflatten(0, middles.shape)
