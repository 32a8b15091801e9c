"""Discrete-mixture HMMs: mixtures of discrete distributions over the codes of subvectors.

This is section 2 of the paper that ``word_graph.py`` cites. :class:`Codebooks` cuts a frame into
subvectors and quantises each with a small codebook of its own. In :class:`DiscreteMixtures`, a
component has a distribution over the entries of each codebook, and scores a frame by their product.

:func:`discretise` makes such a model from the Gaussians of the same tree. :func:`train_discrete`
then trains it by maximum likelihood or MAP, and :func:`train_discrete_mmi` by MMI.

On a CPU and without gradients, scoring and counting run in the kernels at the end of this module.
"""

import logging
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from combo.common import simd
from combo.common.errors import require
from combo.common.jit import hot_kernel
from combo.common.journal import add_curve_point
from combo.common.parallel import cached_for_pass, parallel_map, parallel_sum
from combo.common.ragged import rows_of, splits_of
from combo.common.simd import LANES
from combo.common.storable import storable
from combo.config.papers import DiscreteConfig
from combo.emissions.base import Occupancy, require_kind
from combo.emissions.gaussian import GaussianMixtures
from combo.emissions.mixtures import Mixtures, segment_logsumexp, suits_cpu_kernels
from combo.features.frames import Deltas
from combo.system.model import AcousticModel
from combo.training.ebw_fmpe import SupervisedData, frame_weights
from combo.training.mmi_mpe_losses import Criterion
from combo.training.trainer import Aligned, Trainer

log = logging.getLogger(__name__)

_SAMPLED_FRAMES = 100_000  # The codebooks are trained on about so many.
_LLOYD_ROUNDS = 15  # of k-means
_SCALING_ROUNDS = 5  # that make each entry as frequent in a new model as in the data
_WEIGHT_FLOOR = 1e-5
_STAYING_FRAMES = 1e-3  # So many frames of its own distribution keep an unseen component as it is.
_TINY = 1e-10

_CPU_BLOCK, _GPU_BLOCK = 128, 65536  # frames that are quantised at once
_BLOCK_ELEMENTS = 2**26  # frames times components that the tensor path scores at once


@storable
class Codebooks(nn.Module):
    """A subvector quantiser: each run of a frame's values is coded by a codebook of its own.

    Args:
        widths: The sizes of the subvectors, in order.
        centroids: (entries, dimension). Row ``k`` joins the ``k``-th entries of all codebooks.
        deviations: (dimension,), the unit of distance in each dimension.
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
        """Train codebooks of so many ``entries`` by k-means, on all subvectors at once.

        The centroids start at frames that are drawn at random, and so does any that ends up empty.
        """
        require(len(frames) >= entries, f"{len(frames)} frames are too few for {entries} entries.")
        random, deviations = np.random.default_rng(seed), frames.std(0).clamp(min=1e-6)
        subvectors = torch.from_numpy(rows_of(splits_of(widths))).to(frames.device)
        centroids = frames[random.choice(len(frames), entries, replace=False)]
        for _ in range(_LLOYD_ROUNDS):
            codes = Codebooks(widths, centroids, deviations)(frames)[:, subvectors]
            sums = torch.zeros_like(centroids).scatter_add(0, codes, frames)
            counts = torch.zeros_like(centroids).scatter_add(0, codes, torch.ones_like(frames))
            spares = frames[random.choice(len(frames), entries, replace=False)]
            centroids = torch.where(counts > 0, sums / counts, spares)
        return Codebooks(widths, centroids, deviations)

    @torch.no_grad()
    def forward(self, frames: Tensor) -> Tensor:
        """Return the nearest entry of each codebook (Eq. 1): (frames, codebooks)."""
        # The nearest centroid c has the highest x . c - c . c / 2, in units of the deviations. One
        # product of matrices gives that for every entry of every codebook.
        weights = self.centroids / self.deviations.square()
        table = (self.members[:, :, None] * weights.T[:, None]).flatten(1)
        halves = ((weights * self.centroids) @ self.members).T.flatten() / 2
        shape = (-1, len(self.widths), len(self.centroids))
        on_cpu = frames.device.type == "cpu"
        blocks = frames.to(table).split(_CPU_BLOCK if on_cpu else _GPU_BLOCK)
        scores = (torch.addmm(-halves, block, table).view(shape) for block in blocks)
        if on_cpu:  # There NumPy's argmax is many times faster.
            return torch.from_numpy(np.concatenate([block.numpy().argmax(2) for block in scores]))
        return torch.cat([block.argmax(2) for block in scores])


def even_widths(dimension: int, codebooks: int, blocks: int = 1) -> list[int]:
    """Return the sizes of nearly equal subvectors, the narrower first.

    If the frame is made of equal ``blocks``, such as cepstra and their deltas, all are cut alike.
    Three blocks of 13 in 21 codebooks give the paper's Table 2: log power alone, and then pairs.

    >>> even_widths(10, 6, blocks=2)
    [1, 2, 2, 1, 2, 2]
    """
    require(codebooks <= dimension, f"{codebooks} codebooks are too many for {dimension} values.")
    if dimension % blocks or codebooks % blocks:
        blocks = 1
    width, wider = divmod(dimension // blocks, codebooks // blocks)
    return ([width] * (codebooks // blocks - wider) + [width + 1] * wider) * blocks


@dataclass
class DiscreteStatistics:
    """The EM counts of :class:`DiscreteMixtures`, which add."""

    counts: Tensor  # (codebooks, entries, components), the gammas of Eq. 4
    log_likelihood: Tensor  # scalar

    def __add__(self, other: "DiscreteStatistics") -> "DiscreteStatistics":
        likelihood = self.log_likelihood + other.log_likelihood
        return DiscreteStatistics(self.counts + other.counts, likelihood)

    @property
    def occupancy(self) -> Tensor:
        """Return the frames of each component (Eq. 6), which any one codebook counts."""
        return self.counts[0].sum(0)


@storable
class DiscreteMixtures(Mixtures):
    """The output distributions of a discrete-mixture HMM (Eq. 2).

    Both kinds of logit are normalised when they are used, so that any values of them are a model.

    Args:
        sizes: (tied states,), the number of components of each.
        codebooks: The quantiser.
        logits: (codebooks, entries, components), the log probabilities of the entries.
        weight_logits: (components,), the log mixture weights.
    """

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
        """Return a model whose probabilities are each Gaussian's densities at the centroids.

        Args:
            gaussians: The model to convert, whose mixture weights are kept.
            codebooks: A quantiser of the same frames.
            floor: The least probability of an entry, as a share of the uniform one.
            seen: The occupancy of each Gaussian, and a sample of frames. Cells are small where
                frames are dense, so with these each entry is scaled to be as frequent as there.
        """
        centroids, members = codebooks.centroids, codebooks.members.T[:, None]
        linear, square = gaussians.natural()[0].T.chunk(2)
        logits = (members * centroids) @ linear + (members * centroids.square()) @ square
        if seen is not None:
            occupancy, codes = seen[0].float(), codebooks(seen[1]).T
            observed = torch.ones_like(logits[:, :, 0])  # Each entry starts with a count of one.
            observed.scatter_add_(1, codes, torch.ones_like(codes).float())
            for _ in range(_SCALING_ROUNDS):
                expected = logits.softmax(1) @ occupancy + _TINY
                logits += (observed / expected).log()[:, :, None]
        logits = _floored_logs(logits.softmax(1), floor)
        return DiscreteMixtures(gaussians.sizes, codebooks, logits, gaussians.weight_logits)

    @property
    def dimension(self) -> int:
        return sum(self.codebooks.widths)

    def probabilities(self) -> Tensor:
        """Return the thetas of Eq. 2: (codebooks, entries, components)."""
        return self.logits.softmax(1)

    def forward(self, frames: Tensor) -> Tensor:
        """Return the log-likelihood of each frame in each state: (frames, tied states)."""
        rows, table, log_weights = self._rows(frames), self._table(), self.log_weights()
        if suits_cpu_kernels(frames) and not torch.is_grad_enabled():
            return self._score_on_kernels(rows.numpy(), table.numpy(), log_weights.numpy())
        joints = (
            nn.functional.embedding_bag(block, table, mode="sum") + log_weights
            for block in rows.split(max(1, _BLOCK_ELEMENTS // len(log_weights)))
        )
        return torch.cat(
            [segment_logsumexp(joint, self.component_states, self.num_states) for joint in joints]
        )

    def score_pairs(self, frames: Tensor, rows: Tensor, states: Tensor) -> Tensor:
        """Return the log-likelihood of ``frames[rows[i]]`` in ``states[i]``, for each ``i``."""
        if suits_cpu_kernels(frames) and not torch.is_grad_enabled():
            occupancy = Occupancy(rows, states, torch.ones(len(rows)))
            return self._count_on_kernels(frames, occupancy, torch.empty(0, 0))
        pairs, _, joint = self._joint(frames, rows, states)
        return segment_logsumexp(joint, pairs, len(rows))

    def new_statistics(self) -> DiscreteStatistics:
        counts = torch.zeros_like(self.logits)
        return DiscreteStatistics(counts, counts.new_zeros((), dtype=torch.float64))

    @torch.no_grad()
    def accumulate(
        self, statistics: DiscreteStatistics, frames: Tensor, occupancy: Occupancy
    ) -> None:
        """Add the counts of Eq. 4, for frames that are weighted in states by ``occupancy``."""
        if suits_cpu_kernels(frames):
            scores = self._count_on_kernels(frames, occupancy, statistics.counts.flatten(0, 1))
        else:
            pairs, cells, joint = self._joint(frames, occupancy.frames, occupancy.columns)
            scores = segment_logsumexp(joint, pairs, len(occupancy.frames))
            shares = (occupancy.weights[pairs] * (joint - scores[pairs]).exp())[:, None]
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
        """Return the ML estimate (Eq. 3), or with a ``prior`` the MAP estimate (Eq. 5).

        A component with no frames keeps its distributions, or takes those of the prior.
        """
        prior_frames = _STAYING_FRAMES if prior is None else config.prior_frames
        counts = statistics.counts + prior_frames * (prior or self).probabilities()
        weights = statistics.occupancy + _STAYING_FRAMES * self.log_weights().exp()
        return self._from_masses(counts, weights, config)

    @torch.no_grad()
    def mmi_update(
        self, numerator: Tensor, denominator: Tensor, config: DiscreteConfig
    ) -> "DiscreteMixtures":
        """Return the MMI estimate of Eq. 7, with the gradient of Eq. 9 and the constant of Eq. 10.

        Each distribution has its own constant, and the mixture weights are updated in the same way.
        A distribution with less than a frame in either set of counts stays as it is.

        Args:
            numerator: (codebooks, entries, components), the counts in the reference's states.
            denominator: The same under the paper's general model, which is all the hypotheses.
            config: Has the epsilon of Eq. 10, and the floor.
        """
        occupancies = numerator[0].sum(0), denominator[0].sum(0)
        factors = _ratio(numerator, numerator.sum(1, keepdim=True))
        factors -= _ratio(denominator, denominator.sum(1, keepdim=True))
        factors *= torch.minimum(*occupancies) >= 1
        factors += (-factors).amax(1, keepdim=True).clamp(min=0) + config.epsilon

        totals = [self.state_sums(occupancy)[self.component_states] for occupancy in occupancies]
        slopes = _ratio(occupancies[0], totals[0]) - _ratio(occupancies[1], totals[1])
        slopes *= torch.minimum(*totals) >= 1
        steepest = slopes.new_zeros(self.num_states).scatter_reduce(
            0, self.component_states, -slopes, "amax"
        )
        weights = self.log_weights().exp() * (
            slopes + steepest[self.component_states] + config.epsilon
        )
        return self._from_masses(self.probabilities() * factors, weights, config)

    def _from_masses(
        self, masses: Tensor, weights: Tensor, config: DiscreteConfig
    ) -> "DiscreteMixtures":
        """Return the model of these masses of entries and of components, normalised and floored."""
        logits = _floored_logs(masses / masses.sum(1, keepdim=True), config.floor)
        weights = (weights / self.state_sums(weights)[self.component_states]).clamp(
            min=_WEIGHT_FLOOR
        )
        return DiscreteMixtures(self.sizes, self.codebooks, logits, weights.log())

    def _table(self) -> Tensor:
        """Return the log probabilities as a table: (codebooks * entries, components)."""

        def compute() -> Tensor:
            return self.logits.log_softmax(1).flatten(0, 1)

        return compute() if torch.is_grad_enabled() else cached_for_pass(self, compute)

    def _rows(self, frames: Tensor) -> Tensor:
        """Return the rows of the table that each frame's codes name: (frames, codebooks)."""
        books, entries, _ = self.logits.shape
        return self.codebooks(frames) + entries * torch.arange(books, device=frames.device)

    def _joint(self, frames: Tensor, rows: Tensor, states: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Score every component of every pair of a frame and a state.

        Returns:
            For each such component, its pair, its cells of the table, and its weighted score.
        """
        pairs, components = self.components_of(states)
        cells = self._rows(frames)[rows[pairs]] * len(self.component_states) + components[:, None]
        return pairs, cells, self._table().take(cells).sum(1) + self.log_weights()[components]

    def _score_on_kernels(
        self, rows: np.ndarray, table: np.ndarray, log_weights: np.ndarray
    ) -> Tensor:
        scores = np.empty((len(rows), self.num_states), np.float32)
        lanes = np.empty(LANES, np.float32)
        by_size = np.argsort(self.sizes, kind="stable")  # States of like size need little padding.
        for states in np.split(by_size, range(LANES, len(by_size), LANES)):
            packed = np.empty((self.sizes[states[-1]], len(table) + 1, LANES), np.float32)
            _score_states(table, log_weights, self.splits, states, rows, scores, packed, lanes)
        return torch.from_numpy(scores)

    def _count_on_kernels(self, frames: Tensor, occupancy: Occupancy, counts: Tensor) -> Tensor:
        """Return the score of each entry of ``occupancy``, and add to ``counts`` unless empty."""
        scores, arrays = np.empty(len(occupancy.frames), np.float32), occupancy.arrays()
        _score_and_count(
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


def _ratio(counts: Tensor, totals: Tensor) -> Tensor:
    return counts / totals.clamp(min=_TINY)


def _floored_logs(probabilities: Tensor, floor: float) -> Tensor:
    """Return log probabilities in which an entry that training never saw is still possible."""
    return probabilities.clamp(min=floor / probabilities.shape[1]).log().log_softmax(1)


def discretise(
    trainer: Trainer, model: AcousticModel, aligned: Aligned, config: DiscreteConfig
) -> AcousticModel:
    """Train codebooks on ``model``'s frames, and return it with its Gaussians made discrete.

    The result starts all three kinds of training, and is the prior of MAP, which the paper does not
    define. ``model`` stays as its source.
    """
    fit, last_layer = aligned.fit(model, trainer.data), model.front_end.layers[-1]
    blocks = last_layer.order + 1 if isinstance(last_layer, Deltas) else 1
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
    return model.with_emissions(emissions)


def train_discrete(
    trainer: Trainer, start: AcousticModel, aligned: Aligned, config: DiscreteConfig, by_map: bool
) -> AcousticModel:
    """Train by EM in the aligned states: by ML, or by MAP with ``start`` as the prior."""
    prior = require_kind(DiscreteMixtures, start.emissions) if by_map else None
    model = start
    for _ in range(config.iterations):
        statistics = aligned.fit(model, trainer.data).statistics()
        emissions = require_kind(DiscreteMixtures, model.emissions).update(
            statistics, config, prior
        )
        model = model.replace(emissions=emissions)
    return model


def train_discrete_mmi(
    trainer: Trainer,
    start: AcousticModel,
    supervised: SupervisedData,
    criterion: Criterion,
    config: DiscreteConfig,
) -> list[AcousticModel]:
    """Train by MMI (section 2.4), and return the model after each iteration.

    The gradient of ``criterion`` weighs each frame by its posterior in the reference less that in
    the general model. The general model's counts are therefore those of the reference, less the
    counts under these weights.
    """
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
        emissions = require_kind(DiscreteMixtures, models[-1].emissions)
        sums = parallel_sum(add, zeros, range(len(data)), "Statistics")
        loss = float(sums.loss / sums.reference.occupancy.sum())
        log.info("Iteration %d: loss %.5f a frame", iteration + 1, loss)
        add_curve_point("loss a frame", loss)
        general = (sums.reference.counts - sums.surplus.counts).clamp(min=0)
        updated = emissions.mmi_update(sums.reference.counts, general, config)
        models.append(start.replace(emissions=updated))
    return models[1:]


@dataclass
class _MmiSums:
    reference: DiscreteStatistics
    surplus: DiscreteStatistics  # of the reference over the general model
    loss: Tensor

    def __add__(self, other: "_MmiSums") -> "_MmiSums":
        return _MmiSums(
            self.reference + other.reference, self.surplus + other.surplus, self.loss + other.loss
        )


@hot_kernel
def _score_states(
    table: np.ndarray,
    log_weights: np.ndarray,
    splits: np.ndarray,
    states: np.ndarray,
    codes: np.ndarray,
    scores: np.ndarray,
    packed: np.ndarray,
    lanes: np.ndarray,
) -> None:
    """Fill the columns ``states`` of ``scores``, for all frames. There are at most LANES states.

    ``table`` has a row for each entry of each codebook and a column for each component, and a
    frame's ``codes`` are its rows.

    A lane is a state. Their components are first copied to ``packed``, (size, rows + 1, LANES),
    which then stays in the cache while the frames pass. Its last row holds the log weights.
    """
    rows = len(table)
    packed[:] = 0
    packed[:, rows] = -1e30
    for lane, state in enumerate(states):
        for component in range(splits[state + 1] - splits[state]):
            packed[component, rows, lane] = log_weights[splits[state] + component]
    for row in range(rows):
        for lane, state in enumerate(states):
            for component in range(splits[state + 1] - splits[state]):
                packed[component, row, lane] = table[row, splits[state] + component]
    for frame in range(len(codes)):
        best, total = simd.splat(np.float32(-1e30)), simd.splat(0)
        for component in range(len(packed)):
            first = component * (rows + 1)
            joint = simd.load(packed, (first + rows) * LANES)
            for book in range(codes.shape[1]):
                joint = joint + simd.load(packed, (first + codes[frame, book]) * LANES)
            top = simd.maximum(best, joint)
            best, total = top, total * simd.exp(best - top) + simd.exp(joint - top)
        simd.store(lanes, 0, best + simd.log(total))
        for lane, state in enumerate(states):
            scores[frame, state] = lanes[lane]


@hot_kernel
def _score_and_count(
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

    ``table`` and ``codes`` are as for :func:`_score_states`, and ``counts`` is shaped as ``table``.
    An ``order`` that keeps a state's entries together keeps its columns in the cache.
    """
    for entry in order:
        rows, state = codes[occupancy[0][entry]], occupancy[1][entry]
        first, size = splits[state], splits[state + 1] - splits[state]
        for component in range(size):
            scratch[component] = log_weights[first + component]
        for row in rows:
            for component in range(size):
                scratch[component] += table[row, first + component]
        best, total = scratch[0], np.float32(0)
        for component in range(1, size):
            best = max(best, scratch[component])
        for component in range(size):
            scratch[component] = np.exp(scratch[component] - best)
            total += scratch[component]
        scores[entry], share = best + np.log(total), occupancy[2][entry] / total
        for row in rows[: len(counts)]:
            for component in range(size):
                counts[row, first + component] += share * scratch[component]
