"""From the acceptor of an n-gram model back to its n-grams."""

import math
from collections.abc import Mapping, Sequence
from typing import TypeVar

from combo.corpus.arpa import END, NEVER, START, NgramModel, Ngrams
from combo.graphs.acceptor import EPSILON
from combo.graphs.grammar import Grammar
from combo.graphs.graph import FINAL

History = tuple[str, ...]
Value = TypeVar("Value")


def ngrams_of(grammar: Grammar, words: Sequence[str]) -> NgramModel:
    """A model that scores every sentence as ``grammar`` does. ``words`` are by label.

    An n-gram is a history if it leads to another state than its longest suffix that is one.
    """
    splits, targets, labels = (
        each.tolist() for each in (grammar.splits, grammar.targets, grammar.labels)
    )
    scores = (grammar.scores.astype(float) / math.log(10)).tolist()
    states: dict[History, int] = {(): 0}
    tables: list[Ngrams] = []
    histories: list[History] = [()]
    while histories:
        arcs = [
            ((*history, END if labels[arc] == FINAL else words[labels[arc]]), arc)
            for history in histories
            for arc in range(splits[states[history]], splits[states[history] + 1])
            if labels[arc] != EPSILON
        ]
        table = {ngram: (scores[arc], 0.0) for ngram, arc in arcs}
        ends = {ngram: targets[arc] for ngram, arc in arcs if labels[arc] != FINAL}
        if not tables:
            table[START,], ends[START,] = (NEVER, 0.0), grammar.start
        histories = [ngram for ngram, end in ends.items() if end != of_suffix(states, ngram)]
        for history in histories:
            first = splits[ends[history]]
            backoff = scores[first] if labels[first] == EPSILON else NEVER
            states[history], table[history] = ends[history], (table[history][0], backoff)
        tables.append(table)
    return NgramModel(tables)


def of_suffix(values: Mapping[History, Value], ngram: History) -> Value:
    """The value of the longest proper suffix that has one. The empty history must."""
    while (ngram := ngram[1:]) not in values:
        pass
    return values[ngram]
