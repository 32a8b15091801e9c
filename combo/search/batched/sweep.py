"""The forward and backward passes over a batch, which run together and cross in the middle.

Each keeps its scores only until the other comes by. So memory holds one score for each state at
each frame, and the operations are as few as those of one pass.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from combo.features.frames import Frames
from combo.search.batched.graphs import GraphBatch, StateLabelled
from combo.search.batched.steps import Steps


def memory(graph: StateLabelled, score_bytes: int = 4) -> tuple[int, int]:
    """The bytes that an utterance takes for each frame, and for the chunks in progress."""
    states = len(graph.labels)
    for_each_frame = score_bytes * (states + 4 * len(graph.tied_states))
    return for_each_frame, score_bytes * (600 * states + 24 * len(graph.fsa.arcs))


class Crossing(NamedTuple):
    """Scores of states, (frames, utterances, states), less some amount for each of those rows."""

    frames: slice
    forward: Tensor  # of the paths from the start to each state
    through: Tensor  # of the whole paths through it


class Sweep:
    """Iterating gives every frame's :class:`Crossing` once, in no order, and then sets ``totals``.

    ``scores`` has the columns of ``batch``. After an utterance's last frame its paths wait in the
    final state, which is the only one that a frame of padding allows.
    """

    totals: Tensor  # (utterances,) float64

    def __init__(self, batch: GraphBatch, scores: Frames, steps: Steps) -> None:
        self.batch, self.steps, values = batch, steps, scores.values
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
        finals = torch.from_numpy(self.batch.finals).to(self.rows.device)[:, None]
        last = self.table.new_full((2, len(finals), self.batch.columns.shape[1]), -math.inf)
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
