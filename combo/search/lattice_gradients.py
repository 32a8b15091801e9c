"""The native engine's forward-backward, as functions that autograd can go through."""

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
from combo.search.batched_forward_backward import add_up
from combo.search.lattice import Trellis, expected_sums, forward_backward

# --- The native engine's forward-backward, as functions that autograd can go through.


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


def _by_lattice(values: Tensor, lattices: Sequence[Fsa]) -> list[np.ndarray]:
    ends = np.cumsum([len(lattice.arcs) for lattice in lattices])
    return np.split(values.detach().double().cpu().numpy(), ends[:-1])


class ForwardBackward(torch.autograd.Function):
    """From arc scores to each lattice's log-sum, and each arc's posterior."""

    @staticmethod
    def forward(context: Any, scores: Tensor, lattices: Sequence[Fsa]) -> tuple[Tensor, Tensor]:
        parts = _by_lattice(scores, lattices)
        totals, posteriors = zip(*map(forward_backward, lattices, parts), strict=True)
        context.saved = (lattices, parts, posteriors)
        return scores.new_tensor(totals), scores.new_tensor(np.concatenate(posteriors))

    @staticmethod
    def backward(context: Any, of_totals: Tensor, of_posteriors: Tensor) -> tuple[Tensor, None]:
        upstream = (of_totals.tolist(), _by_lattice(of_posteriors, context.saved[0]))
        gradients = []
        for lattice, scores, posteriors, weight, values in zip(
            *context.saved, *upstream, strict=True
        ):
            if values.any():  # an arc's paths gain what they sum to beyond the mean of all paths
                weight = weight + expected_sums(lattice, scores, values) - posteriors @ values
            gradients.append(posteriors * weight)
        return of_totals.new_tensor(np.concatenate(gradients)), None


# --- Forward-backward on a batch of lattices, a level of states at a time.
#
# A state's level is the most arcs that lead to it, so all its sources are in earlier levels. The
# backward pass is the forward pass of the reversed lattices, and shares its operations.


def forward_backward_by_levels(lattices: Sequence[Fsa], scores: Tensor) -> tuple[Tensor, Tensor]:
    """Each lattice's log-sum over paths, and each arc's posterior. Both are differentiable."""
    return _ForwardBackward.apply(scores, _Levels(lattices, scores.device))


@kernel
def _depths(sources: np.ndarray, targets: np.ndarray, size: int) -> np.ndarray:
    depths = np.zeros(size, np.int32)
    for arc in range(len(sources)):
        depths[targets[arc]] = max(depths[targets[arc]], depths[sources[arc]] + 1)
    return depths


class _Levels:
    """The lattices and their reversals as one graph, whose states are numbered by level."""

    def __init__(self, lattices: Sequence[Fsa], device: torch.device) -> None:
        splits = splits_of([lattice.num_states for lattice in lattices])
        owners = rows_of(splits_of([len(lattice.arcs) for lattice in lattices]))
        ends = np.concatenate([lattice.arcs[:, :2] for lattice in lattices]).T + splits[owners]
        sources, targets = np.concatenate([ends, splits[-1] + ends[::-1, ::-1]], axis=1)
        depths = _depths(sources, targets, 2 * splits[-1])
        self.state_counts = np.bincount(depths).tolist()
        self.arc_counts = np.bincount(depths[targets])[1:].tolist()

        def sent(values: np.ndarray) -> Tensor:
            return torch.from_numpy(values).to(device).long()

        levels, self.owners = sent(depths), sent(owners)
        numbers = levels.sort(stable=True).indices.argsort()
        self.starts = numbers[sent(np.concatenate([splits[:-1], splits[-1] + splits[1:] - 1]))]
        self.finals = numbers[sent(splits[1:] - 1)]
        old_targets = sent(targets)
        sources_now, targets_now = numbers[sent(sources)], numbers[old_targets]
        # Where each arc of the lattices reads what comes before it, and what comes after.
        self.before, self.after = sources_now[: len(owners)], sources_now[len(owners) :].flip(0)
        arc_levels, self.order = levels[old_targets].sort(stable=True)
        self.sources, self.targets = sources_now[self.order], targets_now[self.order]
        self.places = self.targets - sent(splits_of(self.state_counts))[arc_levels]

    def both_ways(self, values: Tensor) -> Tensor:
        """From a value for each arc of the lattices, one for each arc here."""
        return torch.cat([values, values.flip(0)])[self.order]

    def _by_level(self, *columns: Tensor) -> Any:
        return zip(*(column.split(self.arc_counts) for column in columns), strict=True)

    def log_sums(self, scores: Tensor) -> Tensor:
        """For each state, the log-sum of the paths that lead to it."""
        sums = scores.new_full((sum(self.state_counts),), -math.inf).index_fill_(0, self.starts, 0)
        arcs = self._by_level(self.sources, self.places, scores)
        for level, (sources, places, own) in zip(
            sums.split(self.state_counts)[1:], arcs, strict=True
        ):
            add_up(level, places, sums.index_select(0, sources).add_(own))
        return sums

    def mean_sums(self, scores: Tensor, sums: Tensor, values: Tensor) -> Tensor:
        """For each state, the mean sum of ``values`` along the paths that lead to it."""
        shares = (sums[self.sources] + scores - sums[self.targets]).exp().nan_to_num()
        means = torch.zeros_like(sums)
        for sources, targets, share, own in self._by_level(
            self.sources, self.targets, shares, values
        ):
            means.index_add_(0, targets, means.index_select(0, sources).add_(own).mul_(share))
        return means


class _ForwardBackward(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, scores: Tensor, levels: _Levels) -> tuple[Tensor, Tensor]:
        both = levels.both_ways(scores.double())
        sums = levels.log_sums(both)
        totals = sums[levels.finals]
        through = sums[levels.before] + scores + sums[levels.after]
        posteriors = (through - totals[levels.owners]).exp().nan_to_num()
        context.saved = (levels, both, sums, posteriors)
        context.set_materialize_grads(False)
        return totals.to(scores), posteriors.to(scores, copy=True)

    @staticmethod
    def backward(
        context: Any, of_totals: Tensor | None, of_posteriors: Tensor | None
    ) -> tuple[Tensor, None]:
        levels, both, sums, posteriors = context.saved
        weights = torch.zeros_like(posteriors)
        if of_totals is not None:
            weights += of_totals[levels.owners]
        if of_posteriors is not None:
            # An arc's paths gain what they sum to beyond the mean of all paths.
            means = levels.mean_sums(both, sums, levels.both_ways(of_posteriors.double()))
            weights += means[levels.before] + of_posteriors + means[levels.after]
            weights -= means[levels.finals][levels.owners]
        return posteriors * weights, None
