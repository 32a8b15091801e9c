"""fMLLR: one affine transform of the frames for each speaker."""

import functools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import add, itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.device import budget, upload
from combo.common.distributed import resumable
from combo.common.parallel import in_order, num_workers, shared_map, threads_for
from combo.common.storage import storable
from combo.config.decoding import DecodeConfig, FmllrConfig
from combo.emissions.base import Occupancy
from combo.emissions.gaussian import GaussianMixtures
from combo.emissions.streams import StreamStatistics, gaussian_streams
from combo.features.dataset import Batch, Dataset
from combo.features.frames import Frames, transform_utterances
from combo.features.speakers import current_speaker
from combo.features.transforms import TransformStatistics, on_host, weighted_scatter
from combo.system.alignment import Alignment, in_gpu_batches
from combo.system.model import AcousticModel, Adaptation, Align

# --- What the training speakers tell of a new speaker's fMLLR transform, for seconds of speech.
#
# A transform has some 1,600 values, and a sentence cannot fix them all. So it is first sought among
# the few directions in which the training speakers' own transforms differ, as in Povey and Yao, "A
# basis representation of constrained MLLR transforms for robust adaptation". More directions undo
# the
# error of taking the mean of a short utterance for its speaker's. From there, all the values move
# as
# far as the speech outweighs some made-up frames that favour staying.

_SPEAKER_DIRECTIONS, _OFFSET_DIRECTIONS = 48, 13
_PRIOR_WEIGHT = 10.0  # against the likelihood, whose neighbouring frames are far from independent
_STEPS, _PRIOR_SWEEPS = 8, 5


@storable
@dataclass(frozen=True, eq=False)
class TransformPrior:
    """The transforms of training speakers, as a Gaussian of low rank."""

    mean: np.ndarray  # (rows, columns)
    directions: np.ndarray  # (directions, rows, columns), each one standard deviation long
    quadratic: np.ndarray  # (rows, columns, columns): of one frame that is drawn from the model

    @staticmethod
    @torch.no_grad()
    def estimate(
        gaussians: GaussianMixtures, transforms: Tensor, offsets: Tensor
    ) -> "TransformPrior":
        """Learn a prior from what training has found.

        Args:
            transforms: Those of the training speakers, (speakers, rows, columns).
            offsets: The mean frames of short stretches of speech, (stretches, rows).
        """
        quadratic, known = _expected_quadratic(gaussians), transforms.double().cpu().numpy()
        mean = known.mean(0)
        deviations = (known - mean) / np.sqrt(len(known))
        # Directions are ranked by how much they change the likelihood.
        weighted = (deviations.transpose(1, 0, 2) @ quadratic).transpose(1, 0, 2)
        axes = np.linalg.eigh(_flat(deviations) @ _flat(weighted).T)[1][:, ::-1]
        count = min(_SPEAKER_DIRECTIONS, len(known) - 1)
        of_speakers = np.tensordot(axes[:, :count], deviations, (0, 0))

        shifts = offsets.double().cpu().numpy()
        _, sizes, axes = np.linalg.svd(shifts / np.sqrt(len(shifts)), full_matrices=False)
        shifts = (sizes[:, None] * axes)[:_OFFSET_DIRECTIONS]
        of_offsets = np.zeros((len(shifts), *mean.shape))
        of_offsets[:, :, -1] = shifts @ mean[:, :-1].T
        parts = (mean, np.concatenate([of_speakers, of_offsets]), quadratic)
        return TransformPrior(*(part.astype(np.float32) for part in parts))

    def transform(self, statistics: TransformStatistics, prior_frames: float) -> Tensor:
        """Return the likeliest transform. ``prior_frames`` is the number of made-up frames."""
        centre, quadratic = self._along_directions(statistics), self.quadratic.astype(np.float64)
        # Under these statistics alone, the centre would be the best transform.
        linear = (quadratic @ centre[:, :, None])[:, :, 0]
        linear[:, :-1] -= np.linalg.inv(centre[:, :-1]).T
        sums = (torch.from_numpy(prior_frames * part) for part in (linear, quadratic))
        smoothed = statistics + TransformStatistics(torch.tensor(prior_frames), *sums)
        return smoothed.maximise(torch.from_numpy(centre).float(), _PRIOR_SWEEPS)

    def _along_directions(self, statistics: TransformStatistics) -> np.ndarray:
        """Return the likeliest transform among the mean and its directions, by Newton's method."""
        mean, directions = self.mean.astype(np.float64), self.directions.astype(np.float64)
        count, squares = float(statistics.count), directions[:, :, :-1]
        weighted = (directions.transpose(1, 0, 2) @ statistics.quadratic.numpy()).transpose(1, 0, 2)
        curvature = _flat(weighted) @ _flat(directions).T + _PRIOR_WEIGHT * np.eye(len(directions))
        slope = (
            _flat(directions) @ statistics.linear.numpy().ravel() - _flat(weighted) @ mean.ravel()
        )
        # The determinant's own curvature has either sign. This bound on it keeps the steps short.
        relative = _flat(np.linalg.inv(mean[:, :-1]) @ squares)
        step = np.linalg.inv(curvature + count * relative @ relative.T)
        weights, transform = np.zeros(len(directions)), mean
        for _ in range(_STEPS):
            of_volume = count * _flat(squares) @ np.linalg.inv(transform[:, :-1]).T.ravel()
            weights = weights + step @ (slope + of_volume - curvature @ weights)
            transform = mean + np.tensordot(weights, directions, 1)
        before, after = (statistics.objective(torch.from_numpy(m)) for m in (mean, transform))
        return transform if after > before else mean


def _expected_quadratic(gaussians: GaussianMixtures) -> np.ndarray:
    """Return the quadratic statistics of one frame that is drawn from a state taken at random."""
    weights = gaussians.log_weights().exp()[:, None] / gaussians.num_states
    variances = gaussians.log_variances.exp()
    precisions = weights / variances
    of_means = weighted_scatter(nn.functional.pad(gaussians.means, (0, 1), value=1.0), precisions)
    of_spread = nn.functional.pad(precisions.T @ variances, (0, 1)).diag_embed()
    return (of_means + of_spread).cpu().numpy()


def _flat(matrices: np.ndarray) -> np.ndarray:
    return matrices.reshape(len(matrices), -1)


# --- fMLLR: one affine transform of the frames for each speaker.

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
