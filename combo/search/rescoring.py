"""A lattice under another language model."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache

import numpy as np

from combo.common.jit import kernel
from combo.graphs.fsa import EPSILON, FINAL, NOWHERE
from combo.graphs.grammar import Grammar
from combo.graphs.vocabulary import NO_WORD, UNKNOWN_WORD
from combo.search.lattice import Lattice

# --- A lattice under a closed grammar, which unlike an n-gram may read a word in many ways or none.


def constrain(lattice: Lattice, grammar: Grammar) -> Lattice:
    """The paths that ``grammar`` accepts, with its scores as the LM's. If there are none, all."""

    def arcs(state: int, label: int) -> Iterator[tuple[int, float]]:
        first, end = grammar.splits[state : state + 2]
        own = slice(*first + np.searchsorted(grammar.labels[first:end], [label, label + 1]))
        return zip(grammar.targets[own].tolist(), grammar.scores[own].tolist(), strict=True)

    @cache
    def steps(state: int, label: int) -> list[tuple[int, float]]:
        if label == NO_WORD:
            return [(state, 0.0)]
        nearby = [(state, 0.0), *arcs(state, EPSILON)]
        return [(end, paid + score) for near, paid in nearby for end, score in arcs(near, label)]

    reached, rows = defaultdict(set, {0: {grammar.start}}), []
    for arc, (source, target, label) in enumerate(lattice.arcs[:, :3].tolist()):
        for state in sorted(reached[source]):
            for following, score in steps(state, label):
                reached[target].add(following)
                rows.append((arc, (source, state), (target, following), score))
    if NOWHERE not in reached[lattice.num_states - 1]:
        return lattice
    pairs = sorted((node, state) for node, states in reached.items() for state in states)
    numbers = {pair: number for number, pair in enumerate(pairs)}
    table = np.array(sorted((numbers[a], numbers[b], arc, score) for arc, a, b, score in rows))
    (sources, targets, old), lm_scores = table.T[:3].astype(np.int64), table[:, 3]
    return lattice.with_lm_scores(old, sources, targets, lm_scores).connected()


# --- A lattice under another language model.

_UNSEEN = -25.0  # the log probability of a word that the LM lacks, if it has no unknown word


def rescore(lattice: Lattice, grammar: Grammar, labels: np.ndarray | None = None) -> Lattice:
    """Replace the LM scores by ``grammar``'s exact ones, splitting states by their history.

    ``labels`` has the grammar's label for each of the lattice's, if they number words differently.
    """
    if grammar.closed:
        return constrain(lattice, grammar)
    tables = (grammar.splits, grammar.targets, grammar.labels, grammar.scores)
    words = lattice.labels if labels is None else np.append(labels, FINAL)[lattice.labels]
    arcs = (lattice.splits, lattice.targets, words)
    old, sources, targets, lm_scores = _compose(
        *(each.astype(np.int64) for each in arcs), tables, grammar.start
    )
    return lattice.with_lm_scores(old, sources, targets, lm_scores)


@kernel
def _follow(grammar: tuple[np.ndarray, ...], state: int, word: int) -> tuple[int, float]:
    """The next state and the score of a word, backing off only where the LM must."""
    splits, targets, labels, scores = grammar
    for label in (word, UNKNOWN_WORD):
        history, score = state, 0.0
        while True:
            first, end = splits[history], splits[history + 1]
            arc = first + np.searchsorted(labels[first:end], label)
            if arc < end and labels[arc] == label:
                return targets[arc], score + scores[arc]
            if first == end or labels[first] != EPSILON:
                break
            history, score = targets[first], score + scores[first]
    return 0, _UNSEEN


@kernel
def _compose(
    splits: np.ndarray,
    targets: np.ndarray,
    labels: np.ndarray,
    grammar: tuple[np.ndarray, ...],
    start: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    histories = [[start] * int(node == 0) for node in range(len(splits) - 1)]  # LM states by node
    places = {(0, start): 0}
    firsts = np.zeros(len(splits), np.int64)  # the first new state of each node
    rows, scores = [(0, 0, 0)], [0.0]  # a first entry, dropped below, tells numba the types
    for node in range(len(histories)):
        firsts[node + 1] = firsts[node] + len(histories[node])
        for place, history in enumerate(histories[node]):
            for arc in range(splits[node], splits[node + 1]):
                following, score = history, 0.0
                if labels[arc] != NO_WORD:
                    following, score = _follow(grammar, history, labels[arc])
                key = (targets[arc], 0 if labels[arc] == FINAL else following)
                if key not in places:
                    places[key] = len(histories[key[0]])
                    histories[key[0]].append(key[1])
                rows.append((arc, firsts[node] + place, places[key]))
                scores.append(score)
    table = np.array(rows)[1:]
    return (
        table[:, 0],
        table[:, 1],
        firsts[targets[table[:, 0]]] + table[:, 2],
        np.array(scores)[1:],
    )
