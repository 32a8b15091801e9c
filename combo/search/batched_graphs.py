"""Graphs whose labels are on their states, side by side in one array."""

import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from combo.common.device import upload
from combo.common.ragged import expand, splits_of
from combo.features.frames import Frames
from combo.graphs.fsa import FINAL, Fsa, Graph, pack_arcs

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


class SortedArcs(NamedTuple):
    """The arcs of several graphs, in the order of the state at one of their ends."""

    splits: Tensor  # state -> its arcs, with states numbered through (graphs, states)
    states: Tensor  # at that end, numbered so too
    neighbours: Tensor  # the states at the other end, numbered within their own graphs
    scores: Tensor

    def far_states(self, num_states: int) -> Tensor:
        """Return the ``neighbours``, numbered through the graphs."""
        return (self.states - self.states % num_states + self.neighbours).long()


class DeviceGraphs(NamedTuple):
    """A batch's graphs on a device. Each final state has gained a loop, as its graph's last arc."""

    columns: Tensor  # (graphs, states) int32
    finals: Tensor  # (graphs,) int32
    arcs: Tensor  # (arcs, 4) in k2's layout, with states numbered within their own graphs
    first_states: Tensor  # (arcs,): the number of the start of each arc's graph, through the batch

    def leaving(self) -> SortedArcs:
        """Return the arcs by their sources."""
        return self._sorted(self.first_states + self.arcs[:, 0], self.arcs, far_end=1)

    def entering(self) -> tuple[SortedArcs, Tensor]:
        """Return the arcs by their targets, and the place of each in ``arcs``."""
        targets, order = (self.first_states + self.arcs[:, 1]).sort(stable=True)
        return self._sorted(targets, self.arcs.index_select(0, order), far_end=0), order

    def _sorted(self, states: Tensor, arcs: Tensor, far_end: int) -> SortedArcs:
        every = torch.arange(self.columns.numel() + 1, dtype=states.dtype, device=states.device)
        splits = torch.searchsorted(states, every, out_int32=True)
        neighbours, scores = arcs[:, far_end], arcs.view(torch.float32)[:, 3]
        return SortedArcs(splits, states, neighbours.contiguous(), scores.contiguous())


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
        columns = np.full(
            (len(distinct), max(len(graph.labels) for graph in distinct)), width, np.int32
        )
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
        states = upload(self.tied_states.clip(0), scores.values.device)
        if self.is_shared:
            return scores.values.index_select(1, states[0])
        return scores.values.gather(1, scores.per_frame(states))

    @cached_property
    def arc_splits(self) -> np.ndarray:
        """Graph -> its arcs on a device."""
        return splits_of([len(graph.fsa.arcs) + 1 for graph in self.graphs]).astype(np.int32)

    def on(self, device: torch.device) -> DeviceGraphs:
        """Send the graphs to ``device``, with a copy of a shared graph for each utterance."""
        finals, parts = self.finals.astype(np.int32), []
        loops = pack_arcs(finals, finals, np.full_like(finals, FINAL), np.zeros(len(finals)))
        for graph, loop in zip(self.graphs, loops[:, None], strict=True):
            parts += [graph.fsa.arcs, loop]
        arcs, sizes = (
            upload(np.concatenate(parts), device),
            upload(np.diff(self.arc_splits), device),
        )
        first_states = torch.repeat_interleave(sizes, output_size=len(arcs)) * self.columns.shape[1]
        columns = upload(self.columns, device).expand(len(finals), -1)
        return DeviceGraphs(columns, upload(finals, device), arcs, first_states)


def search_kernels() -> ModuleType:
    """Import the kernels, and with them Triton."""
    from combo.search import gpu_kernels

    return gpu_kernels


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
