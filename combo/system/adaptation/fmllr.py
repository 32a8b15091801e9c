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

from combo.common.device import upload
from combo.common.journal import resumable
from combo.common.memory import budget
from combo.common.parallel import in_order, shared_map
from combo.common.storage import storable
from combo.common.threads import num_workers, threads_for
from combo.emissions.base import Occupancy
from combo.emissions.streams import StreamStatistics, gaussian_streams
from combo.features.dataset import Batch, Dataset
from combo.features.frames import Frames
from combo.features.layers import transform_utterances
from combo.features.row_update import TransformStatistics, on_host, weighted_scatter
from combo.features.speaker import current_speaker
from combo.system.adaptation.prior import TransformPrior
from combo.system.alignment import Alignment, in_gpu_batches
from combo.system.config import DecodeConfig, FmllrConfig
from combo.system.model import AcousticModel, Adaptation, Align

_SWEEPS = 40
_AMPLE_FRAMES = 3000  # of speech, with which a transform needs no prior
_MOST_SOLVERS = 4  # threads. More would only wait for the GIL
_ROUGH_FRAMES = 4000  # of a speaker, for a transform that only serves the next pass


@storable
class Fmllr(Adaptation):
    """Feature-space adaptation of a model that was trained under it.

    Args:
        speaker_independent: The same components, estimated on frames with no transform. They score
            a speaker whose transform is not yet known. A model in training has none yet.
        priors: One for each stream. A model in training has none, and nor has one of an older
            checkpoint.
    """

    name, is_model_space = "fmllr", False

    def __init__(
        self, speaker_independent: nn.Module | None = None, priors: Sequence[TransformPrior] = ()
    ) -> None:
        super().__init__()
        self.speaker_independent, self.priors = speaker_independent, list(priors)

    def target(self, model: AcousticModel) -> AcousticModel:
        return model.ml_model()

    def estimate(
        self, target: AcousticModel, data: Dataset, align: Align, config: DecodeConfig
    ) -> dict[str, Tensor]:
        """Of several streams, only the first searches. All then adapt to its last alignment."""
        first, rough = target.first_stream(), data.sampled(_ROUGH_FRAMES)
        settings = (config.fmllr, config.prior_frames)
        for _ in range(config.adaptation_passes - 1):
            rough = adapt(first, rough, align(first, rough), *settings)
        adapted = data.adapted(rough.transforms)
        start = adapted if first.dimension == target.dimension else data
        return adapt(target, start, align(first, adapted), *settings).transforms[self.name]

    def for_training(
        self, target: AcousticModel, data: Dataset, align: Align, config: DecodeConfig
    ) -> Dataset:
        for _ in range(2):
            data = adapt(target, data, align(target, data), config.fmllr)
        return data

    def adapt_frames(self, frames: Frames, transforms: list[Tensor]) -> Frames:
        return transform_utterances(frames, upload(torch.stack(transforms), frames.values.device))

    def adapt_emissions(self, emissions: nn.Module, transform: Tensor | None) -> nn.Module:
        return (self.speaker_independent or emissions) if transform is None else emissions

    def of_first_stream(self) -> "Fmllr":
        streams = self.speaker_independent
        return Fmllr(streams and gaussian_streams(streams)[0][1], self.priors[:1])


def speaker_independent(model: AcousticModel) -> nn.Module | None:
    """Those of :class:`Fmllr`, if ``model`` has that."""
    return (model.adaptation(Fmllr) or Fmllr()).speaker_independent


def priors_of(model: AcousticModel) -> list[TransformPrior]:
    """Return the prior of each stream's transform, or none if the model has not learnt them."""
    return (model.adaptation(Fmllr) or Fmllr()).priors


def with_unadapted(model: AcousticModel, emissions: nn.Module) -> AcousticModel:
    """Return a speaker-adapted model with other emissions for the frames before fMLLR."""
    return model.with_adaptation(Fmllr(emissions, priors_of(model)))


def adaptations_for(data: Dataset) -> list[Adaptation]:
    """Of a new model that is trained on ``data``."""
    return [Fmllr()] if Fmllr.name in data.transforms else []


def transformed(frames: Frames, batch: Batch) -> Frames:
    """``frames`` through the speakers' transforms, if ``batch`` has any."""
    if not (transforms := batch.transforms.get(Fmllr.name)):
        return frames
    return Fmllr().adapt_frames(frames, [transforms[each.speaker] for each in batch.utterances])


def fmllr_statistics(
    natural: Tensor, frames: Tensor, components: Occupancy, splits: np.ndarray
) -> list[TransformStatistics]:
    """Return, on the host, the statistics for moving frames towards the components that hold them.

    Args:
        natural: The weights of :meth:`GaussianMixtures.natural`.
        splits: The first frame of each speaker, and the end of the last. Each has a result.
    """
    used, mixed = components.mix(natural)
    targets, halved_precisions = mixed.chunk(2, dim=1)
    extended = nn.functional.pad(frames[used], (0, 1), value=1.0)
    bounds = upload(splits, frames.device)
    entries = torch.searchsorted(components.frames, bounds).diff().tolist()
    rows = torch.searchsorted(used, bounds).diff().tolist()
    speakers = zip(
        components.weights.split(entries),
        *(columns.split(rows) for columns in (extended, targets, -2 * halved_precisions)),
        strict=True,
    )
    return on_host(
        [
            TransformStatistics(
                weights.sum(dtype=torch.float64),
                (own_targets.T @ values).double(),
                weighted_scatter(values, precisions),
            )
            for weights, values, own_targets, precisions in speakers
        ]
    )


def solve_fmllr(statistics: TransformStatistics, start: Tensor, config: FmllrConfig) -> Tensor:
    """A full transform, a diagonal one or ``start``, as the amount of speech allows."""
    if statistics.count < min(config.min_frames, config.min_diagonal_frames):
        return start
    return statistics.maximise(start, _SWEEPS, diagonal=bool(statistics.count < config.min_frames))


def adapt(
    model: AcousticModel,
    data: Dataset,
    alignments: Sequence[Alignment],
    config: FmllrConfig,
    prior_frames: float = 0.0,
) -> Dataset:
    """Return ``data`` with the transforms under which its aligned frames are likeliest.

    With ``prior_frames``, the model's prior guides that of a speaker who has little speech.
    """
    for _ in range(config.iterations):
        estimate = functools.partial(_estimate, model, data, alignments, config, prior_frames)
        data = data.adapted({Fmllr.name: resumable("fmllr", estimate)})
    return data


def adapt_anew(model: AcousticModel, data: Dataset, alignments: Sequence[Alignment]) -> Dataset:
    """``data`` with transforms for ``model``, if it uses any, from another model's alignments."""
    if not model.adaptation(Fmllr):
        return data.adapted({})
    return adapt(model.ml_model(), data.adapted({}), alignments, FmllrConfig(iterations=3))


def _estimate(
    model: AcousticModel,
    data: Dataset,
    alignments: Sequence[Alignment],
    config: FmllrConfig,
    prior_frames: float,
) -> dict[str, Tensor]:
    """Each stream has a transform of its own, so the whole is block diagonal."""
    alignments, data = in_gpu_batches(alignments, data)
    columns, streams = zip(*gaussian_streams(model.emissions), strict=True)
    naturals = [stream.natural()[0].detach() for stream in streams]
    lengths: Counter[str] = Counter()
    for utterance in data.utterances:
        lengths[utterance.speaker] += utterance.length

    def accumulate(index: int) -> list[tuple[str, StreamStatistics]]:
        batch = data[index]
        plain = model.front_end(batch)
        strides = np.repeat(
            [math.ceil(lengths[each.speaker] / config.max_frames) for each in batch.utterances],
            plain.lengths,
        )
        alignment = alignments[index].weigh_silence(model.hmm, config.silence_weight)
        times = np.arange(len(strides)) - np.repeat(plain.splits[:-1], plain.lengths)
        alignment = alignment.where((times % strides == 0)[alignment.frames])
        adapted, occupancy = transformed(plain, batch).values, alignment.occupancy(data.device)
        speakers, places = zip(*batch.speakers(), strict=True)
        splits = plain.splits[[0, *(own.stop for own in places)]]
        scorers, by_stream = gaussian_streams(model.emissions_for(batch)), []
        for (own, scorer), natural in zip(scorers, naturals, strict=True):
            with budget(data.device):
                components, _ = scorer.posteriors(adapted[:, own], occupancy)
                sums = fmllr_statistics(natural, plain.values[:, own], components, splits)
            by_stream.append(sums)
        by_speaker = zip(speakers, *by_stream, strict=True)
        return [(speaker, StreamStatistics(parts)) for speaker, *parts in by_speaker]

    earlier, size = data.transforms.get(Fmllr.name, {}), columns[-1].stop
    priors, known_speaker = priors_of(model) if prior_frames else [], current_speaker()

    def solve(summed: tuple[str, StreamStatistics]) -> tuple[str, Tensor]:
        speaker, sums = summed
        transform = earlier.get(speaker, torch.eye(size, size + 1)).clone()
        for index, (own, statistics) in enumerate(zip(columns, sums.parts, strict=True)):
            block = (own, [*range(size)[own], size])
            if known_speaker is not None:
                statistics = known_speaker.add(streams[index], statistics)
            if priors and statistics.count < _AMPLE_FRAMES:
                found = priors[index].transform(statistics, prior_frames)
            else:  # on the host, where the rows are updated one after another
                found = solve_fmllr(statistics, transform[block].cpu(), config)
            transform[block] = found.to(transform)
        return speaker, transform

    batches = shared_map(accumulate, range(len(data)), "fMLLR", threads_for(data.device))
    return dict(in_order(solve, sum_by_speaker(batches), min(num_workers(), _MOST_SOLVERS)))


def sum_by_speaker(batches: Iterable[list[tuple[str, Any]]]) -> Iterator[tuple[str, Any]]:
    """Batches are in the order of speakers, so each sum is yielded as soon as it is whole."""
    for speaker, pairs in groupby((pair for batch in batches for pair in batch), itemgetter(0)):
        yield speaker, functools.reduce(add, map(itemgetter(1), pairs))
