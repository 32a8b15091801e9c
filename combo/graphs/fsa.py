"""Graphs as arrays: the finished form that is searched, and the working form that is compiled.

A :class:`Graph` is what Kaldi calls HCLG, or the training graph of one utterance. It has k2's
layout and no epsilons, and both engines search it. Lattices share its base class, :class:`Fsa`.

An :class:`Acceptor` is what a graph is while it is compiled, and the functions on it stand in for
OpenFst's. Weights move only within a word's or a phone's own arcs, and paths are never merged, so
every operation keeps the set of paths and their scores. Best paths and summed posteriors both hold.
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import zstandard

from combo.common.errors import require
from combo.common.jit import kernel
from combo.common.ragged import expand, splits_of_rows
from combo.common.storable import Packable, storable

FsaT = TypeVar("FsaT", bound="Fsa")  # a graph or a lattice

FINAL = -1  # the label of every arc into the final state, and of no other

EPSILON = -2  # the label of an arc that reads nothing, since 0 is a tied state and a phone
NOWHERE = -1  # the target of a final arc

# An arc of an Acceptor. Its label is a word, a phone or a tied state, as compilation goes on.
# ``score`` is the whole weight. Along a path, ``other`` adds up to the part that is not the LM's.
_ARC = np.dtype(
    [(name, np.int32) for name in ("source", "target", "label", "word", "transition")]
    + [(name, np.float32) for name in ("score", "other")]
)

_SCORE_QUANTUM = 1e-4  # closer scores count as equal when states are merged


@dataclass(frozen=True, eq=False)
class Fsa:
    """An acceptor in k2's layout, whose ``arcs`` are as :func:`pack_arcs` gives them.

    State 0 is the start, the last state is final, and arcs are sorted by their source. The fields
    of a subclass are attributes with one value for each arc, as k2's are.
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

    def with_scores(self: FsaT, scores: np.ndarray) -> FsaT:
        """Return a copy with these scores on its arcs."""
        return replace(self, arcs=pack_arcs(self.sources, self.targets, self.labels, scores))

    def subset(self: FsaT, kept: np.ndarray) -> FsaT:
        """Return the arcs that ``kept`` selects, in that order, with their states renumbered."""
        arcs, *attributes = (getattr(self, field.name)[kept] for field in fields(self))
        arcs[:, :2] = np.unique(arcs[:, :2], return_inverse=True)[1].reshape(-1, 2)
        return type(self)(arcs, *attributes)

    @cached_property
    def max_label(self) -> int:
        return int(self.labels.max())

    @cached_property
    def splits(self) -> np.ndarray:
        """Return the row splits from each state to its arcs."""
        return splits_of_rows(self.sources, self.num_states).astype(np.uint32)


@storable
@dataclass(frozen=True, eq=False)
class Graph(Fsa, Packable):
    """A decoding or training graph. Labels are tied states, and all but final arcs take a frame.

    A score is a sum of log probabilities: the LM's, the lexicon's, silence's and the scaled
    transitions'.
    """

    words: np.ndarray  # on the first arc of a word's last phone, and elsewhere NO_WORD
    transitions: np.ndarray  # of the HMM; 0 on final arcs
    lm_scores: np.ndarray  # along a whole path, these add up to the LM's part of the scores

    @cached_property
    def ending_anywhere(self) -> "Graph":
        """Return a copy with every state final, for the best partial path of a failed search."""
        states = np.arange(self.num_states - 1)
        final = np.full_like(states, self.num_states - 1)
        arcs = pack_arcs(states, final, np.full_like(states, FINAL), np.zeros(len(states)))
        positions = self.splits[1:-1].astype(np.int64)
        attributes = (self.words, self.transitions, self.lm_scores)
        return Graph(
            np.insert(self.arcs, positions, arcs, axis=0),
            *(np.insert(values, positions, 0) for values in attributes),
        )

    def packed(self) -> "PackedGraph":
        """Return the compressed form in which a checkpoint stores the graph."""
        return PackedGraph(*self._compressed)

    @cached_property
    def _compressed(self) -> list[np.ndarray]:
        steps = self.arcs.astype(np.int32)
        steps[:, 1] -= self.sources
        steps[:, 0] = np.diff(self.sources, prepend=0)
        columns = [steps, self.words.astype(np.int32), self.transitions.astype(np.int32)]
        columns.append(self.lm_scores.astype(np.float32))
        return [np.frombuffer(zstandard.compress(column.tobytes()), np.uint8) for column in columns]


@storable
@dataclass(frozen=True, eq=False)
class PackedGraph:
    """A graph's arrays, compressed with Zstandard.

    An arc has its source as a step from that of the arc before, and its target as a step from its
    source, so that many arcs are alike.
    """

    arcs: np.ndarray
    words: np.ndarray
    transitions: np.ndarray
    lm_scores: np.ndarray

    def unpacked(self) -> Graph:
        """Return the graph that was packed."""
        arcs, words, transitions, lm_scores = map(_decompressed, vars(self).values())
        arcs = arcs.reshape(-1, 4)
        arcs[:, 0] = arcs[:, 0].cumsum(dtype=np.int32)
        arcs[:, 1] += arcs[:, 0]
        graph = Graph(arcs, words, transitions, lm_scores.view(np.float32))
        vars(graph)["_compressed"] = list(vars(self).values())  # so that saving it packs nothing
        return graph


def pack_arcs(
    sources: np.ndarray, targets: np.ndarray, labels: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """Return arcs in k2's layout: (arcs, 4) int32, whose last column has the bits of a float32."""
    columns = [sources, targets, labels, scores.astype(np.float32).view(np.int32)]
    return np.stack([column.astype(np.int32, copy=False) for column in columns], axis=1)


def check_labels(graphs: Iterable[Graph], num_scores: int) -> None:
    """Raise an error if a graph has a tied state beyond the ``num_scores`` of a frame.

    Neither engine checks its indices, so a search calls this first.
    """
    needed = max(graph.max_label for graph in graphs) + 1
    require(needed <= num_scores, f"The graph needs {needed} scores a frame, not {num_scores}.")


def _decompressed(data: np.ndarray) -> np.ndarray:
    values = np.empty(zstandard.frame_content_size(data.data) // 4, np.int32)
    zstandard.ZstdDecompressor().stream_reader(data.data).readinto(values.data)
    return values


@dataclass(frozen=True)
class Acceptor:
    """One or more acceptors, one for each start state, which share an array of arcs in any order.

    An arc is a record of ``source``, ``target``, ``label``, ``word``, ``transition``, ``score`` and
    ``other``. There is no final state: a path ends with an arc labelled ``FINAL`` that leads
    ``NOWHERE``.
    """

    arcs: np.ndarray
    num_states: int
    starts: np.ndarray

    def by_source(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the arcs sorted by source, and the row splits from each state to its arcs."""
        splits = splits_of_rows(self.arcs["source"], self.num_states)
        return _sort_by_source(self.arcs, splits), splits


def make_arcs(source: np.ndarray, **columns: np.ndarray | float) -> np.ndarray:
    """Return arcs for an :class:`Acceptor` with the given columns, and zeros in the rest."""
    arcs = np.zeros(len(source), _ARC)
    for name, values in {"source": source, **columns}.items():
        arcs[name] = values
    return arcs


def join_arcs(parts: list[np.ndarray]) -> np.ndarray:
    """Concatenate arrays of arcs.

    It copies raw bytes, since NumPy copies records field by field. Indexing is as slow, which is
    why this package selects arcs with ``take`` and ``compress`` where there are many.
    """
    return np.concatenate([part.view(f"V{_ARC.itemsize}") for part in parts]).view(_ARC)


def share_prefix(
    parents: np.ndarray, symbols: np.ndarray, scores: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Build one level of a prefix tree, in which paths with one parent and symbol share a node.

    Args:
        parents: The node that each path has reached.
        symbols: The next symbol of each path, below 2**24.
        scores: The log probability of each path.

    Returns:
        Each path's node, one path of each node, and the log of each node's summed probability. To
        pay that on entering the node pushes the weights, so that the search sees those that lie
        ahead.
    """
    keys = parents.astype(np.int64) << 24 | symbols
    _, examples, nodes = np.unique(keys, return_index=True, return_inverse=True)
    best = np.full(len(examples), -np.inf)
    np.maximum.at(best, nodes, scores.astype(best.dtype))
    return nodes, examples, best + np.log(np.bincount(nodes, np.exp(scores - best[nodes])))


def remove_epsilons(acceptor: Acceptor) -> Acceptor:
    """Join each run of epsilon arcs, which has at most one word, to the arcs that follow it."""
    arcs, splits = acceptor.by_source()
    is_epsilon = arcs["label"] == EPSILON
    survives = np.zeros(acceptor.num_states + 1, bool)  # the spare entry is for NOWHERE
    survives[arcs["target"][~is_epsilon]] = survives[acceptor.starts] = True
    pending, finished = arcs.compress(survives[arcs["source"]]), []
    while len(pending):
        is_epsilon = pending["label"] == EPSILON
        finished.append(pending.compress(~is_epsilon))
        epsilons = pending.compress(is_epsilon)
        before, after = expand(splits, epsilons["target"])
        pending = arcs.take(after)
        pending["source"] = epsilons["source"][before]
        for name in ("word", "score", "other"):
            pending[name] += epsilons[name][before]
    return replace(acceptor, arcs=join_arcs(finished))


def minimise(acceptor: Acceptor, apart: np.ndarray | None = None) -> Acceptor:
    """Merge states with the same future. The acceptor need not be deterministic.

    This is Moore's refinement, with a 64-bit hash of a state's future as its class. ``apart``
    gives the first states a class to start from: knowing that two differ spares many rounds.
    """
    arcs, splits = acceptor.by_source()
    signatures, targets = _signatures(arcs), arcs["target"].copy()
    hashes, count = np.zeros(acceptor.num_states + 1, np.uint64), 0
    if apart is not None:
        hashes[: len(apart)] = apart
    while True:
        for _ in range(4):  # counting the classes takes a sort, so it is not done every round
            hashes = _refine(hashes, signatures, targets, splits)
        previous, count = count, 1 + int(np.count_nonzero(np.diff(np.sort(hashes[:-1]))))
        if count == previous:
            break
    _, examples, classes = np.unique(hashes[:-1], return_index=True, return_inverse=True)
    sources, surviving = expand(splits, examples)
    arcs = arcs[surviving]
    arcs["source"] = sources
    arcs["target"] = np.append(classes, NOWHERE)[arcs["target"]]
    return Acceptor(arcs, len(examples), classes[acceptor.starts])


def separate(acceptor: Acceptor) -> list[np.ndarray]:
    """Return the arcs of each acceptor, numbered from its start, with one final state at the end.

    States that the search visits together get near numbers, which the CPU's cache rewards. States
    that the start does not reach are dropped.
    """
    arcs, splits = _renumber(*acceptor.by_source(), acceptor.starts.astype(np.int64))
    return np.split(arcs[: splits[-1]], splits[1:-1])


@kernel
def _sort_by_source(arcs: np.ndarray, splits: np.ndarray) -> np.ndarray:
    result, next_slots = np.empty_like(arcs), splits.copy()
    for arc in arcs:
        result[next_slots[arc.source]] = arc
        next_slots[arc.source] += 1
    return result


@kernel
def _mix(value: np.uint64) -> np.uint64:
    """Scramble 64 bits, as the last step of SplitMix64 does."""
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


@kernel
def _signatures(arcs: np.ndarray) -> np.ndarray:
    """Return a hash of all that each arc carries, other than its states."""
    signatures = np.empty(len(arcs), np.uint64)
    for index, arc in enumerate(arcs):
        score, other = round(arc.score / _SCORE_QUANTUM), round(arc.other / _SCORE_QUANTUM)
        value = np.uint64(0x9E3779B97F4A7C15)
        for part in (
            np.int64(arc.label),
            np.int64(arc.word),
            np.int64(arc.transition),
            score,
            other,
        ):
            value = _mix(value + np.uint64(part))
        signatures[index] = value
    return signatures


@kernel
def _refine(
    hashes: np.ndarray, signatures: np.ndarray, targets: np.ndarray, splits: np.ndarray
) -> np.ndarray:
    """Add each state's arcs, and the hashes of their targets, to its own hash."""
    refined = hashes.copy()
    for state in range(len(splits) - 1):
        for arc in range(splits[state], splits[state + 1]):
            refined[state] += _mix(signatures[arc] + hashes[targets[arc]])
    return refined


@kernel
def _renumber(
    arcs: np.ndarray, splits: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the arcs that each start reaches, and the row splits from starts to those arcs."""
    result, result_splits = np.empty_like(arcs), np.zeros(len(starts) + 1, np.int64)
    numbers = np.full(len(splits) - 1, -1)
    order, stack = np.empty_like(numbers), np.empty_like(numbers)
    filled = 0
    for index, start in enumerate(starts):
        numbers[start], order[0], stack[0] = 0, start, start
        count = depth = 1
        while depth:
            depth -= 1
            for arc in arcs[splits[stack[depth]] : splits[stack[depth] + 1]]:
                if arc.label != FINAL and numbers[arc.target] < 0:
                    numbers[arc.target], order[count], stack[depth] = count, arc.target, arc.target
                    count, depth = count + 1, depth + 1
        for state in order[:count]:
            for arc in arcs[splits[state] : splits[state + 1]]:
                result[filled] = arc
                result[filled].source = numbers[state]
                result[filled].target = count if arc.label == FINAL else numbers[arc.target]
                filled += 1
        result_splits[index + 1] = filled
    return result, result_splits
