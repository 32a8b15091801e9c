"""Emission scores for the native search: on demand where they can be, and otherwise in full."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.ragged import splits_of
from combo.common.simd import LANES
from combo.emissions.gaussian import GaussianMixtures
from combo.emissions.kernels import PackedGaussians
from combo.emissions.streams import Streams, gaussian_streams
from combo.features.frames import Frames
from combo.search.token_passing import Scorer


def scorers(emissions: nn.Module, frames: Frames) -> Iterator[Scorer]:
    """One for each utterance. Streams of Gaussians on the CPU are scored on demand."""
    members = list(emissions.streams) if type(emissions) is Streams else [emissions]
    if frames.values.device.type == "cpu" and all(type(m) is GaussianMixtures for m in members):
        return _on_demand(emissions, frames)
    return _in_full(emissions, frames)


def _on_demand(emissions: nn.Module, frames: Frames) -> Iterator[Scorer]:
    columns, streams = zip(*gaussian_streams(emissions), strict=True)
    width, states = max(own.stop - own.start for own in columns), streams[0].num_states
    weights = emissions.weights if isinstance(emissions, Streams) else torch.ones(states, 1)
    bounds = np.array([0, *(own.stop for own in columns)])
    model, lanes = _packed(streams, width), np.empty(LANES, np.float32)
    table = np.empty((LANES, states), np.float32)
    blocks = np.zeros((len(streams), 2 * width, LANES), np.float32)
    for values in _utterances(frames.values, frames.splits):
        ready = np.full(states, -1, np.int32)
        yield Scorer(table, ready, model, weights.detach().numpy(), bounds, values, blocks, lanes)


@torch.no_grad()
def _packed(streams: Sequence[GaussianMixtures], width: int) -> PackedGaussians:
    """Stream after stream as one set of mixtures, whose rows are padded to ``2 * width``."""
    weights, constants = zip(*(stream.natural() for stream in streams), strict=True)
    padded = [nn.functional.pad(each, (0, 2 * width - each.shape[1])) for each in weights]
    splits = splits_of(np.concatenate([stream.sizes for stream in streams]))
    return PackedGaussians(torch.cat(padded).numpy(), torch.cat(constants).numpy(), splits)


def _in_full(emissions: nn.Module, frames: Frames) -> Iterator[Scorer]:
    lanes, nothing = np.empty(LANES, np.float32), np.empty((0, 0), np.float32)
    bounds, blocks = np.zeros(1, np.int64), np.empty((0, 0, 0), np.float32)
    model = PackedGaussians(nothing, lanes, bounds)
    for table in _utterances(emissions(frames.values), frames.splits):
        ready = np.full(table.shape[1], np.iinfo(np.int32).max, np.int32)
        yield Scorer(table, ready, model, nothing, bounds, nothing, blocks, lanes)


def _utterances(values: Tensor, splits: np.ndarray) -> list[np.ndarray]:
    return np.split(values.detach().float().cpu().contiguous().numpy(), splits[1:-1])
