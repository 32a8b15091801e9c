"""Linear transforms of the frames: LDA, and a global semi-tied covariance (STC, or MLLT)."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from combo.common.errors import require
from combo.common.parallel import parallel_map, parallel_sum
from combo.emissions.gaussian import GaussianMixtures
from combo.emissions.statistics import GaussianStatistics
from combo.features.front_end import FrontEnd
from combo.features.layers import Projection
from combo.features.row_update import TransformStatistics, weighted_scatter
from combo.training.initialisation import state_statistics
from combo.training.trainer import Fit

_EIGENVALUE_FLOOR = 1e-7  # as a share of the largest, for inputs that are nearly collinear
_STC_FRAMES = 400_000  # more are subsampled
_STC_SWEEPS = 100


def lda_matrix(counts: Tensor, sums: Tensor, scatter: Tensor, dimension: int) -> Tensor:
    """The directions that separate classes best, scaled to unit variance within a class.

    ``counts`` and ``sums`` have a row for each class; ``scatter`` sums all outer products.
    """
    total, mean = counts.sum(), sums.sum(0) / counts.sum()
    of_means = (sums / counts.clamp(min=1e-10)[:, None]).T @ sums / total
    within, between = scatter / total - of_means, of_means - mean.outer(mean)
    variances, axes = torch.linalg.eigh(within)
    whiten = axes * variances.clamp(min=_EIGENVALUE_FLOOR * variances.max()).rsqrt()
    _, directions = torch.linalg.eigh(whiten.T @ between @ whiten)
    return (whiten @ directions.flip(1)[:, :dimension]).T


def estimate_lda(fit: Fit, front_end: FrontEnd, dimension: int) -> Projection:
    """LDA of the frames of ``front_end``, with the tied states of speech as classes."""
    data, model = fit.data, fit.model
    alignments = [alignment.weigh_silence(model.hmm, 0.0) for alignment in fit.alignments]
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

    total = sum(parallel_map(scatter, range(len(data)), "LDA"), sums.new_zeros(()))
    return Projection(lda_matrix(classes.occupancy, sums, total, dimension))


@torch.no_grad()
def update_stc(fit: Fit) -> Fit:
    """Rotate the front end's last projection, and the means, to suit diagonal covariances."""
    data, model, emissions = fit.data, fit.model, fit.model.gaussians
    precisions = (-emissions.log_variances).exp()
    stride = math.ceil(data.num_frames / _STC_FRAMES)

    def add(total: _StcSums, index: int) -> None:
        alignment = fit.alignments[index].weigh_silence(model.hmm, 0.0)
        occupancy = alignment.where(alignment.frames % stride == 0).occupancy(data.device)
        frames = model.frames(data[index]).values
        components, _ = emissions.posteriors(frames, occupancy)
        total.components.add(frames, components)
        used, weights = components.mix(precisions)
        total.scatter += weighted_scatter(frames[used], weights)

    def zeros() -> _StcSums:
        return _StcSums(emissions.new_statistics(), precisions.new_zeros(size, size, size).double())

    size = precisions.shape[1]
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


@dataclass
class _StcSums:
    components: GaussianStatistics
    scatter: Tensor  # for each dimension, of the frames weighted by their precision in it

    def __add__(self, other: "_StcSums") -> "_StcSums":
        return _StcSums(self.components + other.components, self.scatter + other.scatter)
