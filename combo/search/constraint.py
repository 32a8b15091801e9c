"""A lattice under a closed grammar, which unlike an n-gram may read a word in many ways or none."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache

import numpy as np

from combo.graphs.acceptor import EPSILON, NOWHERE
from combo.graphs.grammar import Grammar
from combo.graphs.vocabulary import NO_WORD
from combo.search.lattice import Lattice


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
