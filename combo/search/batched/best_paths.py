"""Viterbi alignment: the one best path of each graph, by back-pointers of a byte each.

After an utterance's last frame, its path takes a final arc and waits in the final state.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from combo.emissions.decodable import Decodable
from combo.search.batched.graphs import GraphBatch, StateLabelled, padded_rows
from combo.search.config import Pruning
from combo.search.trellis import Trellis

CHUNK_FRAMES = 32
_MAX_ENTERING = 16  # arcs into a state; every state is padded to the most that any has


def suits(graphs: Sequence[StateLabelled]) -> bool:
    return all(graph.most_entering <= _MAX_ENTERING for graph in graphs)


def memory(graph: StateLabelled) -> tuple[int, int]:
    """The bytes that an utterance takes for each frame, and besides."""
    states = len(graph.labels)
    return states + 64, states * (24 * CHUNK_FRAMES + 24 * graph.most_entering + 100)


def trellises(
    batch: GraphBatch, decodable: Decodable, score: Callable[[Tensor], Tensor], pruning: Pruning
) -> Iterator[Trellis | None]:
    """The device's work is done at once, and the host's as the result is read."""
    lengths, scale = decodable.lengths, pruning.acoustic_scale
    viterbi = _Viterbi(batch, decodable.device)
    rows, is_frame = padded_rows(lengths, decodable.device)
    pointers, leaders, has_path = viterbi.forward(lambda own: score(own) * scale, rows, is_frame)
    path = viterbi.trace_back(pointers)

    labels = viterbi.arcs.labels[path][is_frame].long().clamp_(min=0)
    exact = decodable.pairs(torch.arange(len(labels), device=labels.device), labels).float()
    acoustic = exact[rows] * is_frame
    lags = leaders - (viterbi.arcs.scores[path] + scale * acoustic).double().cumsum(1)
    has_path &= (lags * is_frame).amax(1) < max(pruning.beam, pruning.retry_beam)
    columns = (viterbi.arcs.numbers[path].int(), acoustic, has_path)
    found = zip(batch.graphs, lengths + 1, *(c.cpu().numpy() for c in columns), strict=True)
    return (
        _chain(g, arcs[:n], own[:n]) if is_found else None for g, n, arcs, own, is_found in found
    )


def _chain(graph: StateLabelled, path: np.ndarray, acoustic: np.ndarray) -> Trellis:
    arcs, frames = graph.fsa.arcs.take(path, axis=0), np.arange(len(path), dtype=np.int32)
    arcs[:, 0], arcs[:, 1] = frames, frames + 1
    return Trellis(arcs, graph.graph_arcs[path], frames, acoustic)


class _Viterbi:
    """The arcs into each state of the batch lie in slots. Empty ones repeat arc 0, at -inf."""

    def __init__(self, batch: GraphBatch, device: torch.device) -> None:
        count, size = len(batch.graphs), batch.columns.shape[1]
        self.arcs, self.width = batch.arcs(count, device), batch.tied_states.shape[1]
        self.columns = torch.from_numpy(batch.columns).to(device).long().expand(count, -1)
        self.starts = size * torch.arange(count, device=device)
        self.finals = self.starts + torch.from_numpy(batch.finals).to(device)

        targets, order = self.arcs.targets.sort(stable=True)
        slots = torch.arange(len(order), device=device) - torch.searchsorted(targets, targets)
        shape = (max(graph.most_entering for graph in batch.graphs), count * size)
        self.entering = order.new_zeros(shape).index_put_((slots, targets), order)
        self.sources = self.arcs.sources[self.entering]
        self.scores = self.arcs.scores.new_full(shape, -math.inf)
        self.scores[slots, targets] = self.arcs.scores[order]

    def forward(
        self, score: Callable[[Tensor], Tensor], rows: Tensor, is_frame: Tensor
    ) -> tuple[list[Tensor], Tensor, Tensor]:
        """Each state's best slot in chunks of frames, each frame's best score, and who ends."""
        padding = nn.functional.pad(self.scores.new_full((self.width,), -math.inf), (0, 1))
        last = torch.full_like(self.scores[0], -math.inf).index_fill_(0, self.starts, 0)
        pointers, leaders, taken_off = [], [], last.new_zeros(len(rows), dtype=torch.float64)
        candidates, best = torch.empty_like(self.scores), torch.empty_like(last)
        chunks = rows.split(CHUNK_FRAMES, 1), is_frame.T[:, :, None].split(CHUNK_FRAMES)
        for own, is_real in zip(*chunks, strict=True):
            table = nn.functional.pad(score(own), (0, 1), value=-math.inf).transpose(0, 1)
            columns = self.columns.expand(len(table), -1, -1)
            chunk = torch.where(is_real, table, padding).gather(2, columns).contiguous()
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
        """The arc of each path at each frame: (utterances, frames). ``pointers`` is used up."""
        state, arcs = self.finals, []
        while pointers:
            slots, visited = pointers.pop().long(), []
            for previous in reversed(self.sources.gather(0, slots).unbind()):
                visited.append(state)
                state = previous.take(state)
            states = torch.stack(visited[::-1])
            arcs.append(self.entering[slots.gather(1, states), states])
        return torch.cat(arcs[::-1]).T
