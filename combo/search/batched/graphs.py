"""Graphs whose labels are on their states, side by side in one array."""

import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from combo.common.ragged import expand
from combo.features.frames import Frames
from combo.graphs.graph import FINAL, Fsa, Graph, pack_arcs

_MAX_BYTES = 2**33  # of a group: more gains little, and torch counts some things in int32


@dataclass(frozen=True, eq=False)
class StateLabelled:
    """All the arcs into a state have one label, so a frame is scored once for each state."""

    fsa: Fsa
    labels: np.ndarray  # of each state; FINAL for the last, and for one that nothing enters
    graph_arcs: np.ndarray  # the arc of the original graph behind each of these

    @cached_property
    def tied_states(self) -> np.ndarray:
        """Those that it has, in order."""
        return np.flatnonzero(np.bincount(self.labels + 1)[1:])

    @cached_property
    def most_entering(self) -> int:
        """The most arcs into one state, counting the loop that the final state is given."""
        counts = np.bincount(self.fsa.targets)
        return int(max(counts.max(), counts[-1] + 1))


_made: weakref.WeakKeyDictionary[Graph, StateLabelled] = weakref.WeakKeyDictionary()


def state_labelled(graph: Graph) -> StateLabelled:
    """``graph`` with the same paths, and a copy of a state for each label that enters it."""
    if graph not in _made:
        fsa, graph_arcs = Fsa(graph.arcs), np.arange(len(graph.arcs), dtype=np.int32)
        labels = _entering_labels(fsa)
        if (labels[fsa.targets] != fsa.labels).any():
            fsa, graph_arcs = _split_states(fsa)
            labels = _entering_labels(fsa)
        _made[graph] = StateLabelled(fsa, labels, graph_arcs)
    return _made[graph]


def _entering_labels(fsa: Fsa) -> np.ndarray:
    labels = np.full(fsa.num_states, FINAL)
    labels[fsa.targets] = fsa.labels
    return labels


def _split_states(fsa: Fsa) -> tuple[Fsa, np.ndarray]:
    width = fsa.max_label + 2
    keys, copies = np.unique(
        fsa.targets.astype(np.int64) * width + fsa.labels + 1, return_inverse=True
    )
    sources, arcs = expand(fsa.splits.astype(np.int64), np.append(0, keys // width))
    split = pack_arcs(sources, 1 + copies[arcs], fsa.labels[arcs], fsa.scores[arcs])
    return Fsa(split), arcs.astype(np.int32)


class Arcs(NamedTuple):
    sources: Tensor
    targets: Tensor
    labels: Tensor
    scores: Tensor
    numbers: Tensor  # within their own graphs


@dataclass(frozen=True)
class GraphBatch:
    """The graphs of several utterances, padded to one number of states.

    If all utterances share a graph, the arrays have one row.
    """

    graphs: list[StateLabelled]  # one for each utterance
    tied_states: np.ndarray  # (rows, columns): those that each graph has, padded with -1
    columns: np.ndarray  # (rows, states): each state's; one past the last for those without

    @staticmethod
    def of(graphs: Sequence[Graph]) -> "GraphBatch":
        labelled = [state_labelled(graph) for graph in graphs]
        distinct = labelled[:1] if all(each is labelled[0] for each in labelled) else labelled
        width = max(1, *(len(graph.tied_states) for graph in distinct))
        tied_states = np.full((len(distinct), width), -1)
        columns = np.full((len(distinct), max(len(graph.labels) for graph in distinct)), width)
        for row, graph in enumerate(distinct):
            own = graph.tied_states
            places = np.full(own.max(initial=0) + 2, width)  # the last is that of FINAL
            places[own] = np.arange(len(own))
            tied_states[row, : len(own)] = own
            columns[row, : len(graph.labels)] = places[graph.labels]
        return GraphBatch(labelled, tied_states, columns)

    @property
    def is_shared(self) -> bool:
        return len(self.columns) == 1

    @property
    def finals(self) -> np.ndarray:
        return np.array([len(graph.labels) - 1 for graph in self.graphs])

    def pick(self, scores: Frames) -> Tensor:
        """Of the scores of all tied states, those of each utterance's own: (frames, columns)."""
        states = torch.from_numpy(self.tied_states.clip(0)).to(scores.values.device)
        if self.is_shared:
            return scores.values.index_select(1, states[0])
        return scores.values.gather(1, scores.per_frame(states))

    def arcs(self, count: int, device: torch.device) -> Arcs:
        """Those of the first ``count`` graphs, whose states are numbered through (count, states).

        Each final state gains a loop.
        """
        parts = []
        for graph, final in zip(self.graphs[:count], self.finals, strict=False):
            parts += [graph.fsa.arcs, np.array([[final, final, FINAL, 0]], np.int32)]
        arcs = torch.from_numpy(np.concatenate(parts)).to(device)
        sizes = torch.tensor([len(part) + 1 for part in parts[::2]], device=device)
        owners = torch.repeat_interleave(sizes, output_size=len(arcs))
        firsts = self.columns.shape[1] * owners
        numbers = torch.arange(len(arcs), device=device) - (sizes.cumsum(0) - sizes)[owners]
        scores = arcs.view(torch.float32)[:, 3]
        return Arcs(arcs[:, 0] + firsts, arcs[:, 1] + firsts, arcs[:, 2], scores, numbers)

    def arcs_both_ways(self, count: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
        """The sources, targets and scores of :meth:`arcs` and of their reversals, in new states."""
        arcs, half = self.arcs(count, device), count * self.columns.shape[1]
        return (
            torch.cat([arcs.sources, arcs.targets + half]),
            torch.cat([arcs.targets, arcs.sources + half]),
            torch.cat([arcs.scores, arcs.scores]),
        )


def padded_rows(lengths: np.ndarray, device: torch.device) -> tuple[Tensor, Tensor]:
    """The row of each utterance's frames, to one past the longest, and which are not padding."""
    sizes = torch.from_numpy(lengths).to(device)[:, None]
    times = torch.arange(lengths.max() + 1, device=device)
    return sizes.cumsum(0) - sizes + times.minimum(sizes - 1), times < sizes


def groups_that_fit(
    lengths: np.ndarray, frame_bytes: np.ndarray, fixed_bytes: np.ndarray, room: int
) -> Iterator[list[int]]:
    """The utterances that have frames, longest first, in groups that take ``room`` bytes at most.

    Each takes some bytes for every frame and some besides, and is padded to its group's largest.
    One that is too large is a group by itself.
    """
    order = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]
    while len(order):
        each = lengths[order[0]] * np.maximum.accumulate(frame_bytes[order])
        taken = (each + np.maximum.accumulate(fixed_bytes[order])) * np.arange(1, len(order) + 1)
        size = max(1, np.count_nonzero(taken <= min(room, _MAX_BYTES)))
        yield order[:size].tolist()
        order = order[size:]
