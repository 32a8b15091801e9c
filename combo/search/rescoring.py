"""Rescoring a word lattice with another language model, or with a closed grammar.

An n-gram model is applied exactly, as by Kaldi's ``lattice-lmrescore-const-arpa``: a word backs off
only if its n-gram is missing. A lattice keeps the old LM's scores apart, so they are simply
subtracted. A closed grammar, unlike an n-gram, may read a word in many ways or in none, so it takes
a general composition.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np

from combo.common.jit import kernel
from combo.graphs.fsa import EPSILON, FINAL, NOWHERE
from combo.graphs.grammar import Grammar
from combo.graphs.vocabulary import NO_WORD, UNKNOWN_WORD
from combo.search.lattice import Lattice

_UNSEEN_SCORE = -25.0  # the log probability of a word that the LM lacks, if it has no unknown word


def rescore(lattice: Lattice, grammar: Grammar, labels: np.ndarray | None = None) -> Lattice:
    """Return ``lattice`` with the exact scores of ``grammar`` in place of its LM's.

    Its states are split so that each has one history.

    Args:
        lattice: A word lattice.
        grammar: An n-gram model, or a closed grammar. The latter removes the paths that it does not
            accept, unless that would leave none.
        labels: An n-gram model's label for each of the lattice's, if they number words differently.
    """
    if grammar.closed:
        return _constrain(lattice, grammar)
    tables = (grammar.splits, grammar.targets, grammar.labels, grammar.scores)
    words = lattice.labels if labels is None else np.append(labels, FINAL)[lattice.labels]
    arcs = (lattice.splits, lattice.targets, words)
    old_arcs, sources, targets, lm_scores = _compose(
        *(array.astype(np.int64) for array in arcs), tables, grammar.start
    )
    return lattice.with_lm_scores(old_arcs, sources, targets, lm_scores)


def follow_labels(grammar: Grammar, state: int, labels: Iterable[int]) -> tuple[int, float]:
    """Return the state that an n-gram reaches by some labels, and their log probability."""
    tables, total = (grammar.splits, grammar.targets, grammar.labels, grammar.scores), 0.0
    for label in labels:
        state, score = _follow(tables, state, label)
        total += score
    return state, total


@kernel
def _compose(
    splits: np.ndarray,
    targets: np.ndarray,
    labels: np.ndarray,
    grammar: tuple[np.ndarray, ...],
    start: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Compose a lattice, given by its splits, targets and labels, with an n-gram model.

    A new state is a node of the lattice with a history, which is a state of the LM. Nodes are in
    topological order, so all the histories of one are known when the loop reaches it.

    Returns:
        For each new arc, the lattice's arc behind it, its source, its target and its LM score.
    """
    # Only node 0 has a history yet. Numba could not tell the type of a plain empty list.
    histories = [[start] * int(node == 0) for node in range(len(splits) - 1)]
    history_indices = {(0, start): 0}
    first_states = np.zeros(len(splits), np.int64)  # the first new state of each node
    rows, scores = [(0, 0, 0)], [0.0]  # a first entry, dropped below, tells numba the types
    for node in range(len(histories)):
        first_states[node + 1] = first_states[node] + len(histories[node])
        for history_index, history in enumerate(histories[node]):
            for arc in range(splits[node], splits[node + 1]):
                following, score = history, 0.0
                if labels[arc] != NO_WORD:
                    following, score = _follow(grammar, history, labels[arc])
                key = (targets[arc], 0 if labels[arc] == FINAL else following)
                if key not in history_indices:
                    history_indices[key] = len(histories[key[0]])
                    histories[key[0]].append(key[1])
                rows.append((arc, first_states[node] + history_index, history_indices[key]))
                scores.append(score)
    table = np.array(rows)[1:]
    return (
        table[:, 0],
        table[:, 1],
        first_states[targets[table[:, 0]]] + table[:, 2],
        np.array(scores)[1:],
    )


@kernel
def _follow(grammar: tuple[np.ndarray, ...], state: int, word: int) -> tuple[int, float]:
    """Return the LM's next state and its score for ``word``, backing off only where it must.

    ``grammar`` holds the splits, targets, labels and scores of arcs that are sorted by label, so a
    back-off arc is the first of its state. A word that the LM lacks is tried as the unknown word.
    """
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
    return 0, _UNSEEN_SCORE


def _constrain(lattice: Lattice, grammar: Grammar) -> Lattice:
    """Return the paths that a closed ``grammar`` accepts, with its scores as the LM's.

    If it accepts none, the lattice is returned as it is.
    """

    def arcs(state: int, label: int) -> Iterator[tuple[int, float]]:
        """Return the target and the score of each arc with ``label`` out of a grammar's state."""
        first, end = grammar.splits[state : state + 2]
        low, high = first + np.searchsorted(grammar.labels[first:end], [label, label + 1])
        targets, scores = grammar.targets[low:high], grammar.scores[low:high]
        return zip(targets.tolist(), scores.tolist(), strict=True)

    @cache
    def steps(state: int, label: int) -> list[tuple[int, float]]:
        """Return every way to read ``label`` from a state, after one epsilon at most."""
        if label == NO_WORD:
            return [(state, 0.0)]
        return [
            (target, epsilon_score + score)
            for source, epsilon_score in [(state, 0.0), *arcs(state, EPSILON)]
            for target, score in arcs(source, label)
        ]

    # A state of the result is a pair: a node of the lattice, and a state of the grammar.
    reached, rows = defaultdict(set, {0: {grammar.start}}), []
    for arc, (source, target, label) in enumerate(lattice.arcs[:, :3].tolist()):
        for state in sorted(reached[source]):
            for following, score in steps(state, label):
                reached[target].add(following)
                rows.append(((source, state), (target, following), arc, score))
    if NOWHERE not in reached[lattice.num_states - 1]:
        return lattice

    pairs = sorted((node, state) for node, states in reached.items() for state in states)
    numbers = {pair: number for number, pair in enumerate(pairs)}
    numbered = [
        (numbers[source], numbers[target], arc, score) for source, target, arc, score in rows
    ]
    table = np.array(sorted(numbered))
    sources, targets, old_arcs = table.T[:3].astype(np.int64)
    return lattice.with_lm_scores(old_arcs, sources, targets, table[:, 3]).connected()
