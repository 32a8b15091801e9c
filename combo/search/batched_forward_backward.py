"""The forward-backward algorithm on a batch of graphs, with no pruning.

:func:`total_scores` is what k2 does with ``intersect_dense`` and ``get_tot_scores``, and its
gradient is the occupancy of each tied state. :func:`forward_backward` gives the scores of the
states themselves, summed or of the best path. On a GPU it is a Triton kernel, and otherwise the
tensor code of this module.

In the tensor code, the backward pass is the forward pass of the reversed graph on the reversed
frames, and each operation advances both. The two cross in the middle, and each keeps its scores
only until the other comes by. So a :class:`_Sweep` holds one score for each state at each frame,
and takes as few operations as one pass would. It goes a chunk of frames at a time, in logs
(:class:`_LogSteps`) or in probabilities (:class:`_ProbabilitySteps`). A step is a few operations on
the whole batch, and none of them waits for the device.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.device import memory_budget, upload
from combo.common.known_gradient import with_known_gradient
from combo.common.operators import WIDEST_BLOCK, Operator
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

# If the best state of some frame scores less than this, the two passes disagree so far on where the
# paths lie that float64 probabilities may have lost some.
_LEAST_SAFE_SCORE = -500.0


def total_scores(graphs: Sequence[Graph], scores: Frames) -> Tensor:
    """Return the exact log-sum over the paths of each utterance, (utterances,).

    ``scores`` holds scaled log-likelihoods, (frames, tied states), and the gradient by them is the
    occupancy. An utterance with no path gives -inf, and no gradient.
    """
    check_labels(graphs, scores.values.shape[1])
    dtype = torch.promote_types(scores.values.dtype, torch.float32)
    scores, device = scores.with_values(scores.values.to(dtype)), scores.values.device
    totals = scores.values.new_full((len(graphs),), -math.inf)
    score_bytes = scores.values.element_size()
    is_denominator = _is_denominator(graphs)
    costs = [
        sweep_bytes(state_labelled(graph), not is_denominator, score_bytes) for graph in graphs
    ]
    frame_bytes, fixed_bytes = np.array(costs).T
    frame_bytes += (
        2 * score_bytes * scores.values.shape[1]
    )  # for choosing a group's rows and columns
    with memory_budget(device) as room:
        for group in groups_that_fit(scores.lengths, frame_bytes, fixed_bytes, room):
            batch = GraphBatch.of([graphs[index] for index in group])
            group_totals = _group_totals(batch, scores.select(group), is_denominator)
            totals = totals.index_copy(0, upload(np.array(group), device), group_totals)
    return totals


def forward_backward(batch: GraphBatch, scores: Frames, summed: bool) -> tuple[Tensor, ...]:
    """Score the paths through each state at each frame.

    Args:
        batch: The graphs.
        scores: Scaled log-likelihoods, with the columns of ``batch``.
        summed: Whether to add up all paths (the log semiring), or take the best (the tropical).

    Returns:
        Three tensors. The first has the scores of the paths from the start to each state (alpha),
        and the second those of the whole paths through it (alpha plus beta). Both are (frames,
        states), less each frame's best. The third is each utterance's total, in float64.
    """
    graphs = batch.on(scores.values.device)
    arcs = (list(graphs.entering()[0]), list(graphs.leaving()))
    frame_splits = upload(scores.splits, scores.values.device)
    return FORWARD_BACKWARD(
        scores.values, frame_splits, graphs.columns, graphs.finals, *arcs, summed
    )


def sweep_bytes(graph: StateLabelled, keeps_scores: bool, score_bytes: int = 4) -> tuple[int, int]:
    """Return the bytes that an utterance takes for each frame, and for the chunks in progress.

    ``keeps_scores`` is for :func:`forward_backward`, which keeps what a :class:`_Sweep` only
    yields. ``score_bytes`` is the size of one score.
    """
    states = len(graph.labels)
    copies = 5 if keeps_scores else 1
    frame_bytes = score_bytes * (copies * states + 4 * len(graph.tied_states))
    return frame_bytes, score_bytes * (600 * states + 24 * len(graph.fsa.arcs))


def scatter_logsumexp(out: Tensor, targets: Tensor, scores: Tensor) -> None:
    """Give each element of ``out`` the log-sum of the ``scores`` whose ``targets`` name it.

    ``out`` must hold -inf, and ``scores`` is overwritten.
    """
    _scatter_max(out, targets, scores)
    out.clamp_(min=torch.finfo(out.dtype).min)  # or -inf less -inf would be NaN
    shares = scores.sub_(out.index_select(0, targets)).exp_()
    out.add_(torch.zeros_like(out).index_add_(0, targets, shares).log_())


def _is_denominator(graphs: Sequence[Graph]) -> bool:
    """Return whether the utterances share a graph that is best summed as a sparse matrix.

    For one utterance alone, that is so only if the graph is too wide for a kernel.
    """
    is_shared = all(graph is graphs[0] for graph in graphs)
    return is_shared and (len(graphs) > 1 or graphs[0].num_states > WIDEST_BLOCK)


def _group_totals(batch: GraphBatch, scores: Frames, is_denominator: bool) -> Tensor:
    """Sum one group's paths. Only the occupancy, the size of the scores, is kept for backward."""
    values = batch.pick(scores)
    sum_paths = _sum_shared_graph if is_denominator else _sum_separate_graphs
    totals, occupancy = sum_paths(batch, scores.with_values(values.detach()))
    return with_known_gradient(totals.to(values), values, occupancy, scores.splits)


def _sum_separate_graphs(batch: GraphBatch, scores: Frames) -> tuple[Tensor, Tensor]:
    """Return the totals and the occupancy, (frames, columns), of a graph for each utterance."""
    through, totals = forward_backward(batch, scores, summed=True)[1:]
    posteriors = through.softmax(1).nan_to_num_()  # which are NaN where there is no path
    sums = posteriors.new_zeros(len(posteriors), scores.values.shape[1] + 1)
    columns = upload(batch.columns, sums.device).long().expand(len(totals), -1)
    return totals, sums.scatter_add_(1, scores.per_frame(columns), posteriors)[:, :-1]


def _sum_shared_graph(batch: GraphBatch, scores: Frames) -> tuple[Tensor, Tensor]:
    """Return the totals and the occupancy of one graph, in probabilities if that proves safe."""
    device = scores.values.device
    totals, occupancy, weakest = _sweep_occupancy(batch, scores, _ProbabilitySteps(batch, device))
    # With ``&``, the host waits for the device once and not twice.
    if (weakest > _LEAST_SAFE_SCORE) & totals.isfinite().all():
        return totals, occupancy
    graphs = batch.on(device)
    return _sweep_occupancy(
        batch, scores, _LogSteps(graphs.columns, graphs.leaving(), scatter_logsumexp)
    )[:2]


class _Chunk(NamedTuple):
    """The log scores of states over a chunk of frames, in both directions.

    Attributes:
        forward: (frames, utterances, states), with each frame's own emission.
        backward: The same shape, without that emission. Its frames run from last to first.
        last: (2, utterances, states), of both directions and with the emission. The next chunk
            starts from these.
    """

    forward: Tensor
    backward: Tensor
    last: Tensor


class _Steps(Protocol):
    """A way to advance the scores of states through at most ``chunk_frames`` frames."""

    chunk_frames: int

    def __call__(self, last: Tensor, scores: Tensor) -> _Chunk:
        """Go on from ``last`` through ``scores``, which is (frames, 2, utterances, columns)."""


class _Crossing(NamedTuple):
    """The scores of states over a chunk of frames that both passes have reached.

    They are (frames, utterances, states), and each row of states is off by an unknown constant.
    """

    frames: slice
    forward: Tensor  # of the paths from the start to each state
    through: Tensor  # of the whole paths through it


class _Sweep:
    """Both passes over a batch. Iterating yields each chunk once, and then sets ``totals``.

    The chunks come from the middle outwards. After an utterance's last frame its paths wait in the
    final state, which is the only one that a frame of padding allows.

    Args:
        scores: Scaled log-likelihoods, with the columns of the graphs.
        finals: (utterances,), the final state of each graph.
        num_states: The number to which the graphs' states are padded.
        steps: How to advance through a chunk.

    Attributes:
        table: The scores less each frame's best, with one more row for frames of padding, and one
            more column for states that emit nothing.
        rows: (padded frames, utterances), the row of ``table`` that each utterance reads.
        totals: (utterances,) float64, the score of all paths.
    """

    totals: Tensor

    def __init__(self, scores: Frames, finals: Tensor, num_states: int, steps: _Steps) -> None:
        self.finals, self.num_states, self.steps = finals.long()[:, None], num_states, steps
        values = scores.values
        length = int(scores.lengths.max()) + 1  # the final arc takes a step too
        # The chunks are equal in size and even in number, so that those of the two passes match.
        self.num_chunks = 2 * math.ceil(length / (2 * steps.chunk_frames))
        self.chunk_frames = math.ceil(length / self.num_chunks)
        times = np.arange(self.num_chunks * self.chunk_frames)[:, None]
        rows = np.where(times < scores.lengths, scores.splits[:-1] + times, len(values))
        self.rows = upload(rows, values.device)

        # Sums stay small, and so precise, if each frame's best score is zero.
        peaks = values.amax(1, keepdim=True).nan_to_num(neginf=0.0)
        self.table = nn.functional.pad(values, (0, 1, 0, 1), value=-math.inf)
        self.table[:-1].sub_(peaks)
        self.table[-1, -1].fill_(0)
        self._offsets = nn.functional.pad(peaks[:, 0].double(), (0, 1))[self.rows].sum(0)

    def __iter__(self) -> Iterator[_Crossing]:
        finals = self.finals
        last = self.table.new_full((2, len(finals), self.num_states), -math.inf)
        last[0, :, 0].fill_(0)  # the forward pass begins in the start state,
        last[1].scatter_(1, finals, 0.0)  # and the backward pass in the final one
        both_ways = torch.stack([self.rows, self.rows.flip(0)], dim=1).chunk(self.num_chunks)
        waiting, peaks = [], []
        for index, rows in enumerate(both_ways):
            forward, backward, last = self.steps(last, self.table[rows])
            peaks.append(last.amax(2, keepdim=True).nan_to_num_(neginf=0.0))
            last.sub_(peaks[-1])
            if index < self.num_chunks // 2:
                waiting.append((forward, backward))
                continue
            # Past the middle, each pass meets the scores that the other left on its way there.
            early_forward, late_backward = waiting.pop()
            yield self._crossing(index, forward, late_backward)
            yield self._crossing(self.num_chunks - 1 - index, early_forward, backward)
        ends = last[0].gather(1, finals) + torch.stack(peaks).double().sum(0)[0]
        self.totals = ends[:, 0] + self._offsets

    def _crossing(self, chunk: int, forward: Tensor, backward: Tensor) -> _Crossing:
        frames = slice(chunk * self.chunk_frames, (chunk + 1) * self.chunk_frames)
        return _Crossing(frames, forward, backward.flip(0).add_(forward))


def _sweep_occupancy(
    batch: GraphBatch, scores: Frames, steps: _Steps
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the totals, the occupancy, and the lowest of all the frames' best scores."""
    columns = upload(batch.columns, scores.values.device).long()
    sweep = _Sweep(scores, upload(batch.finals, columns.device), columns.shape[1], steps)
    occupancy, weakest = torch.zeros_like(sweep.table), []
    for frames, _, through in sweep:
        weakest.append(through.amax(2).min())
        posteriors = through.softmax(2).nan_to_num_()
        sums = posteriors.new_zeros(*posteriors.shape[:2], occupancy.shape[1])
        occupancy[sweep.rows[frames]] = sums.scatter_add_(2, columns.expand_as(through), posteriors)
    return sweep.totals, occupancy[:-1, :-1], torch.stack(weakest).min()


class _LogSteps:
    """Steps in logs, for any graphs.

    Args:
        columns: (graphs, states), the column of the scores that each state emits.
        leaving: The arcs, sorted by their sources.
        combine: :func:`scatter_logsumexp` to sum over paths, or :func:`_scatter_max` for the best.
    """

    chunk_frames = 64

    def __init__(
        self,
        columns: Tensor,
        leaving: SortedArcs,
        combine: Callable[[Tensor, Tensor, Tensor], None],
    ) -> None:
        self.sources, self.targets, self.scores = _arcs_both_ways(columns, leaving)
        self.columns, self.combine = columns.long(), combine

    def __call__(self, last: Tensor, scores: Tensor) -> _Chunk:
        # Each frame's row of emissions becomes, in place, the scores with which states are left.
        leaving = scores.gather(3, self.columns.expand(*scores.shape[:3], -1))
        entering, previous = torch.full_like(leaving, -math.inf), last.flatten()
        for entered, emissions in zip(entering.flatten(1), leaving.flatten(1), strict=True):
            arc_scores = previous.index_select(0, self.sources).add_(self.scores)
            self.combine(entered, self.targets, arc_scores)
            previous = emissions.add_(entered)
        return _Chunk(leaving[:, 0].clone(), entering[:, 1].clone(), leaving[-1].clone())


class _ProbabilitySteps:
    """Steps in probabilities, which sum over one shared graph such as a denominator.

    A step is one product with the sparse matrix of its arcs, so nothing has the size of arcs times
    utterances. Probabilities are float64, in which a state is lost once its log falls 700 below the
    best.
    """

    chunk_frames = 32

    def __init__(self, batch: GraphBatch, device: torch.device) -> None:
        graph = replace(batch, graphs=batch.graphs[:1]).on(device)
        sources, targets, scores = _arcs_both_ways(graph.columns, graph.leaving())
        targets, order = targets.sort(stable=True)
        self.sources, self.probabilities = sources[order], scores[order].double().exp()
        self.columns = graph.columns[0].long()
        states = torch.arange(2 * len(self.columns), device=device)
        self.firsts = torch.searchsorted(targets, states)

    def __call__(self, last: Tensor, scores: Tensor) -> _Chunk:
        # Utterances lie along the last axis here, as the columns of a matrix.
        leaving = scores.transpose(2, 3).double().exp().index_select(2, self.columns).contiguous()
        entering, previous = [], last.transpose(1, 2).double().exp().flatten(0, 1).contiguous()
        for likelihoods in leaving.flatten(1, 2):
            entered = nn.functional.embedding_bag(
                self.sources,
                previous,
                self.firsts,
                mode="sum",
                per_sample_weights=self.probabilities,
            )
            entering.append(entered)
            previous = likelihoods.mul_(entered)
        parts = (leaving[:, 0], torch.stack(entering).view_as(leaving)[:, 1], leaving[-1])
        return _Chunk(*(part.log().to(last).transpose(1, 2).contiguous() for part in parts))


def _scatter_max(out: Tensor, targets: Tensor, scores: Tensor) -> None:
    """Give each element of ``out``, which holds -inf, the best of the scores that target it."""
    out.scatter_reduce_(0, targets, scores, "amax")


def _arcs_both_ways(columns: Tensor, leaving: SortedArcs) -> tuple[Tensor, Tensor, Tensor]:
    """Return the sources, targets and scores of the arcs, and of their reversals in new states."""
    sources, targets = leaving.states.long(), leaving.far_states(columns.shape[1])
    return (
        torch.cat([sources, targets + columns.numel()]),
        torch.cat([targets, sources + columns.numel()]),
        torch.cat([leaving.scores, leaving.scores]),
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
    """Do :func:`forward_backward` in tensor code. Each list of arcs is a :class:`SortedArcs`."""
    steps = _LogSteps(columns, SortedArcs(*leaving), scatter_logsumexp if summed else _scatter_max)
    scores = Frames(table, frame_splits.diff().cpu().numpy())
    sweep = _Sweep(scores, finals, columns.shape[1], steps)
    # A spare last row takes the frames of padding.
    forward = table.new_empty(len(table) + 1, columns.shape[1])
    through = torch.empty_like(forward)
    for crossing in sweep:
        rows = sweep.rows[crossing.frames]
        for out, chunk in ((forward, crossing.forward), (through, crossing.through)):
            out[rows] = chunk - chunk.amax(2, keepdim=True).nan_to_num(neginf=0.0)
    return forward[:-1], through[:-1], sweep.totals


FORWARD_BACKWARD = Operator(
    "forward_backward(Tensor table, Tensor frame_splits, Tensor columns, Tensor finals, "
    "Tensor[] entering, Tensor[] leaving, bool summed) -> (Tensor, Tensor, Tensor)",
    _forward_backward,
    search_kernels,
    width=lambda table, frame_splits, columns, *_: columns.shape[1],
    tolerance=0.05,
)
