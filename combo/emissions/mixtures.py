"""What all mixture models share: their layout, their scoring and their statistics.

:class:`Mixtures` lays out any number of components in each tied state, with their weights.
:class:`NaturalMixtures` adds scoring and accumulation for every exponential family whose sufficient
statistics are among ``[x, x ** 2]``, since those need only the natural parameters. Diagonal
Gaussians are the main case. :class:`GaussianStatistics` is Kaldi's ``AccumAmDiagGmm``.

Most operations are written twice: in tensor code, for GPUs and autograd, and on the numba kernels
of ``cpu_kernels``, for float32 on a CPU.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.device import memory_budget, run_within_budget
from combo.common.parallel import cached_for_pass
from combo.common.ragged import rows_of, splits_of
from combo.common.simd import LANES
from combo.emissions import cpu_kernels
from combo.emissions.base import Emissions, MixtureStream, Occupancy

_POSTERIOR_THRESHOLD = 1e-4  # components under it are left out of statistics
_BLOCK_ELEMENTS = 2**26  # frames times components scored at once by the tensor path
# A CPU scores about so many frames and components in one matrix product, which fits its cache. The
# frames are an odd number of vectors, so that rows do not compete for the same cache lines.
_CACHED_FRAMES, _CACHED_COMPONENTS = 17 * LANES, 384


class Mixtures(Emissions):
    """A mixture for each tied state. The components of all states lie end to end.

    Attributes:
        sizes: (tied states,), the number of components in each.
        splits: The row splits from a state to its components.
        component_states: (components,), the tied state of each.
        weight_logits: (components,), whose softmax within a state gives the mixture weights. A
            subclass provides them.
    """

    component_states: Tensor
    weight_logits: Tensor

    def __init__(self, sizes: np.ndarray, device: torch.device) -> None:
        super().__init__()
        self.sizes, self.splits = sizes, splits_of(sizes)
        component_states = torch.from_numpy(rows_of(self.splits)).to(device)
        self.register_buffer("component_states", component_states, persistent=False)

    @property
    def num_states(self) -> int:
        return len(self.sizes)

    @property
    def pair_bytes(self) -> int:
        return int(self.sizes.max()) * (24 * self.dimension + 64)

    def state_sums(self, values: Tensor) -> Tensor:
        """Add up the rows of ``values``, one for each component, to one row for each state."""
        return values.new_zeros(self.num_states, *values.shape[1:]).index_add(
            0, self.component_states, values
        )

    def log_weights(self) -> Tensor:
        """Return the log of each component's weight, normalised within its state."""
        totals = segment_logsumexp(self.weight_logits, self.component_states, self.num_states)
        return self.weight_logits - totals[self.component_states]

    def components_of(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """List every component of each of ``states``, which may repeat.

        Returns:
            For each one listed, the index of its state in ``states``, and the component.
        """
        firsts = torch.searchsorted(self.component_states, states.contiguous())
        sizes = torch.searchsorted(self.component_states, states.contiguous(), right=True) - firsts
        entries = torch.repeat_interleave(sizes)
        shifts = firsts - (sizes.cumsum(0) - sizes)
        return entries, torch.arange(len(entries), device=entries.device) + shifts[entries]


@dataclass
class GaussianStatistics:
    """The sufficient statistics of diagonal Gaussians, with a row for each. They add with ``+``.

    Attributes:
        moments: (rows, 2 * dimension + 1) float64, the weighted sums of ``[x, x ** 2, 1]``.
        log_likelihood: A scalar, the weighted sum of the frames' scores when they were accumulated.
    """

    moments: Tensor
    log_likelihood: Tensor

    @staticmethod
    def zeros(rows: int, dimension: int, device: torch.device) -> "GaussianStatistics":
        """Return the statistics of no frames."""
        moments = torch.zeros(rows, 2 * dimension + 1, dtype=torch.float64, device=device)
        return GaussianStatistics(moments, moments.new_zeros(()))

    def __add__(self, other: "GaussianStatistics") -> "GaussianStatistics":
        return GaussianStatistics(
            self.moments + other.moments, self.log_likelihood + other.log_likelihood
        )

    def add(self, frames: Tensor, occupancy: Occupancy) -> None:
        """Add weighted frames to the rows that the columns of ``occupancy`` name."""
        if suits_cpu_kernels(frames):
            scratch = np.ones(self.moments.shape[1])
            cpu_kernels.add_moments(
                self.moments.numpy(), frames.contiguous().numpy(), occupancy.arrays(), scratch
            )
        else:
            powers = nn.functional.pad(powers_of(frames.double()), (0, 1), value=1.0)
            with memory_budget(frames.device) as room:
                size = max(1, room // (16 * powers.shape[1]))
                pieces = [field.split(size) for field in occupancy]
                for rows, columns, weights in zip(*pieces, strict=True):
                    self.moments.index_add_(0, columns, powers[rows].mul_(weights[:, None]))

    @property
    def occupancy(self) -> Tensor:
        """Return the total weight of the frames in each row."""
        return self.moments[:, -1]

    def means_and_variances(self) -> tuple[Tensor, Tensor]:
        """Return each row's mean and variance, with no floor. An empty row gives zeros."""
        means, squares = (self.moments[:, :-1] / self.moments[:, -1:].clamp(min=1e-10)).chunk(2, 1)
        return means, squares - means.square()

    def pooled(self) -> "GaussianStatistics":
        """Return the statistics of all rows as one."""
        return GaussianStatistics(self.moments.sum(0, keepdim=True), self.log_likelihood)


class NaturalMixtures(Mixtures):
    """Mixtures whose log-densities are linear in ``[x, x ** 2]``.

    A subclass gives :meth:`natural` and ``update``, and gets scoring and statistics.
    """

    @abstractmethod
    def natural(self) -> tuple[Tensor, Tensor]:
        """Return the weights, (components, 2 * dimension), and the constants, (components,).

        A component's weighted log-density is ``constant + weights @ [x, x ** 2]``.
        """

    def on_demand(self) -> list[MixtureStream] | None:
        if type(self).forward is not NaturalMixtures.forward:  # it scores in a way of its own
            return None
        states = torch.arange(self.num_states, device=self.component_states.device)
        natural = cached_for_pass(self, self.natural, "natural")
        return [MixtureStream(*natural, self.sizes, states, torch.ones_like(states).float())]

    def packed(self) -> cpu_kernels.PackedGaussians:
        """Return the present parameters as the CPU kernels read them."""
        return cached_for_pass(self, self._pack)

    @torch.no_grad()
    def _pack(self) -> cpu_kernels.PackedGaussians:
        weights, constants = self.natural()
        if weights.shape[1] % LANES:
            weights = nn.functional.pad(weights, (0, -weights.shape[1] % LANES))
        return cpu_kernels.PackedGaussians(weights.numpy(), constants.numpy(), self.splits)

    def forward(self, frames: Tensor) -> Tensor:
        if suits_cpu_kernels(frames) and not torch.is_grad_enabled():
            return self._score_on_kernels(frames)
        weights, constants = self.natural()
        with memory_budget(frames.device) as room:
            size = max(1, min(_BLOCK_ELEMENTS, room // 16) // len(weights))
            scores = []
            for block in powers_of(frames).split(size):
                joint = torch.addmm(constants, block, weights.T)
                scores.append(segment_logsumexp(joint, self.component_states, self.num_states))
            return torch.cat(scores)

    def _score_on_kernels(self, frames: Tensor) -> Tensor:
        """Score by matrix products that fit the cache, and sum each while it is still there."""
        (weights, constants, splits), runs = self.packed(), self._runs
        table = torch.from_numpy(weights)[:, : 2 * frames.shape[1]]
        scores, buffer = np.empty((len(frames), self.num_states), np.float32), frames.new_empty(0)
        for start in range(0, len(frames), _CACHED_FRAMES):
            block = powers_of(frames[start : start + _CACHED_FRAMES])
            block = nn.functional.pad(block, (0, 0, 0, -len(block) % LANES)).T.contiguous()
            out = scores[start : start + _CACHED_FRAMES]
            buffer = buffer.resize_(_CACHED_COMPONENTS + self.sizes.max(), block.shape[1])
            for first, end in runs:
                components, bounds = slice(splits[first], splits[end]), splits[first : end + 1]
                products = buffer[: bounds[-1] - bounds[0]]
                torch.mm(table[components], block, out=products)
                cpu_kernels.sum_components(
                    products.numpy(), constants[components], bounds - components.start, first, out
                )
        return torch.from_numpy(scores)

    @cached_property
    def _runs(self) -> list[tuple[int, int]]:
        """Return the first and the end of each run of states that is scored in one product."""
        firsts = np.flatnonzero(np.diff(self.splits[:-1] // _CACHED_COMPONENTS, prepend=-1))
        return list(pairwise([*firsts.tolist(), self.num_states]))

    def score_pairs(self, frames: Tensor, rows: Tensor, states: Tensor) -> Tensor:
        if frames.dtype != torch.float32:
            entries, _, joint = self._joint(frames, rows, states)
            return segment_logsumexp(joint, entries, len(rows))
        if torch.is_grad_enabled():
            return _PairScores.apply(frames, *self.natural(), self, rows, states)
        return self._pair_scores(frames, rows, states)

    def _pair_scores(self, frames: Tensor, rows: Tensor, states: Tensor) -> Tensor:
        """Score pairs without gradients. No posterior is over 1, so none of them is kept."""
        return self.posteriors(frames, Occupancy(rows, states, frames.new_ones(len(rows))), 1.0)[1]

    def _joint(self, frames: Tensor, rows: Tensor, states: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """List every component of every pair: the pair, the component, and its joint score."""
        entries, components = self.components_of(states)
        weights, constants = self.natural()
        products = weights[components] * powers_of(frames[rows])[entries]
        return entries, components, constants[components] + products.sum(1)

    @torch.no_grad()
    def posteriors(
        self, frames: Tensor, occupancy: Occupancy, threshold: float = _POSTERIOR_THRESHOLD
    ) -> tuple[Occupancy, Tensor]:
        """Share the weights of states among their components, by the components' posteriors.

        Args:
            frames: (frames, dimension).
            occupancy: Weights whose columns are tied states.
            threshold: Components whose posteriors are not over it are left out.

        Returns:
            The weights with components as columns, and the log-likelihood of each entry of
            ``occupancy``.
        """
        share = (
            self._posteriors_on_kernels
            if suits_cpu_kernels(frames)
            else self._posteriors_on_tensors
        )
        parts = run_within_budget(
            lambda part: share(frames, occupancy.where(part), threshold),
            len(occupancy.frames),
            self.pair_bytes,
            frames.device,
        )
        if len(parts) == 1:
            return parts[0]
        shared, scores = zip(*parts, strict=True)
        return Occupancy(*map(torch.cat, zip(*shared, strict=True))), torch.cat(scores)

    def _posteriors_on_tensors(
        self, frames: Tensor, occupancy: Occupancy, threshold: float
    ) -> tuple[Occupancy, Tensor]:
        entries, components, joint = self._joint(frames, occupancy.frames, occupancy.columns)
        scores = segment_logsumexp(joint, entries, len(occupancy.frames))
        shares = (joint - scores[entries]).exp()
        shared = Occupancy(
            occupancy.frames[entries], components, occupancy.weights[entries] * shares
        )
        return shared.where(shares > threshold), scores

    def _posteriors_on_kernels(
        self, frames: Tensor, occupancy: Occupancy, threshold: float
    ) -> tuple[Occupancy, Tensor]:
        model = self.packed()
        capacity = self.sizes[occupancy.columns.numpy()].sum()
        shared = (
            np.empty(capacity, np.int64),
            np.empty(capacity, np.int64),
            np.empty(capacity, np.float32),
        )
        scores = np.empty(len(occupancy.frames), np.float32)
        count = cpu_kernels.share_among_components(
            model,
            frames.detach().contiguous().numpy(),
            occupancy.arrays(),
            threshold,
            np.zeros(model.weights.shape[1], np.float32),
            np.empty(self.sizes.max() + LANES, np.float32),
            shared,
            scores,
        )
        components = Occupancy(*(torch.from_numpy(part[:count]) for part in shared))
        return components, torch.from_numpy(scores)

    def new_statistics(self) -> GaussianStatistics:
        return GaussianStatistics.zeros(
            len(self.component_states), self.dimension, self.component_states.device
        )

    @torch.no_grad()
    def accumulate(
        self, statistics: GaussianStatistics, frames: Tensor, occupancy: Occupancy
    ) -> None:
        components, scores = self.posteriors(frames, occupancy)
        statistics.add(frames, components)
        statistics.log_likelihood += (scores * occupancy.weights).sum(dtype=torch.float64)


class _PairScores(torch.autograd.Function):
    """The scores of pairs, as a function of the frames and the natural parameters.

    It keeps nothing of each component for the backward pass, which finds their posteriors again.
    The gradient by the parameters is the statistics of the frames under the upstream weights.
    """

    @staticmethod
    def forward(
        context: Any,
        frames: Tensor,
        weights: Tensor,
        constants: Tensor,
        model: NaturalMixtures,
        rows: Tensor,
        states: Tensor,
    ) -> Tensor:
        # The model holds the same weights and constants. They are passed so as to get gradients.
        context.pairs = (model, rows, states)
        context.save_for_backward(frames, weights)
        return model._pair_scores(frames, rows, states)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (frames, weights), (model, rows, states) = context.saved_tensors, context.pairs
        components, _ = model.posteriors(frames, Occupancy(rows, states, gradient), 1e-7)
        statistics = model.new_statistics()
        statistics.add(frames.detach(), components)
        moments = statistics.moments.float()
        by_frames = frame_gradient(frames, components, weights) if frames.requires_grad else None
        return by_frames, moments[:, :-1], moments[:, -1], None, None, None


def powers_of(frames: Tensor) -> Tensor:
    """Return ``[x, x ** 2]`` for each frame ``x``, joined along the last axis."""
    return torch.cat([frames, frames.square()], dim=-1)


def suits_cpu_kernels(frames: Tensor) -> bool:
    """Return whether the numba kernels can take ``frames``: they need float32 on a CPU."""
    return frames.device.type == "cpu" and frames.dtype == torch.float32


def segment_logsumexp(values: Tensor, segments: Tensor, count: int) -> Tensor:
    """Return the log-sum-exp of the last axis within each of ``count`` groups.

    ``segments`` has the group of each position on that axis.

    >>> values = torch.tensor([1.0, 3.0, 2.0]).log()
    >>> segment_logsumexp(values, torch.tensor([0, 0, 1]), 2).exp().round().tolist()
    [4.0, 2.0]
    """
    shape = (*values.shape[:-1], count)
    best = values.new_full(shape, -math.inf)
    best = best.scatter_reduce(-1, segments.expand_as(values), values.detach(), "amax")
    shifted = (values - best.index_select(-1, segments)).exp()
    return values.new_zeros(shape).index_add(-1, segments, shifted).log() + best


def frame_gradient(frames: Tensor, occupancy: Occupancy, table: Tensor) -> Tensor:
    """Return the gradient, by the frames, of a weighted sum of ``table[c] @ [x, x ** 2]``.

    The sum is over the entries of ``occupancy``, each with a frame ``x`` and a column ``c``. If
    ``table`` has the natural parameters, this is the gradient of the log-likelihood.
    """
    used, mixed = occupancy.mix(table)
    linear, square = mixed.chunk(2, dim=1)
    return torch.zeros_like(frames).index_copy(0, used, linear + 2 * square * frames[used])
