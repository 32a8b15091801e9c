"""Model-space discriminative training: extended Baum-Welch, driven by a criterion's gradient."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from combo.common import storage
from combo.common.errors import require
from combo.common.journal import plot
from combo.common.memory import budget
from combo.common.parallel import parallel_sum, shared_map
from combo.emissions.base import Occupancy
from combo.emissions.decodable import Decodable
from combo.emissions.statistics import GaussianStatistics
from combo.emissions.updates import extended_baum_welch
from combo.features.dataset import Batch, Dataset, Transforms
from combo.features.frames import Frames
from combo.search.engine import Engine
from combo.system.adaptation.fmllr import adapt_anew
from combo.system.model import AcousticModel
from combo.training.config import SequenceConfig
from combo.training.discriminative.criteria import Criterion
from combo.training.discriminative.supervision import GraphMaker, LatticeMaker, Supervision
from combo.training.trainer import Trainer

log = logging.getLogger(__name__)

_WEIGHT_THRESHOLD = 1e-4  # frame weights nearer to zero are left out of statistics


@dataclass(frozen=True)
class SupervisedData:
    """Training data with each batch's supervision, which is streamed from a folder."""

    data: Dataset
    folder: Path

    @staticmethod
    def write(
        folder: Path | None, data: Dataset, supervise: Callable[[Batch], Supervision]
    ) -> None:
        masked = 0
        made = shared_map(lambda index: supervise(data[index]), range(len(data)), "Competitors")
        for index, supervision in enumerate(made):
            masked += supervision.masked
            if folder is not None:
                storage.save(supervision, folder / f"{index}.json")
        require(masked < len(data.utterances), "No training utterance could be aligned.")
        if masked:
            log.warning(
                "%d of %d utterances do not align, and are masked.", masked, len(data.utterances)
            )
        if folder is not None:
            storage.save(data.transforms, folder / "transforms.json")

    @staticmethod
    def open(folder: Path, data: Dataset) -> "SupervisedData":
        opened = SupervisedData(data.adapted(storage.load(folder / "transforms.json")), folder)
        for index in range(len(data)):
            opened.supervision(index)  # so that damage shows now, while the stage can be redone
        return opened

    def supervision(self, index: int) -> Supervision:
        return storage.load(self.folder / f"{index}.json")


def write_competitors(
    folder: Path | None, trainer: Trainer, maker: LatticeMaker | GraphMaker
) -> None:
    """The stage that :meth:`SupervisedData.open` reads."""
    SupervisedData.write(folder, trainer.adapted(maker.aligner.model), maker)


def speaker_transforms(
    trainer: Trainer, model: AcousticModel, supervised: SupervisedData
) -> Transforms:
    """The training speakers' transforms for ``model``, from the references of another."""
    references = [supervised.supervision(index).reference for index in range(len(trainer.data))]
    return adapt_anew(model, trainer.data, references).transforms


def frame_weights(
    criterion: Criterion,
    supervision: Supervision,
    model: AcousticModel,
    frames: Frames,
    engine: Engine,
) -> tuple[Tensor, Occupancy]:
    """The loss, and how much each state should want each frame: the negated, unscaled gradient.

    For MMI that is numerator minus denominator occupancy, so what they share is cancelled.
    """
    with budget(frames.values.device):
        with torch.no_grad():
            scores = supervision.scores(Decodable(model.emissions, frames, model.score_scale))
        with torch.enable_grad():
            loss = criterion(supervision, scores.requires_grad_(), engine)
            (gradient,) = torch.autograd.grad(loss, scores)
        return loss.detach(), supervision.occupancy(
            -gradient / criterion.acoustic_scale, _WEIGHT_THRESHOLD
        )


@dataclass
class SequenceStatistics:
    towards: GaussianStatistics  # of the positive frame weights
    away: GaussianStatistics  # of the negative ones
    reference: GaussianStatistics  # of the reference alignment, as in maximum likelihood
    loss: Tensor

    def __add__(self, other: "SequenceStatistics") -> "SequenceStatistics":
        return SequenceStatistics(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    @property
    def loss_per_frame(self) -> float:
        return float(self.loss / self.reference.occupancy.sum())


def sequence_statistics(
    model: AcousticModel, supervised: SupervisedData, criterion: Criterion, engine: Engine
) -> SequenceStatistics:
    emissions, data = model.gaussians, supervised.data

    def add(total: SequenceStatistics, index: int) -> None:
        supervision, frames = supervised.supervision(index), model.frames(data[index])
        loss, weights = frame_weights(criterion, supervision, model, frames, engine)
        components, _ = emissions.posteriors(frames.values, weights)
        total.towards.add(frames.values, components.where(components.weights > 0))
        negated = components._replace(weights=-components.weights)
        total.away.add(frames.values, negated.where(negated.weights > 0))
        emissions.accumulate(
            total.reference, frames.values, supervision.reference.occupancy(data.device)
        )
        total.loss += loss

    def zeros() -> SequenceStatistics:
        towards, away, reference = (emissions.new_statistics() for _ in range(3))
        return SequenceStatistics(towards, away, reference, towards.moments.new_zeros(()))

    return parallel_sum(add, zeros, range(len(data)), "Statistics")


def train_gaussians(
    trainer: Trainer,
    start: AcousticModel,
    supervised: SupervisedData,
    criterion: Criterion,
    config: SequenceConfig,
) -> list[AcousticModel]:
    """The model after each iteration of extended Baum-Welch."""
    models, floors = [start], trainer.config.gaussians
    for iteration in range(config.iterations):
        model = models[-1]
        sums = sequence_statistics(model, supervised, criterion, trainer.engine)
        log.info("Iteration %d: loss %.5f a frame", iteration + 1, sums.loss_per_frame)
        plot("loss a frame", sums.loss_per_frame)
        prior = (
            model.gaussians.update(sums.reference, floors)
            if config.prior == "ml"
            else model.gaussians
        )
        emissions = extended_baum_welch(
            model.gaussians, sums.towards, sums.away, prior, config, floors
        )
        models.append(model.succeeded_by(emissions))
    return models[1:]
