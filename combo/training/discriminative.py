"""Model-space discriminative training: extended Baum-Welch, driven by a criterion's gradient."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from combo.common import storage
from combo.common.device import budget
from combo.common.distributed import plot
from combo.common.errors import require
from combo.common.parallel import parallel_map, parallel_sum, shared_map
from combo.config import training
from combo.config.decoding import GaussianConfig
from combo.config.training import OffsetConfig, SequenceConfig
from combo.emissions.base import Decodable, Occupancy
from combo.emissions.gaussian import GaussianMixtures, centred, extended_baum_welch, fit_mixture
from combo.emissions.mixtures import GaussianStatistics, frame_gradient
from combo.features.dataset import Batch, Dataset, Transforms
from combo.features.frames import Frames
from combo.features.transforms import FeatureOffsets
from combo.search.engine import Engine
from combo.system.fmllr import adapt_anew
from combo.system.model import AcousticModel
from combo.training.mmi_mpe_losses import Criterion
from combo.training.supervision import GraphMaker, LatticeMaker, Supervision
from combo.training.trainer import Fit, Trainer

log = logging.getLogger(__name__)

# --- Model-space discriminative training: extended Baum-Welch, driven by a criterion's gradient.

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


# --- fMMI and fMPE: training the offsets of the frames by a sequence criterion.
#
# After Povey and others, "fMPE: discriminatively trained features for speech recognition". The
# Gaussians are re-estimated by maximum likelihood after every step, so the gradient has an indirect
# part: through what each frame does to the means and variances that it is counted in.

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
            training = expansion._replace(values=expansion.values.abs())
            with torch.enable_grad():
                offsets.project(piece, training, *unsigned).backward(part.abs())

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
    size = config.gaussians or training.offset_gaussians(trainer.hours)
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
