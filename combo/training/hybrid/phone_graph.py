"""The n-gram of the aligned phones, as the graph of all that the network could have heard."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from combo.graphs.tree import Tree
from combo.graphs.vocabulary import BOUNDARY, SILENCE
from combo.training.hybrid.biphones import biphone_windows


@dataclass(frozen=True)
class PhoneGraph:
    """A state is a history of phones, of which the last is being spoken. State 0 has none yet.

    A step either takes an arc, and is scored by the first tied state of its target, or stays, and
    is scored by the second.
    """

    sources: np.ndarray  # of the arcs, in order
    targets: np.ndarray
    probabilities: np.ndarray
    tied_states: np.ndarray  # (states, 2)
    initial: np.ndarray  # the probability of each state where a chunk starts, which is anywhere

    def scores_along(self, path: np.ndarray) -> np.ndarray:
        """The log probability of the arc into each state of a path but the first."""
        size = len(self.initial)
        arcs = np.searchsorted(self.sources * size + self.targets, path[:-1] * size + path[1:])
        return np.log(self.probabilities[arcs])


def phone_graph(
    sequences: Sequence[np.ndarray], tree: Tree, histories: int
) -> tuple[PhoneGraph, list[np.ndarray]]:
    """The graph, and each sequence's path from state 0.

    It is a trigram with no smoothing, and a 4-gram after the ``histories`` that gain most by it.
    """
    padded = [np.concatenate([[BOUNDARY] * 3, each]).astype(np.int64) for each in sequences]
    windows = np.concatenate([np.lib.stride_tricks.sliding_window_view(p, 3) for p in padded])
    follows = np.flatnonzero(windows[:, 2] != BOUNDARY)  # all but the first of each sequence
    shape = (int(windows.max()) + 1,) * 3
    long = np.ravel_multi_index(tuple(windows.T), shape)
    short = long % shape[0] ** 2
    useful = _most_useful(long[follows - 1], short[follows - 1], windows[follows, 2], histories)
    names, states = np.unique(np.where(np.isin(long, useful), long, short), return_inverse=True)

    pairs, counts = np.unique(
        states[follows - 1] * len(names) + states[follows], return_counts=True
    )
    sources, targets = np.divmod(pairs, len(names))
    _, before, phones = np.unravel_index(names, shape)
    contexts = biphone_windows(before, np.where(phones == BOUNDARY, SILENCE, phones))
    tied = [tree.tied_states(contexts, np.full(len(names), each)) for each in range(2)]
    graph = PhoneGraph(
        sources,
        targets,
        counts / np.bincount(sources, counts)[sources],
        np.stack(tied, axis=1).astype(np.int64),
        np.bincount(states) / len(states),
    )
    return graph, np.split(states, np.cumsum([len(each) + 1 for each in sequences])[:-1])


def _most_useful(long: np.ndarray, short: np.ndarray, phones: np.ndarray, count: int) -> np.ndarray:
    """The long histories under which ``phones`` gain most likelihood over the short ones."""
    gains = _log_probabilities(long, phones) - _log_probabilities(short, phones)
    names, places = np.unique(long, return_inverse=True)
    totals = np.bincount(places, gains)
    best = np.argsort(-totals, kind="stable")[:count]
    return names[best[totals[best] > 0]]


def _log_probabilities(histories: np.ndarray, phones: np.ndarray) -> np.ndarray:
    def times_seen(events: np.ndarray) -> np.ndarray:
        _, places, counts = np.unique(events, return_inverse=True, return_counts=True)
        return counts[places]

    return np.log(times_seen(histories * (phones.max() + 1) + phones) / times_seen(histories))
