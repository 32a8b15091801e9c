"""fMLLR: one affine transform of the frames for each speaker."""

import functools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from operator import add, itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.parallel import parallel_map
from combo.emissions.base import Occupancy
from combo.features.dataset import Dataset
from combo.features.row_update import TransformStatistics, weighted_scatter
from combo.system.alignment import Alignment
from combo.system.config import FmllrConfig
from combo.system.model import AcousticModel

_SWEEPS = 40


def fmllr_statistics(natural: Tensor, frames: Tensor, components: Occupancy) -> TransformStatistics:
    """Statistics for moving ``frames`` towards the components that hold them.

    ``natural`` is the weights of :meth:`GaussianMixtures.natural`.
    """
    used, mixed = components.mix(natural)
    targets, halved_precisions = mixed.chunk(2, dim=1)
    extended = nn.functional.pad(frames[used], (0, 1), value=1.0)
    return TransformStatistics(
        components.weights.sum(dtype=torch.float64),
        (targets.T @ extended).double(),
        weighted_scatter(extended, -2 * halved_precisions),
    )


def solve_fmllr(statistics: TransformStatistics, start: Tensor, config: FmllrConfig) -> Tensor:
    """A full transform, a diagonal one or ``start``, as the amount of speech allows."""
    if statistics.count < min(config.min_frames, config.min_diagonal_frames):
        return start
    return statistics.maximise(start, _SWEEPS, diagonal=bool(statistics.count < config.min_frames))


def adapt(
    model: AcousticModel, data: Dataset, alignments: Sequence[Alignment], config: FmllrConfig
) -> Dataset:
    """``data`` with the transforms under which its aligned frames are likeliest."""
    for _ in range(config.iterations):
        data = data.adapted(_estimate(model, data, alignments, config))
    return data


def _estimate(
    model: AcousticModel, data: Dataset, alignments: Sequence[Alignment], config: FmllrConfig
) -> dict[str, Tensor]:
    natural = model.gaussians.natural()[0].detach()
    lengths: Counter[str] = Counter()
    for utterance in data.utterances:
        lengths[utterance.speaker] += utterance.length

    def accumulate(index: int) -> list[tuple[str, TransformStatistics]]:
        batch = data[index]
        plain = model.front_end(batch.cepstra)
        speakers = [utterance.speaker for utterance in batch.utterances]
        strides = np.repeat(
            [math.ceil(lengths[s] / config.max_frames) for s in speakers], plain.lengths
        )
        alignment = alignments[index].weigh_silence(model.hmm, config.silence_weight)
        alignment = alignment.where(alignment.frames % strides[alignment.frames] == 0)
        scorer = model.unadapted if batch.transforms is None else None
        components, _ = (scorer or model.gaussians).posteriors(
            batch.adapt(plain).values, alignment.occupancy(data.device)
        )
        found, rows = [], components.frames.cpu().numpy()
        for speaker, places in batch.speakers():
            own = slice(*np.searchsorted(rows, plain.splits[[places.start, places.stop]]))
            found.append((speaker, fmllr_statistics(natural, plain.values, components.where(own))))
        return found

    identity = torch.eye(natural.shape[1] // 2, natural.shape[1] // 2 + 1)
    return {
        speaker: solve_fmllr(statistics, data.transforms.get(speaker, identity), config)
        for speaker, statistics in sum_by_speaker(
            parallel_map(accumulate, range(len(data)), "fMLLR")
        )
    }


def sum_by_speaker(batches: Iterable[list[tuple[str, Any]]]) -> Iterator[tuple[str, Any]]:
    """Batches are in the order of speakers, so each sum is yielded as soon as it is whole."""
    for speaker, pairs in groupby((pair for batch in batches for pair in batch), itemgetter(0)):
        yield speaker, functools.reduce(add, map(itemgetter(1), pairs))
