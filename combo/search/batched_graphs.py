"""Graphs laid out for the batched searches, which follow every arc at every frame.

A ``Graph`` has its labels on arcs, as in k2. Here they move to the states, as in a textbook HMM, so
that a frame's emission is added once for each state (:class:`StateLabelled`). The graphs of several
utterances are then padded to one number of states (:class:`GraphBatch`) and sent to a device
(:class:`DeviceGraphs`), where their arcs are sorted by source for a backward pass, or by target for
a forward pass (:class:`SortedArcs`).

A transcript's graph uses few of the tied states, so only those are scored. They are the *columns*
of its utterance's scores.
"""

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

# A larger group of utterances gains little, and torch counts some things in int32.
_MAX_GROUP_BYTES = 2**33


@dataclass(frozen=True, eq=False)
class StateLabelled:
    """A graph in which all the arcs into a state have the same label.

    Attributes:
        fsa: The arcs, which make the same paths as those of the original graph.
        labels: The tied state of each state. It is FINAL for the last state, and for one that no
            arc enters.
        graph_arcs: The arc of the original graph behind each arc of ``fsa``.
    """

    fsa: Fsa
    labels: np.ndarray
    graph_arcs: np.ndarray

    @cached_property
    def tied_states(self) -> np.ndarray:
        """Return the distinct tied states that the graph uses, in rising order."""
        return np.flatnonzero(np.bincount(self.labels + 1)[1:])

    @cached_property
    def most_entering(self) -> int:
        """Return the most arcs into one state, counting the loop that the final state is given."""
        counts = np.bincount(self.fsa.targets)
        return int(max(counts.max(), counts[-1] + 1))


_labelled_graphs: weakref.WeakKeyDictionary[Graph, StateLabelled] = weakref.WeakKeyDictionary()


def state_labelled(graph: Graph) -> StateLabelled:
    """Return ``graph`` with a copy of each state for every label that enters it.

    The result is cached for as long as ``graph`` lives.
    """
    if graph not in _labelled_graphs:
        fsa, graph_arcs = Fsa(graph.arcs), np.arange(len(graph.arcs), dtype=np.int32)
        labels = _entering_labels(fsa)
        if (labels[fsa.targets] != fsa.labels).any():
            fsa, graph_arcs = _split_states(fsa)
            labels = _entering_labels(fsa)
        _labelled_graphs[graph] = StateLabelled(fsa, labels, graph_arcs)
    return _labelled_graphs[graph]


class SortedArcs(NamedTuple):
    """The arcs of several graphs, sorted by the state at one of their ends, as in a CSR matrix.

    State ``s`` of graph ``g`` has the number ``g * num_states + s`` through the batch.

    Attributes:
        splits: (graphs * states + 1,), the row splits from a state to its arcs.
        states: (arcs,), the state at the end by which they are sorted, numbered through the batch.
        neighbours: (arcs,), the state at the other end, numbered within its own graph.
        scores: (arcs,), in float32.
    """

    splits: Tensor
    states: Tensor
    neighbours: Tensor
    scores: Tensor

    def far_states(self, num_states: int) -> Tensor:
        """Return the ``neighbours``, numbered through a batch of graphs of ``num_states``."""
        return (self.states - self.states % num_states + self.neighbours).long()


class DeviceGraphs(NamedTuple):
    """A batch's graphs on a device, one for each utterance.

    Each final state has gained a loop, as its graph's last arc. The paths of an utterance wait
    there while longer utterances go on.

    Attributes:
        columns: (graphs, states) int32, the column of the scores that each state emits.
        finals: (graphs,) int32, the final state of each.
        arcs: (arcs, 4) in k2's layout, with states numbered within their own graphs.
        first_states: (arcs,), the start state of each arc's graph, numbered through the batch.
    """

    columns: Tensor
    finals: Tensor
    arcs: Tensor
    first_states: Tensor

    def leaving(self) -> SortedArcs:
        """Return the arcs sorted by their sources, which is the order that they have."""
        return self._sorted(self.first_states + self.arcs[:, 0], self.arcs, far_end=1)

    def entering(self) -> tuple[SortedArcs, Tensor]:
        """Return the arcs sorted by their targets, and the index of each in ``arcs``."""
        targets, order = (self.first_states + self.arcs[:, 1]).sort(stable=True)
        return self._sorted(targets, self.arcs.index_select(0, order), far_end=0), order

    def _sorted(self, states: Tensor, arcs: Tensor, far_end: int) -> SortedArcs:
        all_states = torch.arange(
            self.columns.numel() + 1, dtype=states.dtype, device=states.device
        )
        splits = torch.searchsorted(states, all_states, out_int32=True)
        neighbours, scores = arcs[:, far_end], arcs.view(torch.float32)[:, 3]
        return SortedArcs(splits, states, neighbours.contiguous(), scores.contiguous())


@dataclass(frozen=True)
class GraphBatch:
    """The graphs of several utterances on the host, padded to one number of states.

    The arrays have a row for each utterance, or just one if all utterances share a graph.

    Attributes:
        graphs: One for each utterance.
        tied_states: (rows, columns), the tied states that each graph uses, padded with -1.
        columns: (rows, states), the column of each state's tied state. A state that emits nothing,
            such as the final one or padding, has the column after the last.
    """

    graphs: list[StateLabelled]
    tied_states: np.ndarray
    columns: np.ndarray

    @staticmethod
    def of(graphs: Sequence[Graph]) -> "GraphBatch":
        """Return the batch of these graphs, one for each utterance."""
        labelled = [state_labelled(graph) for graph in graphs]
        is_shared = all(graph is labelled[0] for graph in labelled)
        distinct = labelled[:1] if is_shared else labelled
        width = max(1, *(len(graph.tied_states) for graph in distinct))
        num_states = max(len(graph.labels) for graph in distinct)
        tied_states = np.full((len(distinct), width), -1)
        columns = np.full((len(distinct), num_states), width, np.int32)
        for row, graph in enumerate(distinct):
            used = graph.tied_states
            column_of = np.full(used.max(initial=0) + 2, width)  # FINAL, being -1, reads the last
            column_of[used] = np.arange(len(used))
            tied_states[row, : len(used)] = used
            columns[row, : len(graph.labels)] = column_of[graph.labels]
        return GraphBatch(labelled, tied_states, columns)

    @property
    def is_shared(self) -> bool:
        """Return whether all utterances have the same graph."""
        return len(self.columns) == 1

    @property
    def finals(self) -> np.ndarray:
        """Return the final state of each utterance's graph."""
        return np.array([len(graph.labels) - 1 for graph in self.graphs])

    def pick(self, scores: Frames) -> Tensor:
        """Return each utterance's own columns, (frames, columns), of the scores of all states."""
        states = upload(self.tied_states.clip(0), scores.values.device)
        if self.is_shared:
            return scores.values.index_select(1, states[0])
        return scores.values.gather(1, scores.per_frame(states))

    @cached_property
    def arc_splits(self) -> np.ndarray:
        """Return the row splits from a graph to its arcs on a device, with the final loop."""
        return splits_of([len(graph.fsa.arcs) + 1 for graph in self.graphs]).astype(np.int32)

    def on(self, device: torch.device) -> DeviceGraphs:
        """Send the graphs to ``device``, with a copy of a shared graph for each utterance."""
        finals, parts = self.finals.astype(np.int32), []
        loops = pack_arcs(finals, finals, np.full_like(finals, FINAL), np.zeros(len(finals)))
        for graph, loop in zip(self.graphs, loops[:, None], strict=True):
            parts += [graph.fsa.arcs, loop]
        arcs = upload(np.concatenate(parts), device)
        sizes = upload(np.diff(self.arc_splits), device)
        first_states = torch.repeat_interleave(sizes, output_size=len(arcs)) * self.columns.shape[1]
        columns = upload(self.columns, device).expand(len(finals), -1)
        return DeviceGraphs(columns, upload(finals, device), arcs, first_states)


def groups_that_fit(
    lengths: np.ndarray, frame_bytes: np.ndarray, fixed_bytes: np.ndarray, room: int
) -> Iterator[list[int]]:
    """Yield the utterances that have frames, longest first, in groups that fit in memory.

    Every utterance is padded to the largest of its group. One that is too large is a group by
    itself.

    Args:
        lengths: The frames of each utterance.
        frame_bytes: What each utterance takes for every frame.
        fixed_bytes: What each takes besides.
        room: The bytes that a group may take.
    """
    order = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]
    while len(order):
        # Entry i is for the group of the next i + 1 utterances.
        padded_frame_bytes = lengths[order[0]] * np.maximum.accumulate(frame_bytes[order])
        utterance_bytes = padded_frame_bytes + np.maximum.accumulate(fixed_bytes[order])
        group_bytes = utterance_bytes * np.arange(1, len(order) + 1)
        size = max(1, np.count_nonzero(group_bytes <= min(room, _MAX_GROUP_BYTES)))
        yield order[:size].tolist()
        order = order[size:]


def search_kernels() -> ModuleType:
    """Import the module of the searches' kernels, and with it Triton, which only a GPU needs."""
    from combo.search import gpu_kernels

    return gpu_kernels


def _entering_labels(fsa: Fsa) -> np.ndarray:
    labels = np.full(fsa.num_states, FINAL)
    labels[fsa.targets] = fsa.labels
    return labels


def _split_states(fsa: Fsa) -> tuple[Fsa, np.ndarray]:
    """Return an FSA with a state for each pair of target and label, and its arcs' originals."""
    width = fsa.max_label + 2
    pairs, copies = np.unique(
        fsa.targets.astype(np.int64) * width + fsa.labels + 1, return_inverse=True
    )
    # The start stays state 0, and each copy gets all the arcs that leave its original.
    sources, arcs = expand(fsa.splits.astype(np.int64), np.append(0, pairs // width))
    split = pack_arcs(sources, 1 + copies[arcs], fsa.labels[arcs], fsa.scores[arcs])
    return Fsa(split), arcs.astype(np.int32)
