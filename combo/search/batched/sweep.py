"""The forward and backward passes over a batch of graphs.

In the tensor code they run together, and cross in the middle. Each keeps its scores only until the
other comes by. So a sweep holds one score for each state at each frame, and its operations are as
few as those of one pass.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.device import upload
from combo.common.operators import Operator
from combo.features.frames import Frames
from combo.search.batched.graphs import GraphBatch, SortedArcs, StateLabelled, search_kernels
from combo.search.batched.steps import LogSteps, Steps, add_up, keep_best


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
