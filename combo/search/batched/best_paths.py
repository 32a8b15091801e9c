"""Viterbi alignment: the one best path of each graph, by back-pointers of a byte each.

After an utterance's last frame, its path takes a final arc and waits in the final state.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.device import upload
from combo.common.operators import Operator
from combo.features.frames import Frames, padded_rows
from combo.search.batched.graphs import GraphBatch, SortedArcs, StateLabelled, search_kernels
from combo.search.config import Pruning
from combo.search.trellis import Trellis

_CHUNK_FRAMES = 32  # after each of which the best score is taken off all
_MAX_ENTERING = 16  # arcs into a state; the tensor code pads every state to the most that any has


def suits_back_pointers(graphs: Sequence[StateLabelled]) -> bool:
    return all(graph.most_entering <= _MAX_ENTERING for graph in graphs)


def best_path_memory(graph: StateLabelled) -> tuple[int, int]:
    """Return the bytes that an utterance takes for each frame, and besides."""
    states = len(graph.labels)
    besides = states * (24 * _CHUNK_FRAMES + 24 * graph.most_entering + 100)
    return states + 8 * len(graph.tied_states) + 64, besides


def best_path_trellises(
    batch: GraphBatch, scores: Frames, pruning: Pruning
) -> Iterator[Trellis | None]:
    """Do the device's work at once, and the host's as the result is read.

    ``scores`` has the columns of ``batch``, and is used up.
    """
    device, scale = scores.values.device, np.float32(pruning.acoustic_scale)
    graphs = batch.on(device)
    entering, order = graphs.entering()
    path, emitted, lags = VITERBI(
        scores.values.mul_(float(scale)),
        upload(scores.splits, device),
        graphs.columns,
        graphs.finals,
        list(entering),
        int(scores.lengths.max()),
        _CHUNK_FRAMES,
    )
    arcs = order.index_select(0, path.flatten()).view_as(path).int().cpu().numpy()
    arcs -= batch.arc_splits[:-1, None]
    is_found = lags.cpu().numpy() < max(pruning.beam, pruning.retry_beam)
    found = zip(batch.graphs, scores.lengths + 1, arcs, emitted.cpu().numpy() / scale, strict=True)
    return (
        _chain(graph, own_arcs[:length], acoustic[:length]) if has_path else None
        for (graph, length, own_arcs, acoustic), has_path in zip(found, is_found, strict=True)
    )


def _chain(graph: StateLabelled, path: np.ndarray, acoustic: np.ndarray) -> Trellis:
    arcs, frames = graph.fsa.arcs.take(path, axis=0), np.arange(len(path), dtype=np.int32)
    arcs[:, 0], arcs[:, 1] = frames, frames + 1
    return Trellis(arcs, graph.graph_arcs[path], frames, acoustic)


def _viterbi(
    table: Tensor,
    frame_splits: Tensor,
    columns: Tensor,
    finals: Tensor,
    entering: Sequence[Tensor],
    longest: int,
    chunk_frames: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Find the best paths.

    Returns:
        The arc of each path at each frame and then its final arc, as places in ``entering``:
        (utterances, longest + 1). The emission's score at each of those. And how far each path ever
        was behind its frame's best state. With no path, these are zeros, zeros and inf.
    """
    arcs = SortedArcs(*entering)
    viterbi = _Viterbi(columns, finals, arcs)
    rows, is_frame = padded_rows(frame_splits, longest + 1)
    pointers, leaders, has_path = viterbi.forward(table, rows, is_frame, chunk_frames)
    path = viterbi.trace_back(pointers)

    is_frame &= has_path[:, None]
    own_columns = columns.flatten()[arcs.states[path].long()].clamp_(max=table.shape[1] - 1)
    emitted = table[rows, own_columns.long()].masked_fill_(~is_frame, 0)
    lags = leaders - (arcs.scores[path].double() + emitted).cumsum(1)
    lags = lags.masked_fill_(~is_frame, 0).amax(1).masked_fill_(~has_path, math.inf)
    is_step = torch.cat([has_path[:, None], is_frame[:, :-1]], dim=1)
    return (path * is_step).int(), emitted, lags.to(table)


class _Viterbi:
    """The arcs into each state of the batch lie in slots. Empty ones repeat arc 0, at -inf."""

    def __init__(self, columns: Tensor, finals: Tensor, arcs: SortedArcs) -> None:
        self.columns = columns.long()
        self.starts = columns.shape[1] * torch.arange(len(columns), device=columns.device)
        self.finals = self.starts + finals

        counts = arcs.splits.diff()
        slots = torch.arange(int(counts.max()), device=columns.device)[:, None]
        self.entering = (arcs.splits[:-1] + slots) * (slots < counts)
        self.sources = arcs.far_states(columns.shape[1])[self.entering]
        self.scores = arcs.scores[self.entering].masked_fill_(slots >= counts, -math.inf)

    def forward(
        self, table: Tensor, rows: Tensor, is_frame: Tensor, chunk_frames: int
    ) -> tuple[list[Tensor], Tensor, Tensor]:
        """Return the best slots by chunks, each frame's best score, and who has a path."""
        padding = nn.functional.pad(torch.full_like(table[0], -math.inf), (0, 1))
        last = torch.full_like(self.scores[0], -math.inf).index_fill_(0, self.starts, 0)
        pointers, leaders, taken_off = [], [], last.new_zeros(len(rows), dtype=torch.float64)
        candidates, best = torch.empty_like(self.scores), torch.empty_like(last)
        chunks = rows.split(chunk_frames, 1), is_frame.T[:, :, None].split(chunk_frames)
        for own, is_real in zip(*chunks, strict=True):
            scores = nn.functional.pad(table[own], (0, 1), value=-math.inf).transpose(0, 1)
            columns = self.columns.expand(len(scores), -1, -1)
            chunk = torch.where(is_real, scores, padding).gather(2, columns).contiguous()
            slots = torch.empty_like(chunk.flatten(1), dtype=torch.int64)
            for emitted, slot in zip(chunk.flatten(1), slots, strict=True):
                torch.take(last, self.sources, out=candidates)
                torch.max(candidates.add_(self.scores), 0, out=(best, slot))
                last = emitted.add_(best)
            pointers.append(slots.byte())
            # Scores stay small, and so precise, if each chunk starts from a best of zero.
            peaks = chunk.amax(2)
            leaders.append(peaks + taken_off)
            peak = peaks[-1].nan_to_num(neginf=0.0)
            last, taken_off = (chunk[-1] - peak[:, None]).flatten(), taken_off + peak
        return pointers, torch.cat(leaders).T, last[self.finals] > -math.inf

    def trace_back(self, pointers: list[Tensor]) -> Tensor:
        """Return each path's arc at each frame: (utterances, frames). ``pointers`` is used up."""
        state, arcs = self.finals, []
        while pointers:
            slots, visited = pointers.pop().long(), []
            for previous in reversed(self.sources.gather(0, slots).unbind()):
                visited.append(state)
                state = previous.take(state)
            states = torch.stack(visited[::-1])
            arcs.append(self.entering[slots.gather(1, states), states])
        return torch.cat(arcs[::-1]).T


VITERBI = Operator(
    "viterbi(Tensor table, Tensor frame_splits, Tensor columns, Tensor finals, Tensor[] entering, "
    "int longest, int chunk_frames) -> (Tensor, Tensor, Tensor)",
    _viterbi,
    search_kernels,
    width=lambda table, frame_splits, columns, *_: columns.shape[1],
    tolerance=0.05,  # of a lag. The paths must be the same
)
