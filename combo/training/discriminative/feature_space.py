"""fMMI and fMPE: training the offsets of the frames by a sequence criterion.

After Povey and others, "fMPE: discriminatively trained features for speech recognition". The
Gaussians are re-estimated by maximum likelihood after every step, so the gradient has an indirect
part: through what each frame does to the means and variances that it is counted in.
"""

import logging
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from combo.common.journal import plot
from combo.common.parallel import parallel_map, parallel_sum
from combo.emissions.config import GaussianConfig
from combo.emissions.gaussian import GaussianMixtures
from combo.emissions.mixing import fit_mixture
from combo.emissions.statistics import frame_gradient
from combo.emissions.updates import centred
from combo.features.offsets import FeatureOffsets
from combo.search.engine import Engine
from combo.system.model import AcousticModel
from combo.training.config import OffsetConfig
from combo.training.discriminative.criteria import Criterion
from combo.training.discriminative.model_space import (
    SequenceStatistics,
    SupervisedData,
    frame_weights,
    sequence_statistics,
)
from combo.training.gaussian import sizes
from combo.training.trainer import Fit, Trainer

log = logging.getLogger(__name__)

_FRAMES_PER_GAUSSIAN = 300  # drawn to fit the Gaussians of the posteriors


def indirect_table(
    emissions: GaussianMixtures, sums: SequenceStatistics, floors: GaussianConfig
) -> Tensor:
    """What a reference frame's ``[x, x ** 2]`` gains by moving each Gaussian that holds it."""
    distances, squares, counts = centred(emissions, sums.towards.moments - sums.away.moments)
    means, precisions = emissions.means.double(), (-emissions.log_variances.double()).exp()
    of_means = distances * precisions
    of_variances = (squares * precisions - counts) * precisions / 2
    held = sums.reference.occupancy[:, None]
    table = torch.cat([of_means - 2 * means * of_variances, of_variances], dim=1) / held
    return table.masked_fill(held < floors.min_occupancy, 0).float()


def _summing_into(row: Tensor, layers: Sequence[Tensor]) -> list[Tensor]:
    """Stand-ins for ``layers`` whose gradients add up in ``row``, end to end."""
    leaves = [layer.detach().requires_grad_() for layer in layers]
    for leaf, part in zip(leaves, row.split([leaf.numel() for leaf in leaves]), strict=True):
        leaf.grad = part.view_as(leaf)
    return leaves


def offset_gradients(
    model: AcousticModel,
    supervised: SupervisedData,
    criterion: Criterion,
    engine: Engine,
    indirect: Tensor,
) -> Tensor:
    """Two rows over the parameters of both layers, end to end.

    The first is the direction that lowers the loss. The second adds up the sizes of the same
    terms, whatever their signs, and so tells how far they agree.
    """
    (offsets,), emissions, data = model.adapted_layers, model.gaussians, supervised.data
    assert isinstance(offsets, FeatureOffsets)
    natural, layers = emissions.natural()[0].detach(), (offsets.inner, offsets.outer)

    scale = criterion.acoustic_scale * model.score_scale

    def add(total: Tensor, index: int) -> None:
        signed = _summing_into(total[0], layers)
        unsigned = _summing_into(total[1], [layer.abs() for layer in layers])
        plain = model.replace(adapted_layers=()).frames(data[index])
        pieces = offsets.expanded(plain)
        with torch.enable_grad():
            shifts = [offsets.project(*piece, *signed) for piece in pieces]
        frames = plain.with_values(plain.values + torch.cat(shifts))

        supervision, pull = supervised.supervision(index), torch.zeros_like(frames.values)
        _, weights = frame_weights(criterion, supervision, model, frames, engine)
        reference = supervision.reference.occupancy(data.device)
        for occupancy, table in [(weights, natural), (reference, indirect)]:
            components, _ = emissions.posteriors(frames.values, occupancy)
            pull += scale * frame_gradient(frames.values, components, table)

        pulls = pull.split([len(shift) for shift in shifts])
        for (piece, expansion), shift, part in zip(pieces, shifts, pulls, strict=True):
            shift.backward(part)
            sizes = expansion._replace(values=expansion.values.abs())
            with torch.enable_grad():
                offsets.project(piece, sizes, *unsigned).backward(part.abs())

    count = sum(layer.numel() for layer in layers)
    return parallel_sum(add, lambda: natural.new_zeros(2, count), range(len(data)), "Gradients")


@torch.no_grad()
def train_offsets(
    trainer: Trainer,
    start: AcousticModel,
    supervised: SupervisedData,
    criterion: Criterion,
    config: OffsetConfig,
) -> list[AcousticModel]:
    """The model, with offsets and maximum-likelihood Gaussians, after each iteration."""
    data, floors, engine = supervised.data, trainer.config.gaussians, trainer.engine
    alignments = [supervised.supervision(index).reference for index in range(len(data))]

    def refit(model: AcousticModel) -> AcousticModel:
        statistics = Fit(model, data, alignments).statistics()
        return model.succeeded_by(model.gaussians.update(statistics, floors))

    model = refit(start)
    size = config.gaussians or sizes.offset_gaussians(trainer.hours)
    (offsets,) = start.adapted_layers or [_untrained_offsets(start, supervised, size, trainer.seed)]
    assert isinstance(offsets, FeatureOffsets)  # as the emissions are one set of Gaussians
    model, models, rate = model.replace(adapted_layers=[offsets]), [], None
    for iteration in range(config.iterations):
        sums = sequence_statistics(model, supervised, criterion, engine)
        log.info("Iteration %d: loss %.5f a frame", iteration + 1, sums.loss_per_frame)
        plot("loss a frame", sums.loss_per_frame)
        indirect = indirect_table(model.gaussians, sums, floors)
        gradient, magnitude = offset_gradients(model, supervised, criterion, engine, indirect)
        split = offsets.inner.numel()
        agreement = gradient / magnitude.clamp(min=1e-20)
        if rate is None:
            promised = (gradient[:split] @ agreement[:split]).clamp(min=1e-20)
            rate = config.first_step * float(sums.loss / promised)
        inner = offsets.inner + rate * agreement[:split].view_as(offsets.inner)
        outer = offsets.outer + config.outer_rate * agreement[split:].view_as(offsets.outer)
        offsets = offsets.with_layers(inner, outer)
        model = refit(model.replace(adapted_layers=[offsets]))
        models.append(model)
    return models


def _untrained_offsets(
    model: AcousticModel, supervised: SupervisedData, size: int, seed: int
) -> FeatureOffsets:
    data = supervised.data
    stride = math.ceil(data.num_frames / (_FRAMES_PER_GAUSSIAN * size))
    samples = parallel_map(
        lambda i: model.frames(data[i]).values[::stride].clone(), range(len(data)), "Sampling"
    )
    mixture = fit_mixture(torch.cat(list(samples)), size, seed)
    return FeatureOffsets.untrained(mixture.means, mixture.log_variances, mixture.log_weights())
