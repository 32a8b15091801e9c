"""Graphs whose labels are on their states, side by side in one array."""

import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from combo.common.ragged import expand
from combo.features.frames import Frames
from combo.graphs.graph import FINAL, Fsa, Graph, pack_arcs

_MAX_CELLS = 2**31 - 1  # frames times states; torch counts the true ones of a mask in int32
_CHUNK_FRAMES = 512  # what the chunks in progress take, as frames of kept scores


@dataclass(frozen=True, eq=False)
class StateLabelled:
    """All the arcs into a state have one label, so a frame is scored once for each state."""

    fsa: Fsa
    labels: np.ndarray  # of each state; FINAL for the last, and for one that nothing enters
    graph_arcs: np.ndarray  # the arc of the original graph behind each of these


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


@dataclass(frozen=True)
class GraphBatch:
    """The graphs of several utterances, padded to one number of states.

    If all utterances share a graph, the arrays have one row.
    """

    graphs: list[StateLabelled]  # one for each utterance
    tied_states: np.ndarray  # (rows, columns): those that each graph has, padded with state 0
    columns: np.ndarray  # (rows, states): each state's; one past the last for those without

    @staticmethod
    def of(graphs: Sequence[Graph]) -> "GraphBatch":
        labelled = [state_labelled(graph) for graph in graphs]
        distinct = labelled[:1] if all(each is labelled[0] for each in labelled) else labelled
        labels = np.full((len(distinct), max(len(each.labels) for each in distinct)), FINAL)
        for row, each in zip(labels, distinct, strict=True):
            row[: len(each.labels)] = each.labels

        used = np.zeros((len(labels), max(labels.max(), 0) + 2), bool)
        np.put_along_axis(used, labels, True, axis=1)
        used[:, FINAL] = False
        places = used.cumsum(1, dtype=np.int32) - 1
        places[:, FINAL] = width = max(places.max(), 0) + 1
        tied_states = np.zeros((len(labels), width), np.int64)
        rows, states = used.nonzero()
        tied_states[rows, places[rows, states]] = states
        return GraphBatch(labelled, tied_states, np.take_along_axis(places, labels, axis=1))

    @property
    def is_shared(self) -> bool:
        return len(self.columns) == 1

    @property
    def finals(self) -> np.ndarray:
        return np.array([len(graph.labels) - 1 for graph in self.graphs])

    def pick(self, scores: Frames) -> Tensor:
        """Of the scores of all tied states, those of each utterance's own: (frames, columns)."""
        states = torch.from_numpy(self.tied_states).to(scores.values.device)
        if self.is_shared:
            return scores.values.index_select(1, states[0])
        return scores.values.gather(1, scores.per_frame(states))

    def arcs_both_ways(self, count: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
        """The sources, targets and scores of the first ``count`` graphs, and of their reversals.

        States are numbered through (2, count, states). Each final state gains a loop.
        """
        parts, size = [], self.columns.shape[1]
        for graph, final in zip(self.graphs[:count], self.finals, strict=False):
            parts += [graph.fsa.arcs, np.array([[final, final, FINAL, 0]], np.int32)]
        arcs = torch.from_numpy(np.concatenate(parts)).to(device)
        sizes = torch.tensor([len(part) + 1 for part in parts[::2]], device=device)
        firsts = size * torch.repeat_interleave(sizes, output_size=len(arcs))
        sources, targets = arcs[:, 0] + firsts, arcs[:, 1] + firsts
        scores, half = arcs.view(torch.float32)[:, 3], count * size
        return (
            torch.cat([sources, targets + half]),
            torch.cat([targets, sources + half]),
            torch.cat([scores, scores]),
        )


def groups_that_fit(
    graphs: Sequence[Graph], lengths: np.ndarray, room: int, cell_bytes: int, frame_bytes: int = 0
) -> Iterator[list[int]]:
    """The utterances that have frames, longest first, in groups that take ``room`` bytes at most.

    A group takes ``cell_bytes`` for each state at each frame, padding included, and
    ``frame_bytes`` more for each frame. One utterance that is too large is a group by itself.
    """
    order = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]
    states = np.array([len(state_labelled(graphs[index]).labels) for index in order])
    while len(order):
        frames = int(lengths[order[0]]) + _CHUNK_FRAMES
        cells = frames * np.maximum.accumulate(states) * np.arange(1, len(order) + 1)
        taken = cell_bytes * cells + frame_bytes * lengths[order].cumsum()
        size = max(1, np.count_nonzero((taken <= room) & (cells <= _MAX_CELLS)))
        yield order[:size].tolist()
        order, states = order[size:], states[size:]
