"""Estimating linear transforms of the frames: standardisation, PCA, LDA and MLLT.

:func:`estimate_lda` is Kaldi's ``acc-lda`` and ``est-lda``. :func:`update_stc` is ``gmm-acc-mllt``,
``est-mllt`` and ``gmm-transform-means``: a global semi-tied covariance (STC) is the same thing as
MLLT.
"""

import functools
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from combo.common.errors import require
from combo.common.parallel import distributed_map, parallel_map, parallel_sum, threads_for
from combo.config.training import PcaConfig
from combo.emissions.gaussian import GaussianMixtures
from combo.emissions.mixtures import GaussianStatistics
from combo.features.dataset import Dataset
from combo.features.frames import Projection, Standardise
from combo.features.front_end import FrontEnd
from combo.features.transforms import TransformStatistics, weighted_scatter
from combo.system.alignment import Alignments
from combo.training.gmm_initialisation import state_statistics
from combo.training.trainer import Fit, Trainer

_EIGENVALUE_FLOOR = 1e-7  # as a share of the largest, for inputs that are nearly collinear
_SAMPLED_FRAMES = 400_000  # enough for a covariance or an STC. More are subsampled
_SAMPLED_BATCH = 2000  # few frames, since a frame may have a value for every tied state
_STC_SWEEPS = 100  # over the rows of the transform


def standardised(trainer: Trainer, front_end: FrontEnd) -> FrontEnd:
    """Return ``front_end`` with a last layer that gives its outputs zero mean and unit variance."""
    mean, covariance = _mean_and_covariance(trainer.data, front_end)
    return front_end.then(Standardise(mean, covariance.diag().clamp(min=1e-10).sqrt()))


def estimate_pca(data: Dataset, front_end: FrontEnd, config: PcaConfig) -> Projection:
    """Return the fewest principal axes that keep ``config.variance``, scaled to unit variance."""
    variances, axes = torch.linalg.eigh(_mean_and_covariance(data, front_end)[1])
    variances, axes = variances.flip(0), axes.flip(1)
    needed = int((variances.cumsum(0) < config.variance * variances.sum()).sum()) + 1
    usable = int((variances > _EIGENVALUE_FLOOR * variances[0]).sum())
    size = max(min(needed, usable, config.max_dimension), 1)
    return Projection((axes[:, :size] * variances[:size].clamp(min=1e-10).rsqrt()).T)


def _mean_and_covariance(data: Dataset, front_end: FrontEnd) -> tuple[Tensor, Tensor]:
    """Return the mean and covariance of the frames, from an even sample if there are many."""
    stride = math.ceil(data.num_frames / _SAMPLED_FRAMES)
    data = replace(data, utterances=data.utterances[::stride], batch_frames=_SAMPLED_BATCH)

    def scatter(index: int) -> Tensor:
        frames = nn.functional.pad(front_end(data[index]).values.double(), (0, 1), value=1.0)
        return frames.T @ frames

    parts = parallel_map(scatter, range(len(data)), "Covariance", threads_for(data.device))
    total = functools.reduce(torch.add, parts)
    mean = total[-1, :-1] / total[-1, -1]
    return mean, total[:-1, :-1] / total[-1, -1] - mean.outer(mean)


def estimate_lda(fit: Fit, front_end: FrontEnd, dimension: int) -> Projection:
    """Return the LDA of the frames of ``front_end``, with the tied states of speech as classes.

    Raises:
        ComboError: If ``dimension`` is not from one to the size of those frames, or too few of them
            are aligned.
    """
    data, model = fit.data, fit.model
    alignments = Alignments.of(
        (alignment.weight_silence(model.hmm, 0.0) for alignment in fit.alignments), data
    )
    classes = state_statistics(front_end, data, alignments, model.tree.num_states)
    sums, _ = classes.moments[:, :-1].chunk(2, dim=1)
    require(
        0 < dimension <= sums.shape[1],
        f"The LDA dimension must be from 1 to {sums.shape[1]}, the size of its input.",
    )
    require(classes.occupancy.sum() > sums.shape[1], "Too little speech is aligned for an LDA.")

    def scatter(index: int) -> Tensor:
        occupancy = alignments[index].occupancy(data.device)
        frames = front_end(data[index]).values[occupancy.frames].double()
        return (frames * occupancy.weights[:, None]).T @ frames

    parts = distributed_map(scatter, range(len(data)), "LDA", threads_for(data.device))
    total = sum(parts, sums.new_zeros(()))
    return Projection(lda_matrix(classes.occupancy, sums, total, dimension))


def lda_matrix(counts: Tensor, sums: Tensor, scatter: Tensor, dimension: int) -> Tensor:
    """Return the directions that separate classes best, scaled to unit variance within a class.

    Args:
        counts: The number of frames in each class, (classes,).
        sums: The sum of each class's frames, (classes, inputs).
        scatter: The sum of the outer products of all frames, (inputs, inputs).
        dimension: The number of directions.

    Returns:
        A (dimension, inputs) matrix, with the best direction first.
    """
    total, mean = counts.sum(), sums.sum(0) / counts.sum()
    scatter_of_means = (sums / counts.clamp(min=1e-10)[:, None]).T @ sums / total
    within, between = scatter / total - scatter_of_means, scatter_of_means - mean.outer(mean)
    variances, axes = torch.linalg.eigh(within)
    whiten = axes * variances.clamp(min=_EIGENVALUE_FLOOR * variances.max()).rsqrt()
    _, directions = torch.linalg.eigh(whiten.T @ between @ whiten)
    return (whiten @ directions.flip(1)[:, :dimension]).T


@dataclass
class _StcSums:
    components: GaussianStatistics
    scatter: Tensor  # for each dimension, of the frames weighted by their precision in it

    def __add__(self, other: "_StcSums") -> "_StcSums":
        return _StcSums(self.components + other.components, self.scatter + other.scatter)


@torch.no_grad()
def update_stc(fit: Fit) -> Fit:
    """Transform the front end's last projection, and the means, to suit diagonal covariances.

    The variances stay as they are, until the next iteration of EM estimates them again.
    """
    data, model, emissions = fit.data, fit.model, fit.model.gaussians
    precisions = (-emissions.log_variances).exp()
    size = precisions.shape[1]
    stride = math.ceil(data.num_frames / _SAMPLED_FRAMES)

    def add(total: _StcSums, index: int) -> None:
        alignment = fit.alignments[index].weight_silence(model.hmm, 0.0)
        occupancy = alignment.where(alignment.frames % stride == 0).occupancy(data.device)
        frames = model.frames(data[index]).values
        components, _ = emissions.posteriors(frames, occupancy)
        total.components.add(frames, components)
        used, weights = components.mix(precisions)
        total.scatter += weighted_scatter(frames[used], weights)

    def zeros() -> _StcSums:
        return _StcSums(emissions.new_statistics(), precisions.new_zeros(size, size, size).double())

    total = parallel_sum(add, zeros, range(len(data)), "STC")
    # The scatter about each component's mean follows from that about zero.
    counts, means = total.components.occupancy, emissions.means.double()
    centred = total.components.moments[:, :size] - counts[:, None] * means / 2
    cross = torch.stack([(means * column[:, None]).T @ centred for column in precisions.T])
    quadratic = total.scatter - cross - cross.transpose(1, 2)
    statistics = TransformStatistics(counts.sum(), means.new_zeros(size, size), quadratic)
    rotation = statistics.maximise(torch.eye(size, device=data.device), _STC_SWEEPS)

    *layers, projection = model.front_end.layers
    assert isinstance(projection, Projection)
    front_end = model.front_end.with_layers(*layers, Projection(rotation @ projection.matrix))
    emissions = GaussianMixtures(
        emissions.sizes,
        emissions.means @ rotation.T,
        emissions.log_variances,
        emissions.weight_logits,
    )
    return replace(fit, model=model.replace(front_end=front_end, emissions=emissions))
