"""The log-sum over all paths of graphs, with the occupancy of each tied state as its gradient."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.device import budget, upload
from combo.common.known_gradient import with_known_gradient
from combo.common.operators import WIDEST, Operator
from combo.features.frames import Frames
from combo.graphs.fsa import Graph, check_labels
from combo.search.batched_graphs import (
    GraphBatch,
    SortedArcs,
    StateLabelled,
    groups_that_fit,
    search_kernels,
    state_labelled,
)

# --- How the scores of states advance through a chunk of frames, in both directions at once.
#
# A step is a few operations on the whole batch, and none of them waits for the device.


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


# --- The forward and backward passes over a batch of graphs.
#
# In the tensor code they run together, and cross in the middle. Each keeps its scores only until
# the
# other comes by. So a sweep holds one score for each state at each frame, and its operations are as
# few as those of one pass.


def memory(graph: StateLabelled, is_kept: bool, score_bytes: int = 4) -> tuple[int, int]:
    """Return the bytes that an utterance takes for each frame, and for the chunks in progress.

    ``is_kept`` is for :func:`forward_backward`, which keeps what a :class:`Sweep` only yields.
    """
    states = len(graph.labels)
    for_each_frame = score_bytes * ((5 if is_kept else 1) * states + 4 * len(graph.tied_states))
    return for_each_frame, score_bytes * (600 * states + 24 * len(graph.fsa.arcs))


class Crossing(NamedTuple):
    """Scores of states, (frames, utterances, states), less some amount for each of those rows."""

    frames: slice
    forward: Tensor  # of the paths from the start to each state
    through: Tensor  # of the whole paths through it


class Sweep:
    """Iterating gives every frame's :class:`Crossing` once, in no order, and then sets ``totals``.

    ``scores`` has the columns of the graphs. After an utterance's last frame its paths wait in the
    final state, which is the only one that a frame of padding allows.
    """

    totals: Tensor  # (utterances,) float64

    def __init__(self, scores: Frames, finals: Tensor, num_states: int, steps: Steps) -> None:
        self.finals, self.num_states, self.steps = finals.long()[:, None], num_states, steps
        values = scores.values
        length = int(scores.lengths.max()) + 1
        self.num_chunks = 2 * math.ceil(length / (2 * steps.chunk_frames))
        self.chunk_frames = math.ceil(length / self.num_chunks)
        times = np.arange(self.num_chunks * self.chunk_frames)[:, None]
        rows = np.where(times < scores.lengths, scores.splits[:-1] + times, len(values))
        self.rows = torch.from_numpy(rows).to(values.device)  # (frames, utterances), of the table

        # Sums stay small, and so precise, if each frame's best score is zero.
        peaks = values.amax(1, keepdim=True).nan_to_num(neginf=0.0)
        self.table = nn.functional.pad(values, (0, 1, 0, 1), value=-math.inf)
        self.table[:-1].sub_(peaks)
        self.table[-1, -1].fill_(0)
        self._taken_off = nn.functional.pad(peaks[:, 0].double(), (0, 1))[self.rows].sum(0)

    def __iter__(self) -> Iterator[Crossing]:
        finals = self.finals
        last = self.table.new_full((2, len(finals), self.num_states), -math.inf)
        last[0, :, 0].fill_(0)
        last[1].scatter_(1, finals, 0.0)
        both_ways = torch.stack([self.rows, self.rows.flip(0)], dim=1).chunk(self.num_chunks)
        waiting, peaks = [], []
        for index, rows in enumerate(both_ways):
            forward, backward, last = self.steps(last, self.table[rows])
            peaks.append(last.amax(2, keepdim=True).nan_to_num_(neginf=0.0))
            last.sub_(peaks[-1])
            if index < self.num_chunks // 2:
                waiting.append((forward, backward))
                continue
            early_forward, late_backward = waiting.pop()
            yield self._crossing(index, forward, late_backward)
            yield self._crossing(self.num_chunks - 1 - index, early_forward, backward)
        ends = last[0].gather(1, finals) + torch.stack(peaks).double().sum(0)[0]
        self.totals = ends[:, 0] + self._taken_off

    def _crossing(self, chunk: int, forward: Tensor, backward: Tensor) -> Crossing:
        frames = slice(chunk * self.chunk_frames, (chunk + 1) * self.chunk_frames)
        return Crossing(frames, forward, backward.flip(0).add_(forward))


def forward_backward(batch: GraphBatch, scores: Frames, summed: bool) -> tuple[Tensor, ...]:
    """Score the paths through each state at each frame: all together if ``summed``, or the best.

    ``scores`` has the columns of ``batch``.

    Returns:
        The scores of the paths from the start to each state, and of the whole paths through it.
        Both are (frames, states), less each frame's best. Then each utterance's total, in float64.
    """
    graphs = batch.on(scores.values.device)
    arcs = (list(graphs.entering()[0]), list(graphs.leaving()))
    frame_splits = upload(scores.splits, scores.values.device)
    return FORWARD_BACKWARD(
        scores.values, frame_splits, graphs.columns, graphs.finals, *arcs, summed
    )


def _forward_backward(
    table: Tensor,
    frame_splits: Tensor,
    columns: Tensor,
    finals: Tensor,
    entering: Sequence[Tensor],
    leaving: Sequence[Tensor],
    summed: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    steps = LogSteps(columns, SortedArcs(*leaving), add_up if summed else keep_best)
    sweep = Sweep(Frames(table, frame_splits.diff().cpu().numpy()), finals, columns.shape[1], steps)
    kept = [table.new_empty(len(table) + 1, columns.shape[1]) for _ in range(2)]
    for frames, *found in sweep:
        for into, scores in zip(kept, found, strict=True):
            into[sweep.rows[frames]] = scores - scores.amax(2, keepdim=True).nan_to_num(neginf=0.0)
    return kept[0][:-1], kept[1][:-1], sweep.totals  # the spare row took the padding


FORWARD_BACKWARD = Operator(
    "forward_backward(Tensor table, Tensor frame_splits, Tensor columns, Tensor finals, "
    "Tensor[] entering, Tensor[] leaving, bool summed) -> (Tensor, Tensor, Tensor)",
    _forward_backward,
    search_kernels,
    width=lambda table, frame_splits, columns, *_: columns.shape[1],
    tolerance=0.05,
)


# --- The log-sum over all paths of graphs, with the occupancy of each tied state as its gradient.

# Where the best state of a frame scores less, the two passes disagree so far on where the paths
# lie that float64 probabilities may have lost some.
_LEAST_SAFE = -500.0


def total_scores(graphs: Sequence[Graph], scores: Frames) -> Tensor:
    """Exact, since no path is pruned. An utterance with no path gives -inf, and no gradient."""
    check_labels(graphs, scores.values.shape[1])
    exact = torch.promote_types(scores.values.dtype, torch.float32)
    scores, device = scores.with_values(scores.values.to(exact)), scores.values.device
    totals = scores.values.new_full((len(graphs),), -math.inf)
    size = scores.values.element_size()
    is_shared = _is_denominator(graphs)
    costs = [memory(state_labelled(graph), not is_shared, size) for graph in graphs]
    frame_bytes, fixed_bytes = np.array(costs).T
    frame_bytes += 2 * size * scores.values.shape[1]  # for choosing a group's rows and columns
    with budget(device) as room:
        for group in groups_that_fit(scores.lengths, frame_bytes, fixed_bytes, room):
            batch, own = GraphBatch.of([graphs[index] for index in group]), scores.select(group)
            found = _group_totals(batch, own, is_shared)
            totals = totals.index_copy(0, torch.tensor(group, device=device), found)
    return totals


def _is_denominator(graphs: Sequence[Graph]) -> bool:
    """Whether all utterances have one graph, which is best summed by products with its matrix."""
    is_shared = all(graph is graphs[0] for graph in graphs)
    return is_shared and (len(graphs) > 1 or graphs[0].num_states > WIDEST)


def _group_totals(batch: GraphBatch, scores: Frames, is_denominator: bool) -> Tensor:
    """Sum one group's paths. Only the occupancy, the size of the scores, is kept for backward."""
    values = batch.pick(scores)
    sum_paths = _of_one_graph if is_denominator else _of_own_graphs
    totals, occupancy = sum_paths(batch, scores.with_values(values.detach()))
    return with_known_gradient(totals.to(values), values, occupancy, scores.splits)


def _of_own_graphs(batch: GraphBatch, scores: Frames) -> tuple[Tensor, Tensor]:
    through, totals = forward_backward(batch, scores, summed=True)[1:]
    posteriors = through.softmax(1).nan_to_num_()  # which are NaN where there is no path
    sums = posteriors.new_zeros(len(posteriors), scores.values.shape[1] + 1)
    columns = upload(batch.columns, sums.device).long().expand(len(totals), -1)
    return totals, sums.scatter_add_(1, scores.per_frame(columns), posteriors)[:, :-1]


def _of_one_graph(batch: GraphBatch, scores: Frames) -> tuple[Tensor, Tensor]:
    device = scores.values.device
    totals, occupancy, weakest = _swept(batch, scores, ProbabilitySteps(batch, device))
    if (weakest > _LEAST_SAFE) & totals.isfinite().all():
        return totals, occupancy
    graphs = batch.on(device)
    return _swept(batch, scores, LogSteps(graphs.columns, graphs.leaving(), add_up))[:2]


def _swept(batch: GraphBatch, scores: Frames, steps: Steps) -> tuple[Tensor, Tensor, Tensor]:
    """Return the totals, the occupancy, and the lowest score that is the best of a frame's."""
    columns = upload(batch.columns, scores.values.device).long()
    sweep = Sweep(scores, upload(batch.finals, columns.device), columns.shape[1], steps)
    occupancy, weakest = torch.zeros_like(sweep.table), []
    for frames, _, through in sweep:
        weakest.append(through.amax(2).min())
        posteriors = through.softmax(2).nan_to_num_()
        sums = posteriors.new_zeros(*posteriors.shape[:2], occupancy.shape[1])
        occupancy[sweep.rows[frames]] = sums.scatter_add_(2, columns.expand_as(through), posteriors)
    return sweep.totals, occupancy[:-1, :-1], torch.stack(weakest).min()
