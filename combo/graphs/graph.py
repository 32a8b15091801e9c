"""The graph that both engines search: an FSA in k2's layout, free of epsilons."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import zstandard

from combo.common.errors import require
from combo.common.ragged import splits_of_rows
from combo.common.storage import Packable, storable

Kind = TypeVar("Kind", bound="Fsa")

FINAL = -1  # the label of every arc into the final state, and of no other


def pack_arcs(
    sources: np.ndarray, targets: np.ndarray, labels: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """Arcs in k2's layout: (arcs, 4) int32, the last column holding the bits of a float32."""
    columns = [sources, targets, labels, scores.astype(np.float32).view(np.int32)]
    return np.stack([column.astype(np.int32, copy=False) for column in columns], axis=1)


@dataclass(frozen=True, eq=False)
class Fsa:
    """State 0 is the start, the last state is final, and arcs are sorted by their source.

    The fields of a subclass are attributes with one value for each arc, as k2's are.
    """

    arcs: np.ndarray

    @property
    def sources(self) -> np.ndarray:
        return self.arcs[:, 0]

    @property
    def targets(self) -> np.ndarray:
        return self.arcs[:, 1]

    @property
    def labels(self) -> np.ndarray:
        return self.arcs[:, 2]

    @property
    def scores(self) -> np.ndarray:
        return self.arcs.view(np.float32)[:, 3]

    @cached_property
    def num_states(self) -> int:
        return int(self.targets.max()) + 1

    def with_scores(self: Kind, scores: np.ndarray) -> Kind:
        return replace(self, arcs=pack_arcs(self.sources, self.targets, self.labels, scores))

    def subset(self: Kind, kept: np.ndarray) -> Kind:
        """These arcs, in this order, and the states that they touch."""
        arcs, *attributes = (getattr(self, field.name)[kept] for field in fields(self))
        arcs[:, :2] = np.unique(arcs[:, :2], return_inverse=True)[1].reshape(-1, 2)
        return type(self)(arcs, *attributes)

    @cached_property
    def max_label(self) -> int:
        return int(self.labels.max())

    @cached_property
    def splits(self) -> np.ndarray:
        """State -> its arcs."""
        return splits_of_rows(self.sources, self.num_states).astype(np.uint32)


@storable
@dataclass(frozen=True, eq=False)
class Graph(Fsa, Packable):
    """Labels are tied states, and every arc but a final one takes a frame.

    Scores are log probabilities: the LM's, the lexicon's, silence's and the scaled transitions'.
    """

    words: np.ndarray  # on the first arc of a word's last phone, and elsewhere NO_WORD
    transitions: np.ndarray  # of the HMM; 0 on final arcs
    lm_scores: np.ndarray  # along a whole path, these add up to the LM's part of the scores

    @cached_property
    def ending_anywhere(self) -> "Graph":
        """This graph with every state final, for the best partial path of a failed search."""
        states = np.arange(self.num_states - 1)
        final = np.full_like(states, self.num_states - 1)
        arcs = pack_arcs(states, final, np.full_like(states, FINAL), np.zeros(len(states)))
        places = self.splits[1:-1].astype(np.int64)
        attributes = (self.words, self.transitions, self.lm_scores)
        return Graph(
            np.insert(self.arcs, places, arcs, axis=0),
            *(np.insert(values, places, 0) for values in attributes),
        )

    def packed(self) -> "PackedGraph":
        return PackedGraph(*self._compressed)

    @cached_property
    def _compressed(self) -> list[np.ndarray]:
        steps = self.arcs.astype(np.int32)
        steps[:, 1] -= self.sources
        steps[:, 0] = np.diff(self.sources, prepend=0)
        columns = [steps, self.words.astype(np.int32), self.transitions.astype(np.int32)]
        columns.append(self.lm_scores.astype(np.float32))
        return [np.frombuffer(zstandard.compress(each.tobytes()), np.uint8) for each in columns]


@storable
@dataclass(frozen=True, eq=False)
class PackedGraph:
    """A graph's arrays under Zstandard. An arc has its source as a step from that of the arc
    before, and its target as a step from its source, so that many arcs are alike."""

    arcs: np.ndarray
    words: np.ndarray
    transitions: np.ndarray
    lm_scores: np.ndarray

    def unpacked(self) -> Graph:
        arcs, words, transitions, lm_scores = map(_decompressed, vars(self).values())
        arcs = arcs.reshape(-1, 4)
        arcs[:, 0] = arcs[:, 0].cumsum(dtype=np.int32)
        arcs[:, 1] += arcs[:, 0]
        graph = Graph(arcs, words, transitions, lm_scores.view(np.float32))
        vars(graph)["_compressed"] = list(vars(self).values())  # so that saving it packs nothing
        return graph


def _decompressed(data: np.ndarray) -> np.ndarray:
    values = np.empty(zstandard.frame_content_size(data.data) // 4, np.int32)
    zstandard.ZstdDecompressor().stream_reader(data.data).readinto(values.data)
    return values


def check_labels(graphs: Iterable[Graph], num_scores: int) -> None:
    """Neither engine checks its indices, so a search first makes sure that they are in range."""
    needed = max(graph.max_label for graph in graphs) + 1
    require(needed <= num_scores, f"The graph needs {needed} scores a frame, not {num_scores}.")
