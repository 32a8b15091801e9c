"""Several emission models of the same tied states, each on its own columns of the frames.

A state's score is a weighted sum of the streams' log-likelihoods, as in HTK's multi-stream HMMs. So
the models are combined inside one search. :class:`Streams` is for models of single frames, and
:class:`UtteranceStreams` for when some of them score whole utterances, as networks do.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from combo.common.errors import require
from combo.common.ragged import splits_of
from combo.common.storable import storable
from combo.emissions.base import (
    Emissions,
    MixtureStream,
    Occupancy,
    UtteranceEmissions,
    require_kind,
    score_frames,
    score_pairs,
    score_utterances,
)
from combo.emissions.gaussian import GaussianMixtures, require_gaussians
from combo.emissions.mixtures import GaussianStatistics


@dataclass
class StreamStatistics:
    """The statistics of each stream, of whatever type it has. They add with ``+``."""

    parts: list[Any]

    def __add__(self, other: "StreamStatistics") -> "StreamStatistics":
        return StreamStatistics(
            [first + second for first, second in zip(self.parts, other.parts, strict=True)]
        )


@storable
class Streams(Emissions):
    """A weighted sum of the streams' log-likelihoods (Eq. 4 of Cui, Xue, Xiang and Zhou).

    Args:
        streams: Modules from frames to the scores of tied states, of any kind.
        widths: The number of columns of the frames that each takes, in order.
        weights: (tied states, streams), the weights of the sum.
        states: (tied states, streams), the state of each stream behind each tied state, if the
            streams have trees of their own.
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
            not any(isinstance(stream, UtteranceEmissions) for stream in self.streams),
            "A model of whole utterances cannot be one of these streams. Use UtteranceStreams.",
        )
        self.weights = nn.Parameter(weights.detach().float().clone())
        self.register_buffer("states", states)

    @property
    def dimension(self) -> int:
        return sum(self.widths)

    @property
    def columns(self) -> list[slice]:
        """Return the columns of the frames that each stream takes."""
        return [slice(*span) for span in pairwise(splits_of(self.widths).tolist())]

    def _stream_states(self, states: Tensor) -> Tensor:
        """Return each stream's state for each of these tied states, (streams, states)."""
        return states.expand(len(self.widths), -1) if self.states is None else self.states[states].T

    def _with_frames(self, frames: Tensor) -> Iterator[tuple[Any, Tensor]]:
        return zip(self.streams, frames.split(self.widths, dim=1), strict=True)

    def forward(self, frames: Tensor) -> Tensor:
        total = frames.new_zeros(())
        for index, (stream, stream_frames) in enumerate(self._with_frames(frames)):
            scores = score_frames(stream, stream_frames)
            if self.states is not None:
                scores = scores[:, self.states[:, index]]
            total = torch.addcmul(total, scores, self.weights[:, index])
        return total

    def on_demand(self) -> list[MixtureStream] | None:
        if type(self).forward is not Streams.forward:  # a subclass scores in a way of its own
            return None
        all_states = torch.arange(len(self.weights), device=self.weights.device)
        by_stream = zip(self.streams, self._stream_states(all_states), self.weights.T, strict=True)
        offered = []
        for stream, states, weights in by_stream:
            parts = stream.on_demand() if isinstance(stream, Emissions) else None
            if parts is None:
                return None
            offered += [
                part._replace(
                    mixtures=part.mixtures[states], weights=part.weights[states] * weights
                )
                for part in parts
            ]
        return offered

    def stream_scores(self, frames: Tensor, rows: Tensor, states: Tensor) -> Tensor:
        """Return each stream's unweighted :meth:`score_pairs`, (pairs, streams)."""
        parts = zip(self._with_frames(frames), self._stream_states(states), strict=True)
        scores = [
            score_pairs(stream, stream_frames, rows, stream_states)
            for (stream, stream_frames), stream_states in parts
        ]
        return torch.stack(scores, dim=1)

    def score_pairs(self, frames: Tensor, rows: Tensor, states: Tensor) -> Tensor:
        return (self.stream_scores(frames, rows, states) * self.weights[states]).sum(1)

    def new_statistics(self) -> StreamStatistics:
        return StreamStatistics([stream.new_statistics() for stream in self._trainable()])

    def accumulate(
        self, statistics: StreamStatistics, frames: Tensor, occupancy: Occupancy
    ) -> None:
        parts = self._with_frames(frames), self._stream_states(occupancy.columns), statistics.parts
        for (stream, stream_frames), states, part in zip(*parts, strict=True):
            stream.accumulate(part, stream_frames, occupancy._replace(columns=states))

    def update(self, statistics: StreamStatistics, config: Any) -> "Streams":
        """Return the streams, each after its own update, with the same weights."""
        pairs = zip(self._trainable(), statistics.parts, strict=True)
        streams = [stream.update(part, config) for stream, part in pairs]
        return Streams(streams, self.widths, self.weights, self.states)

    def gaussian_part(self) -> GaussianMixtures:
        """Return the Gaussians of the first stream, which MLLR with one tree adapts."""
        return require_gaussians(self.streams[0]).gaussian_part()

    def with_gaussian_part(self, gaussians: GaussianMixtures) -> "Streams":
        first, *others = self.streams
        first = require_gaussians(first).with_gaussian_part(gaussians)
        return Streams([first, *others], self.widths, self.weights, self.states)

    def gaussian_statistics(self, frames: Tensor, occupancy: Occupancy) -> GaussianStatistics:
        first, first_frames = next(self._with_frames(frames))
        states = self._stream_states(occupancy.columns)[0]
        return require_gaussians(first).gaussian_statistics(
            first_frames, occupancy._replace(columns=states)
        )

    def _trainable(self) -> list[Emissions]:
        return [require_kind(Emissions, stream) for stream in self.streams]


@storable
class UtteranceStreams(UtteranceEmissions):
    """A weighted sum of the streams' scores, at the rate of those that score whole utterances.

    A stream of single frames, such as Gaussians, scores the frame in the middle of each step.

    Args:
        streams: The models. At least one is an ``UtteranceEmissions``, and all of those have the
            same subsampling.
        widths: The number of columns of the frames that each takes, in order.
        weights: The weight of each stream, which is the same in all tied states.
    """

    def __init__(
        self, streams: Iterable[nn.Module], widths: list[int], weights: list[float]
    ) -> None:
        super().__init__()
        self.streams, self.widths, self.weights = nn.ModuleList(streams), widths, weights
        networks = [stream for stream in self.streams if isinstance(stream, UtteranceEmissions)]
        rates = {stream.subsampling for stream in networks}
        require(len(rates) == 1, "Streams of whole utterances must have one subsampling.")
        self.subsampling = rates.pop()
        self.masks_padding = all(stream.masks_padding for stream in networks)
        self.alone_on_cpu = any(stream.alone_on_cpu for stream in networks)

    def forward(self, frames: Tensor, lengths: Tensor) -> Tensor:
        parts = zip(self.streams, frames.split(self.widths, dim=2), self.weights, strict=True)
        first, *others = (
            weight * self._scores(stream, values, lengths) for stream, values, weight in parts
        )
        return sum(others, first)

    def _scores(self, stream: nn.Module, frames: Tensor, lengths: Tensor) -> Tensor:
        if isinstance(stream, UtteranceEmissions):
            return score_utterances(stream, frames, lengths)
        firsts = torch.arange(0, frames.shape[1], self.subsampling, device=frames.device)
        middles = torch.minimum(firsts + self.subsampling // 2, lengths[:, None] - 1)
        middle_frames = frames.gather(1, middles[:, :, None].expand(-1, -1, frames.shape[2]))
        return score_frames(stream, middle_frames.flatten(0, 1)).unflatten(0, middles.shape)


def gaussian_streams(emissions: nn.Module) -> list[tuple[slice, GaussianMixtures]]:
    """Return the columns and the Gaussians of each stream. Plain Gaussians are one stream.

    Raises:
        ComboError: A stream is of another kind, or the streams have trees of their own.
    """
    if isinstance(emissions, Streams):
        require(emissions.states is None, "This needs streams that share one tree.")
        streams = [require_kind(GaussianMixtures, stream) for stream in emissions.streams]
        return list(zip(emissions.columns, streams, strict=True))
    gaussians = require_kind(GaussianMixtures, emissions)
    return [(slice(0, gaussians.dimension), gaussians)]


def lp_weights(costs: Tensor, power: float, total: float) -> Tensor:
    """Return stream weights under an Lp-norm constraint (Eqs. 9 and 10 of Cui et al.).

    Args:
        costs: (tied states, streams), each stream's summed negative log-likelihood. A state where
            one is not positive, as where there are no frames, gets equal weights.
        power: The exponent p, above 1.
        total: What each state's weights add up to, when raised to ``power``.
    """
    costs = torch.where((costs > 0).all(dim=1, keepdim=True), costs, torch.ones_like(costs))
    shares = (costs.log() * power / (power - 1)).softmax(dim=1)
    return (total * shares) ** (1 / power)
