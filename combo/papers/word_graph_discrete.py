"""Mixtures of discrete distributions over the codes of subvectors.

The equations are those of Kosaka, Goto, Ito and Kato, "Lecture speech recognition by combining
word graphs of various acoustic models".
"""

import logging
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from combo.common import simd
from combo.common.distributed import plot
from combo.common.errors import require
from combo.common.jit import hot_kernel
from combo.common.parallel import once_a_pass, parallel_map, parallel_sum
from combo.common.ragged import rows_of, splits_of
from combo.common.simd import LANES
from combo.common.storage import storable
from combo.config.papers import DiscreteConfig
from combo.emissions.base import Occupancy, as_kind
from combo.emissions.gaussian import GaussianMixtures
from combo.emissions.mixtures import Mixtures, on_kernels, segment_logsumexp
from combo.features.frames import Deltas
from combo.system.model import AcousticModel
from combo.training.discriminative import SupervisedData, frame_weights
from combo.training.mmi_mpe_losses import Criterion
from combo.training.trainer import Aligned, Trainer

log = logging.getLogger(__name__)

# --- Subvector quantisation: each run of a frame's values is coded by a codebook of its own.

_CPU_BLOCK, _GPU_BLOCK = 128, 65536  # frames at once
_LLOYD_ROUNDS = 15


@storable
class Codebooks(nn.Module):
    """
    Args:
        widths: Of the subvectors, in order.
        centroids: (entries, dimension). Row ``k`` joins the ``k``-th entries of all codebooks.
        deviations: The unit of distance in each dimension.
    """

    centroids: Tensor
    deviations: Tensor
    members: Tensor  # (dimension, codebooks): one where the value is in that subvector

    def __init__(self, widths: list[int], centroids: Tensor, deviations: Tensor) -> None:
        super().__init__()
        self.widths = widths
        self.register_buffer("centroids", centroids)
        self.register_buffer("deviations", deviations)
        members = torch.eye(len(widths))[rows_of(splits_of(widths))].to(centroids)
        self.register_buffer("members", members, persistent=False)

    @staticmethod
    @torch.no_grad()
    def fit(frames: Tensor, widths: list[int], entries: int, seed: int) -> "Codebooks":
        """k-means on all subvectors at once, from frames drawn at random."""
        require(len(frames) >= entries, f"{len(frames)} frames are too few for {entries} entries.")
        random, deviations = np.random.default_rng(seed), frames.std(0).clamp(min=1e-6)
        owners = torch.from_numpy(rows_of(splits_of(widths))).to(frames.device)
        centroids = frames[random.choice(len(frames), entries, replace=False)]
        for _ in range(_LLOYD_ROUNDS):
            codes = Codebooks(widths, centroids, deviations)(frames)[:, owners]
            sums = torch.zeros_like(centroids).scatter_add(0, codes, frames)
            counts = torch.zeros_like(centroids).scatter_add(0, codes, torch.ones_like(frames))
            spares = frames[random.choice(len(frames), entries, replace=False)]
            centroids = torch.where(counts > 0, sums / counts, spares)
        return Codebooks(widths, centroids, deviations)

    @torch.no_grad()
    def forward(self, frames: Tensor) -> Tensor:
        """Eq. 1, the nearest entry of each codebook: (frames, codebooks)."""
        weights = self.centroids / self.deviations.square()
        table = (self.members[:, :, None] * weights.T[:, None]).flatten(1)
        halves = ((weights * self.centroids) @ self.members).T.flatten() / 2
        shape = (-1, len(self.widths), len(self.centroids))
        on_cpu = frames.device.type == "cpu"
        blocks = frames.to(table).split(_CPU_BLOCK if on_cpu else _GPU_BLOCK)
        scores = (torch.addmm(-halves, block, table).view(shape) for block in blocks)
        if on_cpu:  # where numpy's argmax is many times faster
            return torch.from_numpy(np.concatenate([each.numpy().argmax(2) for each in scores]))
        return torch.cat([each.argmax(2) for each in scores])


def even_widths(dimension: int, codebooks: int, blocks: int = 1) -> list[int]:
    """Subvectors of nearly equal size, the narrower first, alike in each of ``blocks``.

    Three blocks of 13 in 21 codebooks are those of the paper: energy alone, and then pairs.
    """
    require(codebooks <= dimension, f"{codebooks} codebooks are too many for {dimension} values.")
    if dimension % blocks or codebooks % blocks:
        blocks = 1
    width, wider = divmod(dimension // blocks, codebooks // blocks)
    return ([width] * (codebooks // blocks - wider) + [width + 1] * wider) * blocks


# --- The CPU path of discrete mixtures, without gradients.
#
# A table has a row for each entry of each codebook and a column for each component. A frame's
# codes are its rows.


@hot_kernel
def score_states(
    table: np.ndarray,
    log_weights: np.ndarray,
    splits: np.ndarray,
    states: np.ndarray,
    codes: np.ndarray,
    scores: np.ndarray,
    packed: np.ndarray,
    lanes: np.ndarray,
) -> None:
    """Fill the columns ``states`` of ``scores``, for all frames. At most LANES states at once.

    A lane is a state. Their components are first copied to ``packed``, (size, rows + 1, LANES),
    which then stays in the cache while the frames pass.
    """
    rows = len(table)
    packed[:] = 0
    packed[:, rows] = -1e30
    for lane, state in enumerate(states):
        for place in range(splits[state + 1] - splits[state]):
            packed[place, rows, lane] = log_weights[splits[state] + place]
    for row in range(rows):
        for lane, state in enumerate(states):
            for place in range(splits[state + 1] - splits[state]):
                packed[place, row, lane] = table[row, splits[state] + place]
    for frame in range(len(codes)):
        best, total = simd.splat(np.float32(-1e30)), simd.splat(0)
        for place in range(len(packed)):
            first = place * (rows + 1)
            joint = simd.load(packed, (first + rows) * LANES)
            for book in range(codes.shape[1]):
                joint = joint + simd.load(packed, (first + codes[frame, book]) * LANES)
            top = simd.maximum(best, joint)
            best, total = top, total * simd.exp(best - top) + simd.exp(joint - top)
        simd.store(lanes, 0, best + simd.log(total))
        for lane, state in enumerate(states):
            scores[frame, state] = lanes[lane]


@hot_kernel
def score_and_count(
    table: np.ndarray,
    log_weights: np.ndarray,
    splits: np.ndarray,
    codes: np.ndarray,
    occupancy: tuple[np.ndarray, np.ndarray, np.ndarray],
    order: np.ndarray,
    scores: np.ndarray,
    counts: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Score each (frame, state, weight), and share its weight out in ``counts`` unless empty.

    An ``order`` that keeps a state's entries together keeps its columns in the cache.
    """
    for entry in order:
        own, state = codes[occupancy[0][entry]], occupancy[1][entry]
        first, size = splits[state], splits[state + 1] - splits[state]
        for place in range(size):
            scratch[place] = log_weights[first + place]
        for row in own:
            for place in range(size):
                scratch[place] += table[row, first + place]
        best, total = scratch[0], np.float32(0)
        for place in range(1, size):
            best = max(best, scratch[place])
        for place in range(size):
            scratch[place] = np.exp(scratch[place] - best)
            total += scratch[place]
        scores[entry], share = best + np.log(total), occupancy[2][entry] / total
        for row in own[: len(counts)]:
            for place in range(size):
                counts[row, first + place] += share * scratch[place]


# --- Mixtures of discrete distributions over the codes of subvectors.
#
# The equations are those of Kosaka, Goto, Ito and Kato, "Lecture speech recognition by combining
# word graphs of various acoustic models".

_BLOCK_ELEMENTS = 2**26  # frames times components scored at once by the tensor path
_WEIGHT_FLOOR = 1e-5
_TINY = 1e-10


@dataclass
class DiscreteStatistics:
    counts: Tensor  # (codebooks, entries, components): Eq. 4
    log_likelihood: Tensor  # scalar

    def __add__(self, other: "DiscreteStatistics") -> "DiscreteStatistics":
        likelihood = self.log_likelihood + other.log_likelihood
        return DiscreteStatistics(self.counts + other.counts, likelihood)

    @property
    def occupancy(self) -> Tensor:
        return self.counts[0].sum(0)


@storable
class DiscreteMixtures(Mixtures):
    """Eq. 2. ``logits`` is (codebooks, entries, components), and any value of it is a model."""

    def __init__(
        self, sizes: np.ndarray, codebooks: Codebooks, logits: Tensor, weight_logits: Tensor
    ) -> None:
        super().__init__(sizes, logits.device)
        self.codebooks = codebooks
        self.logits = nn.Parameter(logits.detach().float().contiguous().clone())
        self.weight_logits = nn.Parameter(weight_logits.detach().float().clone())

    @staticmethod
    @torch.no_grad()
    def from_gaussians(
        gaussians: GaussianMixtures,
        codebooks: Codebooks,
        floor: float,
        seen: tuple[Tensor, Tensor] | None = None,
    ) -> "DiscreteMixtures":
        """Each Gaussian's density at the centroids, normalised.

        Cells are small where frames are dense. ``seen`` allows for that: it is the occupancy of
        each Gaussian and some frames, and each entry is scaled to be as frequent as in those.
        """
        centroids, members = codebooks.centroids, codebooks.members.T[:, None]
        linear, square = gaussians.natural()[0].T.chunk(2)
        logits = (members * centroids) @ linear + (members * centroids.square()) @ square
        if seen is not None:
            occupancy, codes = seen[0].float(), codebooks(seen[1]).T
            wanted = torch.ones_like(logits[:, :, 0])
            wanted.scatter_add_(1, codes, torch.ones_like(codes).float())
            for _ in range(5):
                logits += (wanted / (logits.softmax(1) @ occupancy + _TINY)).log()[:, :, None]
        logits = _floored(logits.softmax(1), floor)
        return DiscreteMixtures(gaussians.sizes, codebooks, logits, gaussians.weight_logits)

    @property
    def dimension(self) -> int:
        return sum(self.codebooks.widths)

    def probabilities(self) -> Tensor:
        return self.logits.softmax(1)

    def _table(self) -> Tensor:
        def compute() -> Tensor:
            return self.logits.log_softmax(1).flatten(0, 1)

        return compute() if torch.is_grad_enabled() else once_a_pass(self, compute)

    def _rows(self, frames: Tensor) -> Tensor:
        """The rows of the table that each frame's codes name."""
        books, entries, _ = self.logits.shape
        return self.codebooks(frames) + entries * torch.arange(books, device=frames.device)

    def forward(self, frames: Tensor) -> Tensor:
        rows, table, log_weights = self._rows(frames), self._table(), self.log_weights()
        if on_kernels(frames) and not torch.is_grad_enabled():
            return self._score_on_kernels(rows.numpy(), table.numpy(), log_weights.numpy())
        joints = (
            nn.functional.embedding_bag(block, table, mode="sum") + log_weights
            for block in rows.split(max(1, _BLOCK_ELEMENTS // len(log_weights)))
        )
        return torch.cat([segment_logsumexp(j, self.owners, self.num_states) for j in joints])

    def _score_on_kernels(self, rows: np.ndarray, *model: np.ndarray) -> Tensor:
        scores = np.empty((len(rows), self.num_states), np.float32)
        order, lanes = np.argsort(self.sizes, kind="stable"), np.empty(LANES, np.float32)
        for states in np.split(order, range(LANES, len(order), LANES)):
            packed = np.empty((self.sizes[states[-1]], len(model[0]) + 1, LANES), np.float32)
            score_states(*model, self.splits, states, rows, scores, packed, lanes)
        return torch.from_numpy(scores)

    def score_pairs(self, frames: Tensor, rows: Tensor, states: Tensor) -> Tensor:
        if on_kernels(frames) and not torch.is_grad_enabled():
            occupancy = Occupancy(rows, states, torch.ones(len(rows)))
            return self._count_on_kernels(frames, occupancy, torch.empty(0, 0))
        entries, _, joint = self._joint(frames, rows, states)
        return segment_logsumexp(joint, entries, len(rows))

    def _joint(self, frames: Tensor, rows: Tensor, states: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For every component of every pair: the pair, its cells of the table, and its score."""
        entries, components = self.components_of(states)
        cells = self._rows(frames)[rows[entries]] * len(self.owners) + components[:, None]
        return entries, cells, self._table().take(cells).sum(1) + self.log_weights()[components]

    def _count_on_kernels(self, frames: Tensor, occupancy: Occupancy, counts: Tensor) -> Tensor:
        scores, arrays = np.empty(len(occupancy.frames), np.float32), occupancy.arrays()
        score_and_count(
            self._table().numpy(),
            self.log_weights().numpy(),
            self.splits,
            self._rows(frames).numpy(),
            arrays,
            np.argsort(arrays[1], kind="stable"),
            scores,
            counts.numpy(),
            np.empty(self.sizes.max(), np.float32),
        )
        return torch.from_numpy(scores)

    def new_statistics(self) -> DiscreteStatistics:
        counts = torch.zeros_like(self.logits)
        return DiscreteStatistics(counts, counts.new_zeros((), dtype=torch.float64))

    @torch.no_grad()
    def accumulate(
        self, statistics: DiscreteStatistics, frames: Tensor, occupancy: Occupancy
    ) -> None:
        if on_kernels(frames):
            scores = self._count_on_kernels(frames, occupancy, statistics.counts.flatten(0, 1))
        else:
            entries, cells, joint = self._joint(frames, occupancy.frames, occupancy.columns)
            scores = segment_logsumexp(joint, entries, len(occupancy.frames))
            shares = (occupancy.weights[entries] * (joint - scores[entries]).exp())[:, None]
            shares = shares.to(statistics.counts).expand(cells.shape)
            statistics.counts.view(-1).index_add_(0, cells.flatten(), shares.flatten())
        statistics.log_likelihood += (scores * occupancy.weights).sum(dtype=torch.float64)

    @torch.no_grad()
    def update(
        self,
        statistics: DiscreteStatistics,
        config: DiscreteConfig,
        prior: "DiscreteMixtures | None" = None,
    ) -> "DiscreteMixtures":
        """Eq. 3, or with a ``prior`` Eq. 5. A component with no frames stays as it is."""
        frames = 1e-3 if prior is None else config.prior_frames
        counts = statistics.counts + frames * (prior or self).probabilities()
        weights = statistics.occupancy + 1e-3 * self.log_weights().exp()
        return self._rebuilt(counts, weights, config)

    @torch.no_grad()
    def mmi_update(
        self, numerator: Tensor, denominator: Tensor, config: DiscreteConfig
    ) -> "DiscreteMixtures":
        """Eq. 7 from two sets of counts, with the gradient of Eq. 9 and the constant of Eq. 10.

        Each distribution has its own constant. One that either set has not seen stays as it is.
        """
        slopes = _shares(numerator, numerator.sum(1, keepdim=True))
        slopes -= _shares(denominator, denominator.sum(1, keepdim=True))
        own, rival = numerator[0].sum(0), denominator[0].sum(0)
        slopes *= torch.minimum(own, rival) >= 1
        slopes += (-slopes).amax(1, keepdim=True).clamp(min=0) + config.epsilon

        totals = [self.state_sums(each)[self.owners] for each in (own, rival)]
        tilts = (_shares(own, totals[0]) - _shares(rival, totals[1])) * (
            torch.minimum(*totals) >= 1
        )
        steepest = tilts.new_zeros(self.num_states).scatter_reduce(0, self.owners, -tilts, "amax")
        weights = self.log_weights().exp() * (tilts + steepest[self.owners] + config.epsilon)
        return self._rebuilt(self.probabilities() * slopes, weights, config)

    def _rebuilt(
        self, masses: Tensor, weights: Tensor, config: DiscreteConfig
    ) -> "DiscreteMixtures":
        logits = _floored(masses / masses.sum(1, keepdim=True), config.floor)
        weights = (weights / self.state_sums(weights)[self.owners]).clamp(min=_WEIGHT_FLOOR)
        return DiscreteMixtures(self.sizes, self.codebooks, logits, weights.log())


def _shares(counts: Tensor, totals: Tensor) -> Tensor:
    return counts / totals.clamp(min=_TINY)


def _floored(probabilities: Tensor, floor: float) -> Tensor:
    """Logarithms, in which a codeword that training never saw is still possible."""
    return probabilities.clamp(min=floor / probabilities.shape[1]).log().log_softmax(1)


# --- Training discrete mixtures, from the Gaussians of the same tree.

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
