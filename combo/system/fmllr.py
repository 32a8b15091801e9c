"""fMLLR, or constrained MLLR: one affine transform of the frames for each speaker.

A transform is a (dimension, dimension + 1) matrix whose last column is the offset.
:func:`estimate_fmllr` estimates those of aligned speech, as Kaldi's ``gmm-est-fmllr`` does, and
:class:`Fmllr` is the part of a model that has it do so before decoding.

A transform has some 1,600 values, and one sentence cannot fix them all. For a speaker with little
speech, :class:`TransformPrior` adds what the training speakers tell of a new one.
"""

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

from combo.common.device import memory_budget, upload
from combo.common.journal import resumable
from combo.common.parallel import distributed_map, num_workers, threaded_map, threads_for
from combo.common.storable import storable
from combo.config.decoding import DecodeConfig, FmllrConfig
from combo.emissions.base import Occupancy
from combo.emissions.gaussian import GaussianMixtures
from combo.emissions.streams import StreamStatistics, gaussian_streams
from combo.features.dataset import Batch, Dataset
from combo.features.frames import Frames, transform_utterances
from combo.features.speakers import current_speaker
from combo.features.transforms import TransformStatistics, fetch_statistics, weighted_scatter
from combo.system.alignment import Alignment, in_gpu_batches
from combo.system.model import AcousticModel, Adaptation, Align

_SWEEPS = 40  # over the rows of a transform
_MAX_SOLVER_THREADS = 4  # more would only wait for the GIL
_ROUGH_FRAMES = 4000  # of a speaker, for a transform that only serves the next pass
_AMPLE_FRAMES = 3000  # with this much speech, a transform needs no prior

# The prior's directions: those in which speakers differ, and those in which short utterances' means
# do.
_SPEAKER_DIRECTIONS = 48
_OFFSET_DIRECTIONS = 13
_PRIOR_WEIGHT = 10.0  # against the likelihood, whose neighbouring frames are far from independent
_NEWTON_STEPS = 8  # along the prior's directions
_PRIOR_SWEEPS = 5  # over the rows, starting from the result of those steps


@storable
class Fmllr(Adaptation):
    """Feature-space adaptation, for a model that was trained under it (SAT).

    Args:
        speaker_independent: The same Gaussians, estimated on frames with no transform, like Kaldi's
            ``final.alimdl``. They score a speaker whose transform is not yet known. A model in
            training has none yet.
        priors: The prior of each stream's transform. A model in training has none, and nor has one
            from a checkpoint before format 5.
    """

    name = "fmllr"
    is_model_space = False

    def __init__(
        self, speaker_independent: nn.Module | None = None, priors: Sequence["TransformPrior"] = ()
    ) -> None:
        super().__init__()
        self.speaker_independent, self.priors = speaker_independent, list(priors)

    def target(self, model: AcousticModel) -> AcousticModel:
        """Return the maximum-likelihood model, since fMLLR needs true likelihoods."""
        return model.ml_model()

    def estimate(
        self, target: AcousticModel, data: Dataset, align: Align, config: DecodeConfig
    ) -> dict[str, Tensor]:
        """Return each speaker's transform, after ``config.adaptation_passes`` searches.

        All but the last pass use a sample of each speaker's speech. Of several streams, only the
        first searches, and all then adapt to its last alignment.
        """
        first_stream, rough = target.first_stream(), data.sampled(_ROUGH_FRAMES)
        settings = (config.fmllr, config.prior_frames)
        for _ in range(config.adaptation_passes - 1):
            rough = estimate_fmllr(first_stream, rough, align(first_stream, rough), *settings)
        adapted = data.adapted(rough.transforms)
        start = adapted if first_stream.dimension == target.dimension else data
        return estimate_fmllr(target, start, align(first_stream, adapted), *settings).transforms[
            self.name
        ]

    def for_training(
        self, target: AcousticModel, data: Dataset, align: Align, config: DecodeConfig
    ) -> Dataset:
        """Return ``data`` with transforms from two rounds of forced alignment and adaptation."""
        for _ in range(2):
            data = estimate_fmllr(target, data, align(target, data), config.fmllr)
        return data

    def adapt_frames(self, frames: Frames, transforms: list[Tensor]) -> Frames:
        """Return the frames of each utterance through its transform."""
        return transform_utterances(frames, upload(torch.stack(transforms), frames.values.device))

    def adapt_emissions(self, emissions: nn.Module, transform: Tensor | None) -> nn.Module:
        """Return the speaker-independent emissions for a speaker with no transform yet."""
        if transform is None and self.speaker_independent is not None:
            return self.speaker_independent
        return emissions

    def of_first_stream(self) -> "Fmllr":
        """Return this adaptation with the Gaussians and the prior of the first stream alone."""
        if self.speaker_independent is None:
            return Fmllr(None, self.priors[:1])
        _, gaussians = gaussian_streams(self.speaker_independent)[0]
        return Fmllr(gaussians, self.priors[:1])


@storable
@dataclass(frozen=True, eq=False)
class TransformPrior:
    """The transforms of the training speakers, as a Gaussian of low rank.

    A new speaker's transform is first sought among the few directions in which those differ, as in
    Povey and Yao, "A basis representation of constrained MLLR transforms for robust adaptation".
    More directions undo the error of taking the mean of a short utterance for its speaker's. From
    there, all the values move as far as the speech outweighs some pseudo-frames that favour
    staying.
    """

    mean: np.ndarray  # (rows, columns)
    directions: np.ndarray  # (directions, rows, columns), each one standard deviation long
    quadratic: np.ndarray  # (rows, columns, columns): of one frame that is drawn from the model

    @staticmethod
    @torch.no_grad()
    def estimate(
        gaussians: GaussianMixtures, transforms: Tensor, offsets: Tensor
    ) -> "TransformPrior":
        """Learn a prior from the results of speaker-adaptive training.

        Args:
            gaussians: The speaker-adapted model.
            transforms: Those of the training speakers, (speakers, rows, columns).
            offsets: The mean frames of short stretches of speech, (stretches, rows).
        """
        quadratic, trained = _expected_quadratic(gaussians), transforms.double().cpu().numpy()
        mean = trained.mean(0)
        deviations = (trained - mean) / np.sqrt(len(trained))
        # Directions are ranked by how much they change the likelihood.
        weighted = (deviations.transpose(1, 0, 2) @ quadratic).transpose(1, 0, 2)
        axes = np.linalg.eigh(_flat(deviations) @ _flat(weighted).T)[1][:, ::-1]
        count = min(_SPEAKER_DIRECTIONS, len(trained) - 1)
        speaker_directions = np.tensordot(axes[:, :count], deviations, (0, 0))

        shifts = offsets.double().cpu().numpy()
        _, singular_values, axes = np.linalg.svd(shifts / np.sqrt(len(shifts)), full_matrices=False)
        shifts = (singular_values[:, None] * axes)[:_OFFSET_DIRECTIONS]
        offset_directions = np.zeros((len(shifts), *mean.shape))
        offset_directions[:, :, -1] = shifts @ mean[:, :-1].T
        parts = (mean, np.concatenate([speaker_directions, offset_directions]), quadratic)
        return TransformPrior(*(part.astype(np.float32) for part in parts))

    def transform(self, statistics: TransformStatistics, prior_frames: float) -> Tensor:
        """Return a speaker's MAP transform, where the prior counts as ``prior_frames`` frames."""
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
        count, square_parts = float(statistics.count), directions[:, :, :-1]
        weighted = (directions.transpose(1, 0, 2) @ statistics.quadratic.numpy()).transpose(1, 0, 2)
        curvature = _flat(weighted) @ _flat(directions).T + _PRIOR_WEIGHT * np.eye(len(directions))
        slope = (
            _flat(directions) @ statistics.linear.numpy().ravel() - _flat(weighted) @ mean.ravel()
        )
        # The determinant's own curvature has either sign. This bound on it keeps the steps short.
        relative = _flat(np.linalg.inv(mean[:, :-1]) @ square_parts)
        step = np.linalg.inv(curvature + count * relative @ relative.T)
        weights, transform = np.zeros(len(directions)), mean
        for _ in range(_NEWTON_STEPS):
            log_det_gradient = (
                count * _flat(square_parts) @ np.linalg.inv(transform[:, :-1]).T.ravel()
            )
            weights = weights + step @ (slope + log_det_gradient - curvature @ weights)
            transform = mean + np.tensordot(weights, directions, 1)
        before, after = (
            statistics.objective(torch.from_numpy(matrix)) for matrix in (mean, transform)
        )
        return transform if after > before else mean


def _expected_quadratic(gaussians: GaussianMixtures) -> np.ndarray:
    """Return the quadratic statistics of one frame that is drawn from a state taken at random."""
    weights = gaussians.log_weights().exp()[:, None] / gaussians.num_states
    variances = gaussians.log_variances.exp()
    precisions = weights / variances
    from_means = weighted_scatter(nn.functional.pad(gaussians.means, (0, 1), value=1.0), precisions)
    from_variances = nn.functional.pad(precisions.T @ variances, (0, 1)).diag_embed()
    return (from_means + from_variances).cpu().numpy()


def _flat(matrices: np.ndarray) -> np.ndarray:
    return matrices.reshape(len(matrices), -1)


def speaker_independent_emissions(model: AcousticModel) -> nn.Module | None:
    """Return the emissions for frames before fMLLR, or None if the model has none."""
    fmllr = model.adaptation(Fmllr)
    return None if fmllr is None else fmllr.speaker_independent


def fmllr_priors(model: AcousticModel) -> list[TransformPrior]:
    """Return the prior of each stream's transform, or none if the model has not learnt them."""
    fmllr = model.adaptation(Fmllr)
    return [] if fmllr is None else fmllr.priors


def with_speaker_independent_emissions(model: AcousticModel, emissions: nn.Module) -> AcousticModel:
    """Return a speaker-adapted model with other emissions for the frames before fMLLR."""
    return model.with_adaptation(Fmllr(emissions, fmllr_priors(model)))


def adaptations_for(data: Dataset) -> list[Adaptation]:
    """Return the adaptations of a new model that is trained on ``data``: fMLLR, or none."""
    return [Fmllr()] if Fmllr.name in data.transforms else []


def apply_fmllr(frames: Frames, batch: Batch) -> Frames:
    """Return ``frames`` through the speakers' fMLLR transforms, if ``batch`` has any."""
    transforms = batch.transforms.get(Fmllr.name)
    if not transforms:
        return frames
    return Fmllr().adapt_frames(
        frames, [transforms[utterance.speaker] for utterance in batch.utterances]
    )


def estimate_fmllr(
    model: AcousticModel,
    data: Dataset,
    alignments: Sequence[Alignment],
    config: FmllrConfig,
    prior_frames: float = 0.0,
) -> Dataset:
    """Return ``data`` with the fMLLR transforms under which its aligned frames are likeliest.

    Args:
        model: A model whose emissions are Gaussians, or streams of them.
        data: Any fMLLR transforms that it has are the starting point.
        alignments: One for each batch of ``data``.
        prior_frames: The weight of the model's prior, for a speaker who has little speech. With
            zero, such a speaker gets a diagonal transform or none.
    """
    for _ in range(config.iterations):
        estimate = functools.partial(_estimate, model, data, alignments, config, prior_frames)
        data = data.adapted({Fmllr.name: resumable("fmllr", estimate)})
    return data


def estimate_fmllr_anew(
    model: AcousticModel, data: Dataset, alignments: Sequence[Alignment]
) -> Dataset:
    """Return ``data`` with new transforms for ``model``, if it uses fMLLR, and with no others.

    The alignments may be those of another model on the same tree.
    """
    if not model.adaptation(Fmllr):
        return data.adapted({})
    return estimate_fmllr(model.ml_model(), data.adapted({}), alignments, FmllrConfig(iterations=3))


def _estimate(
    model: AcousticModel,
    data: Dataset,
    alignments: Sequence[Alignment],
    config: FmllrConfig,
    prior_frames: float,
) -> dict[str, Tensor]:
    """Return each speaker's transform, after one pass over the data.

    Each stream has a transform of its own, so the whole is block diagonal.
    """
    alignments, data = in_gpu_batches(alignments, data)
    stream_columns, streams = zip(*gaussian_streams(model.emissions), strict=True)
    naturals = [stream.natural()[0].detach() for stream in streams]
    speaker_frames: Counter[str] = Counter()
    for utterance in data.utterances:
        speaker_frames[utterance.speaker] += utterance.length

    def accumulate(index: int) -> list[tuple[str, StreamStatistics]]:
        batch = data[index]
        unadapted = model.front_end(batch)
        # A speaker with more than config.max_frames is subsampled.
        strides = np.repeat(
            [
                math.ceil(speaker_frames[utterance.speaker] / config.max_frames)
                for utterance in batch.utterances
            ],
            unadapted.lengths,
        )
        alignment = alignments[index].weight_silence(model.hmm, config.silence_weight)
        times = np.arange(len(strides)) - np.repeat(unadapted.splits[:-1], unadapted.lengths)
        alignment = alignment.where((times % strides == 0)[alignment.frames])
        adapted, occupancy = apply_fmllr(unadapted, batch).values, alignment.occupancy(data.device)
        speakers, positions = zip(*batch.speakers(), strict=True)
        splits = unadapted.splits[[0, *(span.stop for span in positions)]]
        scorers, by_stream = gaussian_streams(model.emissions_for(batch)), []
        for (columns, scorer), natural in zip(scorers, naturals, strict=True):
            with memory_budget(data.device):
                components, _ = scorer.posteriors(adapted[:, columns], occupancy)
                sums = fmllr_statistics(natural, unadapted.values[:, columns], components, splits)
            by_stream.append(sums)
        by_speaker = zip(speakers, *by_stream, strict=True)
        return [(speaker, StreamStatistics(parts)) for speaker, *parts in by_speaker]

    previous, size = data.transforms.get(Fmllr.name, {}), stream_columns[-1].stop
    priors = fmllr_priors(model) if prior_frames else []
    known_speaker = current_speaker()  # who brings the statistics of earlier calls

    def solve(summed: tuple[str, StreamStatistics]) -> tuple[str, Tensor]:
        speaker, sums = summed
        transform = previous.get(speaker, torch.eye(size, size + 1)).clone()
        for index, (columns, statistics) in enumerate(zip(stream_columns, sums.parts, strict=True)):
            block = (columns, [*range(size)[columns], size])  # the stream's square, and its offsets
            if known_speaker is not None:
                statistics = known_speaker.add(streams[index], statistics)
            if priors and statistics.count < _AMPLE_FRAMES:
                solution = priors[index].transform(statistics, prior_frames)
            else:  # on the host, where the rows are updated one after another
                solution = solve_fmllr(statistics, transform[block].cpu(), config)
            transform[block] = solution.to(transform)
        return speaker, transform

    batches = distributed_map(accumulate, range(len(data)), "fMLLR", threads_for(data.device))
    return dict(
        threaded_map(solve, sum_by_speaker(batches), min(num_workers(), _MAX_SOLVER_THREADS))
    )


def fmllr_statistics(
    natural: Tensor, frames: Tensor, components: Occupancy, splits: np.ndarray
) -> list[TransformStatistics]:
    """Return each speaker's statistics for moving frames towards their Gaussians, on the host.

    Args:
        natural: The weights of :meth:`GaussianMixtures.natural`, (Gaussians, 2 * dimension).
        frames: The frames before any transform, (frames, dimension).
        components: The posteriors of the Gaussians at those frames.
        splits: The first frame of each speaker, and the end of the last.
    """
    used_frames, mixed = components.mix(natural)
    targets, halved_precisions = mixed.chunk(2, dim=1)
    extended = nn.functional.pad(frames[used_frames], (0, 1), value=1.0)
    bounds = upload(splits, frames.device)
    entries = torch.searchsorted(components.frames, bounds).diff().tolist()
    rows = torch.searchsorted(used_frames, bounds).diff().tolist()
    speakers = zip(
        components.weights.split(entries),
        *(columns.split(rows) for columns in (extended, targets, -2 * halved_precisions)),
        strict=True,
    )
    return fetch_statistics(
        [
            TransformStatistics(
                weights.sum(dtype=torch.float64),
                (speaker_targets.T @ values).double(),
                weighted_scatter(values, precisions),
            )
            for weights, values, speaker_targets, precisions in speakers
        ]
    )


def solve_fmllr(statistics: TransformStatistics, start: Tensor, config: FmllrConfig) -> Tensor:
    """Return a full transform, a diagonal one or ``start``, as the amount of speech allows."""
    if statistics.count < min(config.min_frames, config.min_diagonal_frames):
        return start
    return statistics.maximise(start, _SWEEPS, diagonal=bool(statistics.count < config.min_frames))


def sum_by_speaker(batches: Iterable[list[tuple[str, Any]]]) -> Iterator[tuple[str, Any]]:
    """Yield each speaker with the sum of their statistics, from each batch's list of such pairs.

    Batches are in the order of speakers, so each sum is yielded as soon as it is whole.
    """
    all_pairs = (pair for batch in batches for pair in batch)
    for speaker, pairs in groupby(all_pairs, itemgetter(0)):
        yield speaker, functools.reduce(add, (statistics for _, statistics in pairs))
