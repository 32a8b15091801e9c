"""Emission scores for the native search: on demand where they can be, and otherwise in full."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.ragged import splits_of
from combo.common.simd import LANES
from combo.emissions.base import as_kind, score_pairs
from combo.emissions.gaussian import GaussianMixtures
from combo.emissions.kernels import PackedGaussians
from combo.emissions.natural import NaturalMixtures
from combo.emissions.streams import Streams
from combo.features.frames import Frames
from combo.papers.exponential.mixtures import ExponentialMixtures
from combo.search.token_passing import Scorer

_ON_DEMAND = (GaussianMixtures, ExponentialMixtures)  # a subclass may score in a way of its own

PairScorer = Callable[[np.ndarray, np.ndarray], np.ndarray]


def scorers(emissions: nn.Module, frames: Frames) -> Iterator[Scorer]:
    """One for each utterance. On the CPU, Gaussians and streams of them are scored on demand."""
    if (streams := _as_streams(emissions, frames)) is None:
        return _in_full(emissions, frames)
    return _on_demand(streams, frames)


def pair_scorers(emissions: nn.Module, frames: Frames) -> Iterator[PairScorer]:
    """The same for a caller that knows which states it needs at which frames."""
    if _as_streams(emissions, frames) is None:
        for table in _utterances(emissions(frames.values), frames.splits):
            yield partial(_look_up, table)
    else:
        for own in frames.values.split(frames.lengths.tolist()):
            yield partial(_score_pairs, emissions, own)


def _look_up(table: np.ndarray, rows: np.ndarray, states: np.ndarray) -> np.ndarray:
    return table[rows, states]


@torch.no_grad()
def _score_pairs(emissions: nn.Module, frames: Tensor, *pairs: np.ndarray) -> np.ndarray:
    return score_pairs(emissions, frames, *map(torch.from_numpy, pairs)).numpy()


def _as_streams(emissions: nn.Module, frames: Frames) -> Streams | None:
    """``None`` if they cannot be scored on demand."""
    if frames.values.device.type != "cpu":
        return None
    if type(emissions) in _ON_DEMAND:
        assert isinstance(emissions, NaturalMixtures)
        return Streams([emissions], [emissions.dimension], torch.ones(emissions.num_states, 1))
    if type(emissions) is Streams and all(type(each) in _ON_DEMAND for each in emissions.streams):
        return emissions
    return None


def _on_demand(emissions: Streams, frames: Frames) -> Iterator[Scorer]:
    streams = [as_kind(NaturalMixtures, stream) for stream in emissions.streams]
    width, weights = max(emissions.widths), emissions.weights.detach().numpy()
    firsts = splits_of([stream.num_states for stream in streams])[:-1]
    mixtures = emissions.own_states(torch.arange(len(weights))).numpy().T + firsts
    bounds, model = splits_of(emissions.widths), _packed(streams, width)
    table, lanes = np.empty((LANES, len(weights)), np.float32), np.empty(LANES, np.float32)
    blocks = np.zeros((len(streams), 2 * width, LANES), np.float32)
    parts = (
        np.empty(len(weights), np.int32),
        model,
        np.ascontiguousarray(mixtures),
        weights,
        bounds,
    )
    for values in _utterances(frames.values, frames.splits):
        yield Scorer(table, np.full(len(weights), -1, np.int32), *parts, values, blocks, lanes)


@torch.no_grad()
def _packed(streams: Sequence[NaturalMixtures], width: int) -> PackedGaussians:
    """Stream after stream as one set of mixtures, whose rows are padded to ``2 * width``."""
    weights, constants = zip(*(stream.natural() for stream in streams), strict=True)
    padded = [nn.functional.pad(each, (0, 2 * width - each.shape[1])) for each in weights]
    splits = splits_of(np.concatenate([stream.sizes for stream in streams]))
    return PackedGaussians(torch.cat(padded).numpy(), torch.cat(constants).numpy(), splits)


def _in_full(emissions: nn.Module, frames: Frames) -> Iterator[Scorer]:
    lanes, nothing = np.empty(LANES, np.float32), np.empty((0, 0), np.float32)
    bounds, blocks = np.zeros(1, np.int64), np.empty((0, 0, 0), np.float32)
    unused = np.empty(0, np.int32)
    parts = (PackedGaussians(nothing, lanes, bounds), np.empty((0, 0), np.int64), nothing, bounds)
    for table in _utterances(emissions(frames.values), frames.splits):
        yield Scorer(table, unused, unused, *parts, nothing, blocks, lanes)


def _utterances(values: Tensor, splits: np.ndarray) -> list[np.ndarray]:
    return np.split(values.detach().float().cpu().contiguous().numpy(), splits[1:-1])
