"""Emission scores for the native search: on demand where they can be, and otherwise in full."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import torch
from torch import nn

from combo.common.ragged import splits_of
from combo.common.simd import LANES
from combo.emissions.base import MixtureStream, UtteranceEmissions
from combo.emissions.decodable import Decodable
from combo.emissions.kernels import PackedGaussians
from combo.features.frames import Frames
from combo.search.token_passing import Scorer

# Arcs that trail by this much more than the beam are dropped before their states are scored.
# A third of it would do for most models, but not for one that is far sharper than its scale.
_LEAD = np.float32(4.0)

PairScorer = Callable[[np.ndarray, np.ndarray], np.ndarray]


def scorers(decodable: Decodable) -> Iterator[Scorer]:
    """One for each utterance. Of mixtures on a GPU, the frames and parameters go to the host."""
    if (streams := decodable.mixtures()) is None:
        return map(table_scorer, _utterances(decodable.scores()))
    return _on_demand(streams, decodable.frames)


def pair_scorers(decodable: Decodable) -> Iterator[PairScorer]:
    """The same for a caller that knows which states it needs at which frames."""
    has_mixtures = decodable.mixtures() is not None
    if not has_mixtures and decodable.device.type == "cpu":
        for table in _utterances(decodable.scores()):
            yield partial(_look_up, table)
        return
    if isinstance(decodable.emissions, UtteranceEmissions):  # which a GPU runs on batches
        decodable = Decodable.of(decodable.scores())
    for place in range(len(decodable.lengths)):
        own = decodable.part(slice(place, place + 1))
        yield partial(_score_pairs, own if has_mixtures else Decodable.of(own.scores()))


def _look_up(table: np.ndarray, rows: np.ndarray, states: np.ndarray) -> np.ndarray:
    return table[rows, states]


@torch.no_grad()
def _score_pairs(decodable: Decodable, rows: np.ndarray, states: np.ndarray) -> np.ndarray:
    pairs = (torch.from_numpy(each).to(decodable.device) for each in (rows, states))
    return decodable.pairs(*pairs).float().cpu().numpy()


def _on_demand(streams: Sequence[MixtureStream], frames: Frames) -> Iterator[Scorer]:
    widths = [stream.natural.shape[1] // 2 for stream in streams]
    firsts = splits_of([len(stream.sizes) for stream in streams])[:-1]
    mixtures = torch.stack([stream.mixtures for stream in streams], dim=1).cpu().numpy() + firsts
    weights = torch.stack([stream.weights for stream in streams], dim=1).cpu().numpy()
    states = len(weights)
    shared = Scorer(
        table=np.empty((LANES, states), np.float32),
        ready=np.empty(0, np.int32),
        wanted=np.empty(states, np.int32),
        model=_packed(streams, max(widths)),
        mixtures=mixtures,
        weights=weights,
        bounds=splits_of(widths),
        frames=np.empty((0, 0), np.float32),
        blocks=np.zeros((len(streams), 2 * max(widths), LANES), np.float32),
        lanes=np.empty(LANES, np.float32),
        lead=_LEAD,
    )
    for values in _utterances(frames):
        yield shared._replace(ready=np.full(states, -1, np.int32), frames=values)


def _packed(streams: Sequence[MixtureStream], width: int) -> PackedGaussians:
    """Stream after stream as one set of mixtures, whose rows are padded to ``2 * width``."""
    weights = streams[0].natural.contiguous()
    if len(streams) > 1:
        rows = [nn.functional.pad(s.natural, (0, 2 * width - s.natural.shape[1])) for s in streams]
        weights = torch.cat(rows)
    constants = torch.cat([stream.constants for stream in streams])
    splits = splits_of(np.concatenate([stream.sizes for stream in streams]))
    return PackedGaussians(weights.cpu().numpy(), constants.cpu().numpy(), splits)


def table_scorer(table: np.ndarray) -> Scorer:
    """Of one utterance whose scores are all known: (frames, tied states)."""
    lanes, nothing = np.empty(LANES, np.float32), np.empty((0, 0), np.float32)
    bounds, blocks = np.zeros(1, np.int64), np.empty((0, 0, 0), np.float32)
    unused = np.empty(0, np.int32)
    parts = (PackedGaussians(nothing, lanes, bounds), np.empty((0, 0), np.int64), nothing, bounds)
    return Scorer(table, unused, unused, *parts, nothing, blocks, lanes, np.float32(np.inf))


def _utterances(frames: Frames) -> list[np.ndarray]:
    return np.split(frames.values.detach().float().cpu().contiguous().numpy(), frames.splits[1:-1])
