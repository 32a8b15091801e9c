"""Mixtures of exponential families whose sufficient statistics are among ``[x, x ** 2]``.

Scoring and statistics need only the natural parameters, so all such families share them.
"""

from abc import abstractmethod
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.memory import budget, in_budget
from combo.common.parallel import once_a_pass
from combo.common.simd import LANES
from combo.emissions import kernels
from combo.emissions.base import MixtureStream, Occupancy
from combo.emissions.mixtures import Mixtures, segment_logsumexp
from combo.emissions.statistics import GaussianStatistics, frame_gradient, on_kernels, powers_of

_POSTERIOR_THRESHOLD = 1e-4  # components under it are left out of statistics
_BLOCK_ELEMENTS = 2**26  # frames times components scored at once by the tensor path
# The frames are an odd number of vectors, so that rows do not compete for the same cache lines.
_CACHED_FRAMES, _CACHED_COMPONENTS = 17 * LANES, 384


class NaturalMixtures(Mixtures):
    @abstractmethod
    def natural(self) -> tuple[Tensor, Tensor]:
        """Weights and constants: a weighted log-density is ``constant + weights @ [x, x ** 2]``."""

    def on_demand(self) -> list[MixtureStream] | None:
        if type(self).forward is not NaturalMixtures.forward:  # it scores in a way of its own
            return None
        states = torch.arange(self.num_states, device=self.owners.device)
        natural = once_a_pass(self, self.natural, "natural")
        return [MixtureStream(*natural, self.sizes, states, torch.ones_like(states).float())]

    def packed(self) -> kernels.PackedGaussians:
        """The current parameters for the CPU kernels."""
        return once_a_pass(self, self._pack)

    @torch.no_grad()
    def _pack(self) -> kernels.PackedGaussians:
        weights, constants = self.natural()
        if weights.shape[1] % LANES:
            weights = nn.functional.pad(weights, (0, -weights.shape[1] % LANES))
        return kernels.PackedGaussians(weights.numpy(), constants.numpy(), self.splits)

    def forward(self, frames: Tensor) -> Tensor:
        if on_kernels(frames) and not torch.is_grad_enabled():
            return self._score_on_kernels(frames)
        weights, constants = self.natural()
        with budget(frames.device) as room:
            size = max(1, min(_BLOCK_ELEMENTS, room // 16) // len(weights))
            joints = (torch.addmm(constants, b, weights.T) for b in powers_of(frames).split(size))
            return torch.cat([segment_logsumexp(j, self.owners, self.num_states) for j in joints])

    def _score_on_kernels(self, frames: Tensor) -> Tensor:
        """Matrix products that fit the cache, each summed while it is still there."""
        (weights, constants, splits), runs = self.packed(), self._runs
        table = torch.from_numpy(weights)[:, : 2 * frames.shape[1]]
        scores, room = np.empty((len(frames), self.num_states), np.float32), frames.new_empty(0)
        for start in range(0, len(frames), _CACHED_FRAMES):
            block = powers_of(frames[start : start + _CACHED_FRAMES])
            block = nn.functional.pad(block, (0, 0, 0, -len(block) % LANES)).T.contiguous()
            out = scores[start : start + _CACHED_FRAMES]
            room = room.resize_(_CACHED_COMPONENTS + self.sizes.max(), block.shape[1])
            for first, end in runs:
                own, bounds = slice(splits[first], splits[end]), splits[first : end + 1]
                products = room[: bounds[-1] - bounds[0]]
                torch.mm(table[own], block, out=products)
                kernels.sum_components(
                    products.numpy(), constants[own], bounds - own.start, first, out
                )
        return torch.from_numpy(scores)

    @cached_property
    def _runs(self) -> list[tuple[int, int]]:
        """The first and the end of each run of states that is scored at once."""
        firsts = np.flatnonzero(np.diff(self.splits[:-1] // _CACHED_COMPONENTS, prepend=-1))
        return list(pairwise([*firsts.tolist(), self.num_states]))

    def score_pairs(self, frames: Tensor, rows: Tensor, states: Tensor) -> Tensor:
        if frames.dtype == torch.float32 and not torch.is_grad_enabled():
            return self._pair_scores(frames, rows, states)
        if frames.dtype == torch.float32:
            return _PairScores.apply(frames, *self.natural(), self, rows, states)
        entries, _, joint = self._joint(frames, rows, states)
        return segment_logsumexp(joint, entries, len(rows))

    def _pair_scores(self, frames: Tensor, rows: Tensor, states: Tensor) -> Tensor:
        return self.posteriors(frames, Occupancy(rows, states, frames.new_ones(len(rows))), 1.0)[1]

    def _joint(self, frames: Tensor, rows: Tensor, states: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For every component of every pair: the pair, the component, and its weighted density."""
        entries, components = self.components_of(states)
        weights, constants = self.natural()
        products = weights[components] * powers_of(frames[rows])[entries]
        return entries, components, constants[components] + products.sum(1)

    @torch.no_grad()
    def posteriors(
        self, frames: Tensor, occupancy: Occupancy, threshold: float = _POSTERIOR_THRESHOLD
    ) -> tuple[Occupancy, Tensor]:
        """Share the weights of states among their components.

        Also returns the log-likelihood of each entry of ``occupancy``.
        """
        share = self._posteriors_on_kernels if on_kernels(frames) else self._posteriors_on_tensors
        parts = in_budget(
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
        room = self.sizes[occupancy.columns.numpy()].sum()
        shared = (np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room, np.float32))
        scores = np.empty(len(occupancy.frames), np.float32)
        count = kernels.share_among_components(
            model,
            frames.detach().contiguous().numpy(),
            occupancy.arrays(),
            threshold,
            np.zeros(model.weights.shape[1], np.float32),
            np.empty(self.sizes.max() + LANES, np.float32),
            shared,
            scores,
        )
        kept = Occupancy(*(torch.from_numpy(part[:count]) for part in shared))
        return kept, torch.from_numpy(scores)

    def new_statistics(self) -> GaussianStatistics:
        return GaussianStatistics.zeros(len(self.owners), self.dimension, self.owners.device)

    @torch.no_grad()
    def accumulate(
        self, statistics: GaussianStatistics, frames: Tensor, occupancy: Occupancy
    ) -> None:
        components, scores = self.posteriors(frames, occupancy)
        statistics.add(frames, components)
        statistics.log_likelihood += (scores * occupancy.weights).sum(dtype=torch.float64)


class _PairScores(torch.autograd.Function):
    """Pairs that keep nothing for the gradient: that of the parameters is the statistics."""

    @staticmethod
    def forward(context: Any, frames: Tensor, weights: Tensor, _: Tensor, *rest: Any) -> Tensor:
        model, rows, states = context.rest = rest
        context.save_for_backward(frames, weights)
        return model._pair_scores(frames, rows, states)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (frames, weights), (model, rows, states) = context.saved_tensors, context.rest
        components, _ = model.posteriors(frames, Occupancy(rows, states, gradient), 1e-7)
        statistics = model.new_statistics()
        statistics.add(frames.detach(), components)
        moments = statistics.moments.float()
        of_frames = frame_gradient(frames, components, weights) if frames.requires_grad else None
        return of_frames, moments[:, :-1], moments[:, -1], None, None, None
