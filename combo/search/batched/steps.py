"""How the scores of states advance through a chunk of frames, in both directions at once.

A step is a few operations on the whole batch, and none of them waits for the device.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor, nn

from combo.search.batched.graphs import GraphBatch, SortedArcs


class Chunk(NamedTuple):
    """Log scores of states. The frames of the backward direction run from last to first."""

    forward: Tensor  # (frames, utterances, states), with each frame's own emission
    backward: Tensor  # the same, without it
    last: Tensor  # (2, utterances, states), with it: where the next chunk starts


class Steps(Protocol):
    chunk_frames: int

    def __call__(self, last: Tensor, scores: Tensor) -> Chunk:
        """Go on from ``last`` through ``scores``, which is (frames, 2, utterances, columns)."""


def keep_best(into: Tensor, targets: Tensor, scores: Tensor) -> None:
    """Give each place of ``into``, which holds -inf, the best score of the arcs into it."""
    into.scatter_reduce_(0, targets, scores, "amax")


def add_up(into: Tensor, targets: Tensor, scores: Tensor) -> None:
    """The same with their log-sum. ``scores`` is used up."""
    keep_best(into, targets, scores)
    into.clamp_(min=torch.finfo(into.dtype).min)  # or -inf less -inf would be NaN
    shares = scores.sub_(into.index_select(0, targets)).exp_()
    into.add_(torch.zeros_like(into).index_add_(0, targets, shares).log_())


def _both_ways(columns: Tensor, leaving: SortedArcs) -> tuple[Tensor, Tensor, Tensor]:
    """Return the sources, targets and scores of the arcs, and of their reversals in new states."""
    sources, targets = leaving.states.long(), leaving.far_states(columns.shape[1])
    return (
        torch.cat([sources, targets + columns.numel()]),
        torch.cat([targets, sources + columns.numel()]),
        torch.cat([leaving.scores, leaving.scores]),
    )


class LogSteps:
    """For any graphs, in logs. ``combine`` is :func:`keep_best` or :func:`add_up`."""

    chunk_frames = 64

    def __init__(
        self,
        columns: Tensor,
        leaving: SortedArcs,
        combine: Callable[[Tensor, Tensor, Tensor], None],
    ) -> None:
        self.sources, self.targets, self.scores = _both_ways(columns, leaving)
        self.columns, self.combine = columns.long(), combine

    def __call__(self, last: Tensor, scores: Tensor) -> Chunk:
        leaving = scores.gather(3, self.columns.expand(*scores.shape[:3], -1))
        entering, before = torch.full_like(leaving, -math.inf), last.flatten()
        for entered, left in zip(entering.flatten(1), leaving.flatten(1), strict=True):
            arcs = before.index_select(0, self.sources).add_(self.scores)
            self.combine(entered, self.targets, arcs)
            before = left.add_(entered)
        return Chunk(leaving[:, 0].clone(), entering[:, 1].clone(), leaving[-1].clone())


class ProbabilitySteps:
    """Sums over one graph that all utterances share, such as a denominator.

    A step is one product with the sparse matrix of its arcs, so nothing has the size of arcs times
    utterances. Probabilities are float64, in which a state 700 below the leader's log is lost.
    """

    chunk_frames = 32

    def __init__(self, batch: GraphBatch, device: torch.device) -> None:
        graph = replace(batch, graphs=batch.graphs[:1]).on(device)
        sources, targets, scores = _both_ways(graph.columns, graph.leaving())
        targets, order = targets.sort(stable=True)
        self.sources, self.probabilities = sources[order], scores[order].double().exp()
        self.columns = graph.columns[0].long()
        states = torch.arange(2 * len(self.columns), device=device)
        self.firsts = torch.searchsorted(targets, states)

    def __call__(self, last: Tensor, scores: Tensor) -> Chunk:
        # Utterances lie along the last axis here, as the columns of a matrix.
        leaving = scores.transpose(2, 3).double().exp().index_select(2, self.columns).contiguous()
        entering, before = [], last.transpose(1, 2).double().exp().flatten(0, 1).contiguous()
        for left in leaving.flatten(1, 2):
            entered = nn.functional.embedding_bag(
                self.sources, before, self.firsts, mode="sum", per_sample_weights=self.probabilities
            )
            entering.append(entered)
            before = left.mul_(entered)
        parts = (leaving[:, 0], torch.stack(entering).view_as(leaving)[:, 1], leaving[-1])
        return Chunk(*(part.log().to(last).transpose(1, 2).contiguous() for part in parts))
