"""The native engine's forward-backward on lattices, as functions that autograd can go through.

The gradient of a lattice's log-sum is the posterior of each arc, which is all that MMI needs. MPE
weighs the posteriors by accuracies, and so needs their gradient too. That takes a second pass over
the lattice, of expected sums, as in Kaldi's ``LatticeForwardBackwardMpeVariants``.

On the host, numba kernels take one lattice at a time. On a GPU, tensor operations take a whole
batch, a level of states at a time.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from combo.common.jit import kernel
from combo.common.known_gradient import with_known_gradient
from combo.common.ragged import rows_of, splits_of
from combo.features.frames import Frames
from combo.graphs.fsa import FINAL, Fsa
from combo.search.batched_forward_backward import scatter_logsumexp
from combo.search.lattice import Trellis, expected_sums, forward_backward


def trellis_totals(trellises: Iterable[Trellis | None], scores: Frames) -> Tensor:
    """Return the log-sum over the paths of each utterance's trellis, or -inf where it has none.

    Args:
        trellises: One for each utterance. Their own acoustic scores are ignored.
        scores: The scaled log-likelihoods, (frames, tied states). The gradient by them is the
            occupancy of each tied state at each frame.
    """
    values, splits = scores.values.detach().cpu().numpy(), scores.splits
    totals, occupancy = np.full(len(scores.lengths), -np.inf), np.zeros_like(values)
    for utterance, trellis in enumerate(trellises):
        if trellis is None:
            continue
        rows = slice(splits[utterance], splits[utterance + 1])
        emits = trellis.labels != FINAL
        cells = trellis.frames[emits].astype(np.int64) * values.shape[1] + trellis.labels[emits]
        arc_scores = trellis.scores.astype(np.float64)
        arc_scores[emits] += values[rows].ravel()[cells]
        totals[utterance], posteriors = forward_backward(trellis, arc_scores)
        sums = np.bincount(cells, posteriors[emits], values[rows].size)
        occupancy[rows] = sums.reshape(values[rows].shape)
    gradient = torch.from_numpy(occupancy).to(scores.values)
    return with_known_gradient(scores.values.new_tensor(totals), scores.values, gradient, splits)


def forward_backward_on_host(lattices: Sequence[Fsa], scores: Tensor) -> tuple[Tensor, Tensor]:
    """Return each lattice's log-sum over paths, and each arc's posterior.

    ``scores`` has one value for each arc of each lattice. Both results are differentiable by it.
    """
    return _OnHost.apply(scores, lattices)


def forward_backward_by_levels(lattices: Sequence[Fsa], scores: Tensor) -> tuple[Tensor, Tensor]:
    """Do what :func:`forward_backward_on_host` does, with tensors on the device of ``scores``."""
    return _ByLevels.apply(scores, _Levels(lattices, scores.device))


class _OnHost(torch.autograd.Function):
    """The function from arc scores to totals and posteriors, in numba."""

    @staticmethod
    def forward(context: Any, scores: Tensor, lattices: Sequence[Fsa]) -> tuple[Tensor, Tensor]:
        parts = _by_lattice(scores, lattices)
        totals, posteriors = zip(*map(forward_backward, lattices, parts), strict=True)
        context.saved = (lattices, parts, posteriors)
        return scores.new_tensor(totals), scores.new_tensor(np.concatenate(posteriors))

    @staticmethod
    def backward(
        context: Any, totals_gradient: Tensor, posteriors_gradient: Tensor
    ) -> tuple[Tensor, None]:
        lattices, scores_by_lattice, posteriors_by_lattice = context.saved
        gradients = []
        for lattice, scores, posteriors, weight, values in zip(
            lattices,
            scores_by_lattice,
            posteriors_by_lattice,
            totals_gradient.tolist(),
            _by_lattice(posteriors_gradient, lattices),
            strict=True,
        ):
            if values.any():
                # An arc gains by how far the values along its paths exceed the mean of all paths.
                weight = weight + expected_sums(lattice, scores, values) - posteriors @ values
            gradients.append(posteriors * weight)
        return totals_gradient.new_tensor(np.concatenate(gradients)), None


def _by_lattice(values: Tensor, lattices: Sequence[Fsa]) -> list[np.ndarray]:
    """Return a value for each arc as one float64 array for each lattice."""
    ends = np.cumsum([len(lattice.arcs) for lattice in lattices])
    return np.split(values.detach().double().cpu().numpy(), ends[:-1])


class _Levels:
    """A batch of lattices and their reversals as one graph, whose states are numbered by level.

    A state's level is the most arcs that lead to it, so all its sources are in earlier levels, and
    a whole level can be computed at once. The backward pass is the forward pass of the reversed
    lattices, and shares its operations.

    Attributes:
        state_counts: The number of states in each level.
        arc_counts: The number of arcs into each level but the first.
        starts: The start states of the lattices and of their reversals.
        finals: The final state of each lattice.
        arc_lattices: For each arc of the lattices, the index of its lattice.
        before: For each arc of the lattices, the state here that holds its source's alpha.
        after: For each arc of the lattices, the state here that holds its target's beta.
        sources: The source of each arc here. These arcs are sorted by their targets' levels.
        targets: The target of each arc here.
        level_targets: The same, numbered within its level.
        order: The index of each arc here among those of the lattices and then their reversals.
    """

    def __init__(self, lattices: Sequence[Fsa], device: torch.device) -> None:
        splits = splits_of([lattice.num_states for lattice in lattices])
        arc_lattices = rows_of(splits_of([len(lattice.arcs) for lattice in lattices]))
        ends = (
            np.concatenate([lattice.arcs[:, :2] for lattice in lattices]).T + splits[arc_lattices]
        )
        # The reversals have states of their own, and their arcs come in the opposite order.
        sources, targets = np.concatenate([ends, splits[-1] + ends[::-1, ::-1]], axis=1)
        depths = _depths(sources, targets, 2 * splits[-1])
        self.state_counts = np.bincount(depths).tolist()
        self.arc_counts = np.bincount(depths[targets])[1:].tolist()

        def to_device(values: np.ndarray) -> Tensor:
            return torch.from_numpy(values).to(device).long()

        levels, self.arc_lattices = to_device(depths), to_device(arc_lattices)
        numbers = levels.sort(stable=True).indices.argsort()
        self.starts = numbers[to_device(np.concatenate([splits[:-1], splits[-1] + splits[1:] - 1]))]
        self.finals = numbers[to_device(splits[1:] - 1)]
        old_targets = to_device(targets)
        new_sources, new_targets = numbers[to_device(sources)], numbers[old_targets]
        num_arcs = len(arc_lattices)
        self.before, self.after = new_sources[:num_arcs], new_sources[num_arcs:].flip(0)
        arc_levels, self.order = levels[old_targets].sort(stable=True)
        self.sources, self.targets = new_sources[self.order], new_targets[self.order]
        self.level_targets = self.targets - to_device(splits_of(self.state_counts))[arc_levels]

    def both_ways(self, values: Tensor) -> Tensor:
        """Return a value for each arc here, given one for each arc of the lattices."""
        return torch.cat([values, values.flip(0)])[self.order]

    def _by_level(self, *columns: Tensor) -> Any:
        return zip(*(column.split(self.arc_counts) for column in columns), strict=True)

    def log_sums(self, scores: Tensor) -> Tensor:
        """Return, for each state, the log-sum of the paths that lead to it."""
        sums = scores.new_full((sum(self.state_counts),), -math.inf).index_fill_(0, self.starts, 0)
        arcs = self._by_level(self.sources, self.level_targets, scores)
        for level, (sources, targets, arc_scores) in zip(
            sums.split(self.state_counts)[1:], arcs, strict=True
        ):
            scatter_logsumexp(level, targets, sums.index_select(0, sources).add_(arc_scores))
        return sums

    def mean_sums(self, scores: Tensor, sums: Tensor, values: Tensor) -> Tensor:
        """Return, for each state, the expected sum of ``values`` along the paths that lead to it.

        ``sums`` is the result of :meth:`log_sums` for the same ``scores``.
        """
        shares = (sums[self.sources] + scores - sums[self.targets]).exp().nan_to_num()
        means = torch.zeros_like(sums)
        for sources, targets, share, arc_values in self._by_level(
            self.sources, self.targets, shares, values
        ):
            means.index_add_(
                0, targets, means.index_select(0, sources).add_(arc_values).mul_(share)
            )
        return means


@kernel
def _depths(sources: np.ndarray, targets: np.ndarray, num_states: int) -> np.ndarray:
    """Return the most arcs on any path into each state. The arcs must be in topological order."""
    depths = np.zeros(num_states, np.int32)
    for arc in range(len(sources)):
        depths[targets[arc]] = max(depths[targets[arc]], depths[sources[arc]] + 1)
    return depths


class _ByLevels(torch.autograd.Function):
    """The function from arc scores to totals and posteriors, in tensor operations."""

    @staticmethod
    def forward(context: Any, scores: Tensor, levels: _Levels) -> tuple[Tensor, Tensor]:
        both = levels.both_ways(scores.double())
        sums = levels.log_sums(both)
        totals = sums[levels.finals]
        through = sums[levels.before] + scores + sums[levels.after]
        posteriors = (through - totals[levels.arc_lattices]).exp().nan_to_num()
        context.saved = (levels, both, sums, posteriors)
        context.set_materialize_grads(False)
        return totals.to(scores), posteriors.to(scores, copy=True)

    @staticmethod
    def backward(
        context: Any, totals_gradient: Tensor | None, posteriors_gradient: Tensor | None
    ) -> tuple[Tensor, None]:
        levels, both, sums, posteriors = context.saved
        weights = torch.zeros_like(posteriors)
        if totals_gradient is not None:
            weights += totals_gradient[levels.arc_lattices]
        if posteriors_gradient is not None:
            # An arc gains by how far the values along its paths exceed the mean of all paths.
            means = levels.mean_sums(both, sums, levels.both_ways(posteriors_gradient.double()))
            weights += means[levels.before] + posteriors_gradient + means[levels.after]
            weights -= means[levels.finals][levels.arc_lattices]
        return posteriors * weights, None
