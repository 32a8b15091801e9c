"""Training discrete mixtures, from the Gaussians of the same tree."""

import logging
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from combo.common.errors import require
from combo.common.journal import plot
from combo.common.parallel import parallel_map, parallel_sum
from combo.emissions.base import as_kind
from combo.features.layers import Deltas
from combo.papers.word_graph.codebooks import Codebooks, even_widths
from combo.papers.word_graph.config import DiscreteConfig
from combo.papers.word_graph.discrete import DiscreteMixtures, DiscreteStatistics
from combo.system.model import AcousticModel
from combo.training.discriminative.criteria import Criterion
from combo.training.discriminative.model_space import SupervisedData, frame_weights
from combo.training.trainer import Aligned, Trainer

log = logging.getLogger(__name__)

_SAMPLED_FRAMES = 100_000  # for the codebooks


def discretise(
    trainer: Trainer, model: AcousticModel, aligned: Aligned, config: DiscreteConfig
) -> AcousticModel:
    """Codebooks of ``model``'s frames, and its Gaussians as distributions over their entries."""
    fit, last = aligned.fit(model, trainer.data), model.front_end.layers[-1]
    blocks = last.order + 1 if isinstance(last, Deltas) else 1
    widths = config.widths or even_widths(model.dimension, config.codebooks, blocks)
    require(
        sum(widths) == model.dimension,
        f"method.discrete.widths must add up to {model.dimension}, the size of the frames.",
    )
    stride = math.ceil(fit.data.num_frames / _SAMPLED_FRAMES)

    def sample(index: int) -> Tensor:
        return model.frames(fit.data[index]).values[::stride].clone()

    frames = torch.cat(list(parallel_map(sample, range(len(fit.data)), "Frames")))
    codebooks = Codebooks.fit(frames, widths, config.entries, trainer.seed)
    seen = (fit.statistics().occupancy, frames) if config.cell_volumes else None
    emissions = DiscreteMixtures.from_gaussians(model.gaussians, codebooks, config.floor, seen)
    return model.succeeded_by(emissions)


def train_discrete(
    trainer: Trainer, start: AcousticModel, aligned: Aligned, config: DiscreteConfig, by_map: bool
) -> AcousticModel:
    """EM in the aligned states: by maximum likelihood, or by MAP with ``start`` as the prior."""
    model, prior = start, as_kind(DiscreteMixtures, start.emissions) if by_map else None
    for _ in range(config.iterations):
        statistics = aligned.fit(model, trainer.data).statistics()
        emissions = as_kind(DiscreteMixtures, model.emissions).update(statistics, config, prior)
        model = model.replace(emissions=emissions)
    return model


@dataclass
class _MmiSums:
    reference: DiscreteStatistics
    surplus: DiscreteStatistics  # of the reference over the general model
    loss: Tensor

    def __add__(self, other: "_MmiSums") -> "_MmiSums":
        return _MmiSums(
            self.reference + other.reference, self.surplus + other.surplus, self.loss + other.loss
        )


def train_discrete_mmi(
    trainer: Trainer,
    start: AcousticModel,
    supervised: SupervisedData,
    criterion: Criterion,
    config: DiscreteConfig,
) -> list[AcousticModel]:
    """The model after each iteration."""
    models, data = [start], supervised.data

    def add(total: _MmiSums, index: int) -> None:
        supervision, frames = supervised.supervision(index), start.frames(data[index])
        loss, weights = frame_weights(criterion, supervision, models[-1], frames, trainer.engine)
        reference = supervision.reference.occupancy(data.device)
        emissions.accumulate(total.reference, frames.values, reference)
        emissions.accumulate(total.surplus, frames.values, weights)
        total.loss += loss

    def zeros() -> _MmiSums:
        loss = torch.zeros((), dtype=torch.float64, device=data.device)
        return _MmiSums(emissions.new_statistics(), emissions.new_statistics(), loss)

    for iteration in range(config.mmi_iterations):
        emissions = as_kind(DiscreteMixtures, models[-1].emissions)
        sums = parallel_sum(add, zeros, range(len(data)), "Statistics")
        loss = float(sums.loss / sums.reference.occupancy.sum())
        log.info("Iteration %d: loss %.5f a frame", iteration + 1, loss)
        plot("loss a frame", loss)
        general = (sums.reference.counts - sums.surplus.counts).clamp(min=0)
        updated = emissions.mmi_update(sums.reference.counts, general, config)
        models.append(start.replace(emissions=updated))
    return models[1:]
