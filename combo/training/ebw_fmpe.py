"""Discriminative training of Gaussians, in the model's space and in that of the features.

Both are driven by the gradient of a sequence criterion with respect to the emission scores, which
:func:`frame_weights` turns into signed occupancies.

:func:`train_ebw` updates the Gaussians by extended Baum-Welch (EBW), as Kaldi's
``train_mmi.sh`` and ``train_mpe.sh`` do.

:func:`train_fmpe` is fMMI or fMPE, and trains offsets that are added to the frames. It follows
Povey and others, "fMPE: discriminatively trained features for speech recognition", and is nearest
to Kaldi's ``train_mmi_fmmi_indirect.sh``. The Gaussians are re-estimated by maximum likelihood
after every step, so the gradient has an indirect part: through what each frame does to the means
and variances that it is counted in.
"""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from combo.common import storage
from combo.common.device import memory_budget
from combo.common.errors import require
from combo.common.journal import add_curve_point
from combo.common.parallel import distributed_map, parallel_map, parallel_sum
from combo.config import training
from combo.config.training import GaussianConfig, OffsetConfig, SequenceConfig
from combo.emissions.base import Decodable, Occupancy
from combo.emissions.gaussian import (
    GaussianMixtures,
    centred_moments,
    extended_baum_welch,
    fit_mixture,
)
from combo.emissions.mixtures import GaussianStatistics, frame_gradient
from combo.features.dataset import Batch, Dataset, Transforms
from combo.features.fmpe import FeatureOffsets
from combo.features.frames import Frames
from combo.search.engine import Engine
from combo.system.fmllr import estimate_fmllr_anew
from combo.system.model import AcousticModel
from combo.training.mmi_mpe_losses import Criterion
from combo.training.mmi_mpe_supervision import GraphMaker, LatticeMaker, Supervision
from combo.training.trainer import Fit, Trainer

log = logging.getLogger(__name__)

_WEIGHT_THRESHOLD = 1e-4  # frame weights nearer to zero are left out of statistics
_FRAMES_PER_GAUSSIAN = 300  # sampled to fit the mixture whose posteriors the offsets read


@dataclass(frozen=True)
class SupervisedData:
    """Training data with each batch's supervision, which is read from a folder as it is needed."""

    data: Dataset
    folder: Path

    @staticmethod
    def write(
        folder: Path | None, data: Dataset, supervise: Callable[[Batch], Supervision]
    ) -> None:
        """Save the supervision of each batch, and the speakers' transforms.

        Args:
            folder: Where to save them. A process that only helps to compute them is given None.

        Raises:
            ComboError: If no utterance aligns.
        """
        masked = 0
        supervisions = distributed_map(
            lambda index: supervise(data[index]), range(len(data)), "Competitors"
        )
        for index, supervision in enumerate(supervisions):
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
        """Return ``data`` with the supervision and the transforms that :meth:`write` saved."""
        opened = SupervisedData(data.adapted(storage.load(folder / "transforms.json")), folder)
        for index in range(len(data)):
            opened.supervision(index)  # so that damage shows now, while the stage can be redone
        return opened

    def supervision(self, index: int) -> Supervision:
        """Read the supervision of one batch."""
        return storage.load(self.folder / f"{index}.json")


def write_competitors(
    folder: Path | None, trainer: Trainer, maker: LatticeMaker | GraphMaker
) -> None:
    """Adapt to the training speakers, and write the folder for :meth:`SupervisedData.open`."""
    SupervisedData.write(folder, trainer.adapted(maker.aligner.model), maker)


def speaker_transforms(
    trainer: Trainer, model: AcousticModel, supervised: SupervisedData
) -> Transforms:
    """Return the training speakers' transforms for ``model``, from another model's references."""
    references = [supervised.supervision(index).reference for index in range(len(trainer.data))]
    return estimate_fmllr_anew(model, trainer.data, references).transforms


def frame_weights(
    criterion: Criterion,
    supervision: Supervision,
    model: AcousticModel,
    frames: Frames,
    engine: Engine,
) -> tuple[Tensor, Occupancy]:
    """Return a batch's loss, and how much each tied state should want each frame.

    The weights are the loss's gradient, negated and without the acoustic scale. For MMI that is the
    numerator's occupancy less the denominator's, so what the two share is cancelled.
    """
    with memory_budget(frames.values.device):
        with torch.no_grad():
            scores = supervision.scores(Decodable(model.emissions, frames, model.score_scale))
        with torch.enable_grad():
            loss = criterion(supervision, scores.requires_grad_(), engine)
            (gradient,) = torch.autograd.grad(loss, scores)
        weights = -gradient / criterion.acoustic_scale
        return loss.detach(), supervision.occupancy(weights, _WEIGHT_THRESHOLD)


@dataclass
class SequenceStatistics:
    """The statistics of one pass of a sequence criterion over the data.

    Attributes:
        towards: Those of the positive frame weights, which Kaldi calls the numerator's.
        away: Those of the negative weights, negated, which it calls the denominator's.
        reference: Those of the reference alignment, as in maximum likelihood.
        loss: The summed loss.
    """

    towards: GaussianStatistics
    away: GaussianStatistics
    reference: GaussianStatistics
    loss: Tensor

    def __add__(self, other: "SequenceStatistics") -> "SequenceStatistics":
        return SequenceStatistics(
            self.towards + other.towards,
            self.away + other.away,
            self.reference + other.reference,
            self.loss + other.loss,
        )

    @property
    def loss_per_frame(self) -> float:
        """Return the loss over the number of aligned frames."""
        return float(self.loss / self.reference.occupancy.sum())


def sequence_statistics(
    model: AcousticModel, supervised: SupervisedData, criterion: Criterion, engine: Engine
) -> SequenceStatistics:
    """Accumulate the statistics of ``criterion`` over all the training data."""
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


def train_ebw(
    trainer: Trainer,
    start: AcousticModel,
    supervised: SupervisedData,
    criterion: Criterion,
    config: SequenceConfig,
) -> list[AcousticModel]:
    """Train by extended Baum-Welch, and return the model after each iteration."""
    models, floors = [start], trainer.config.gaussians
    for iteration in range(config.iterations):
        model = models[-1]
        sums = sequence_statistics(model, supervised, criterion, trainer.engine)
        _report(iteration, sums)
        prior = model.gaussians  # of I-smoothing
        if config.prior == "ml":
            prior = prior.update(sums.reference, floors)
        emissions = extended_baum_welch(
            model.gaussians, sums.towards, sums.away, prior, config, floors
        )
        models.append(model.with_emissions(emissions))
    return models[1:]


def _report(iteration: int, sums: SequenceStatistics) -> None:
    log.info("Iteration %d: loss %.5f a frame", iteration + 1, sums.loss_per_frame)
    add_curve_point("loss a frame", sums.loss_per_frame)


@torch.no_grad()
def train_fmpe(
    trainer: Trainer,
    start: AcousticModel,
    supervised: SupervisedData,
    criterion: Criterion,
    config: OffsetConfig,
) -> list[AcousticModel]:
    """Train the offsets of the frames, and return the model after each iteration.

    Each model has the offsets as its adapted layer, and maximum-likelihood Gaussians. If ``start``
    has offsets already, training goes on from those.
    """
    data, floors, engine = supervised.data, trainer.config.gaussians, trainer.engine
    alignments = [supervised.supervision(index).reference for index in range(len(data))]

    def refit(model: AcousticModel) -> AcousticModel:
        statistics = Fit(model, data, alignments).statistics()
        return model.with_emissions(model.gaussians.update(statistics, floors))

    model = refit(start)
    size = config.gaussians or training.offset_gaussians(trainer.hours)
    (offsets,) = start.adapted_layers or [_untrained_offsets(start, supervised, size, trainer.seed)]
    assert isinstance(offsets, FeatureOffsets)  # as the emissions are one set of Gaussians
    model, models, rate = model.replace(adapted_layers=[offsets]), [], None
    for iteration in range(config.iterations):
        sums = sequence_statistics(model, supervised, criterion, engine)
        _report(iteration, sums)
        indirect = indirect_table(model.gaussians, sums, floors)
        gradient, magnitude = offset_gradients(model, supervised, criterion, engine, indirect)
        inner_size = offsets.inner.numel()
        agreement = gradient / magnitude.clamp(min=1e-20)
        if rate is None:
            # The rate is set once, so that the first step promises config.first_step of the loss.
            promised = (gradient[:inner_size] @ agreement[:inner_size]).clamp(min=1e-20)
            rate = config.first_step * float(sums.loss / promised)
        inner = offsets.inner + rate * agreement[:inner_size].view_as(offsets.inner)
        outer = offsets.outer + config.outer_rate * agreement[inner_size:].view_as(offsets.outer)
        offsets = offsets.with_layers(inner, outer)
        model = refit(model.replace(adapted_layers=[offsets]))
        models.append(model)
    return models


def _untrained_offsets(
    model: AcousticModel, supervised: SupervisedData, size: int, seed: int
) -> FeatureOffsets:
    """Return untrained offsets, over a mixture of ``size`` Gaussians fitted to sampled frames."""
    data = supervised.data
    stride = math.ceil(data.num_frames / (_FRAMES_PER_GAUSSIAN * size))
    samples = parallel_map(
        lambda i: model.frames(data[i]).values[::stride].clone(), range(len(data)), "Sampling"
    )
    mixture = fit_mixture(torch.cat(list(samples)), size, seed)
    return FeatureOffsets.untrained(mixture.means, mixture.log_variances, mixture.log_weights())


def indirect_table(
    emissions: GaussianMixtures, sums: SequenceStatistics, floors: GaussianConfig
) -> Tensor:
    """Return the indirect part of the gradient, as a (Gaussians, 2 * dimension) table.

    A row holds what the criterion gains from a reference frame's ``[x, x ** 2]``, by way of moving
    the mean and the variance of that Gaussian. It is zero for one with too few frames to be
    updated.
    """
    distances, squares, counts = centred_moments(
        emissions, sums.towards.moments - sums.away.moments
    )
    means, precisions = emissions.means.double(), (-emissions.log_variances.double()).exp()
    mean_gradients = distances * precisions
    variance_gradients = (squares * precisions - counts) * precisions / 2
    ml_counts = sums.reference.occupancy[:, None]
    table = (
        torch.cat([mean_gradients - 2 * means * variance_gradients, variance_gradients], dim=1)
        / ml_counts
    )
    return table.masked_fill(ml_counts < floors.min_occupancy, 0).float()


def offset_gradients(
    model: AcousticModel,
    supervised: SupervisedData,
    criterion: Criterion,
    engine: Engine,
    indirect: Tensor,
) -> Tensor:
    """Return the gradient of the offsets' parameters, and the magnitude of its terms.

    Args:
        indirect: The result of :func:`indirect_table`.

    Returns:
        Two rows over the parameters of both layers, end to end. The first is the direction that
        lowers the loss. The second adds up the sizes of the same terms, whatever their signs, and
        so tells how far they agree.
    """
    (offsets,), emissions, data = model.adapted_layers, model.gaussians, supervised.data
    assert isinstance(offsets, FeatureOffsets)
    natural, layers = emissions.natural()[0].detach(), (offsets.inner, offsets.outer)
    scale = criterion.acoustic_scale * model.score_scale

    def add(total: Tensor, index: int) -> None:
        signed = _summing_into(total[0], layers)
        unsigned = _summing_into(total[1], [layer.abs() for layer in layers])
        unshifted = model.replace(adapted_layers=()).frames(data[index])
        pieces = offsets.expanded(unshifted)
        with torch.enable_grad():
            shifts = [offsets.project(*piece, *signed) for piece in pieces]
        frames = unshifted.with_values(unshifted.values + torch.cat(shifts))

        supervision, frame_gradients = (
            supervised.supervision(index),
            torch.zeros_like(frames.values),
        )
        _, weights = frame_weights(criterion, supervision, model, frames, engine)
        reference = supervision.reference.occupancy(data.device)
        for occupancy, table in [(weights, natural), (reference, indirect)]:
            components, _ = emissions.posteriors(frames.values, occupancy)
            frame_gradients += scale * frame_gradient(frames.values, components, table)

        by_piece = frame_gradients.split([len(shift) for shift in shifts])
        for (piece, expansion), shift, part in zip(pieces, shifts, by_piece, strict=True):
            shift.backward(part)
            magnitudes = expansion._replace(values=expansion.values.abs())
            with torch.enable_grad():
                offsets.project(piece, magnitudes, *unsigned).backward(part.abs())

    count = sum(layer.numel() for layer in layers)
    return parallel_sum(add, lambda: natural.new_zeros(2, count), range(len(data)), "Gradients")


def _summing_into(row: Tensor, layers: Sequence[Tensor]) -> list[Tensor]:
    """Return stand-ins for ``layers`` whose gradients add up in ``row``, end to end."""
    leaves = [layer.detach().requires_grad_() for layer in layers]
    for leaf, part in zip(leaves, row.split([leaf.numel() for leaf in leaves]), strict=True):
        leaf.grad = part.view_as(leaf)
    return leaves
