"""fMMI and fMPE: training the offsets of the frames by a sequence criterion.

After Povey and others, "fMPE: discriminatively trained features for speech recognition". The
Gaussians are re-estimated by maximum likelihood after every step, so the gradient has an indirect
part: through what each frame does to the means and variances that it is counted in.
"""

import logging
import math

import torch
from torch import Tensor

from combo.common.parallel import parallel_map, parallel_sum
from combo.emissions.config import GaussianConfig
from combo.emissions.gaussian import GaussianMixtures
from combo.emissions.mixing import fit_mixture
from combo.emissions.statistics import frame_gradient
from combo.emissions.updates import centred
from combo.features.offsets import FeatureOffsets, project
from combo.search.engine import Engine
from combo.system.model import AcousticModel
from combo.training import sizes
from combo.training.config import OffsetConfig
from combo.training.criteria import Criterion
from combo.training.sequence import (
    SequenceStatistics,
    SupervisedData,
    frame_weights,
    sequence_statistics,
)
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
    offsets, emissions, data = model.offsets, model.gaussians, supervised.data
    assert offsets is not None
    natural, layers = emissions.natural()[0].detach(), (offsets.inner, offsets.outer)
    magnitudes = [layer.detach().abs().requires_grad_() for layer in layers]

    def add(total: Tensor, index: int) -> None:
        supervision, plain = (
            supervised.supervision(index),
            model.replace(offsets=None).frames(data[index]),
        )
        rows, values = offsets.expand(plain.values)
        with torch.enable_grad():
            shifts, sizes = (
                project(plain, rows, values, *layers),
                project(plain, rows, values.abs(), *magnitudes),
            )
        frames = plain.with_values(plain.values + shifts.detach())
        _, weights = frame_weights(criterion, supervision, model, frames, engine)
        pull = torch.zeros_like(frames.values)
        for occupancy, table in [
            (weights, natural),
            (supervision.reference.occupancy(data.device), indirect),
        ]:
            pull += frame_gradient(
                frames.values, emissions.posteriors(frames.values, occupancy)[0], table
            )
        pull *= criterion.acoustic_scale
        for row, parts in enumerate(
            [
                torch.autograd.grad(shifts, layers, pull),
                torch.autograd.grad(sizes, magnitudes, pull.abs()),
            ]
        ):
            total[row] += torch.cat([part.flatten() for part in parts])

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

    size = config.gaussians or sizes.offset_gaussians(trainer.hours)
    offsets = start.offsets or _untrained_offsets(start, supervised, size, trainer.seed)
    model, models, rate = refit(start).replace(offsets=offsets), [], None
    for iteration in range(config.iterations):
        sums = sequence_statistics(model, supervised, criterion, engine)
        log.info("Iteration %d: loss %.5f a frame", iteration + 1, sums.loss_per_frame)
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
        model = refit(model.replace(offsets=offsets))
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
