"""From the acceptor of an n-gram model back to its n-grams."""

import math
from collections.abc import Sequence

import numpy as np

from combo.common.ragged import expand
from combo.common.rows import ABSENT, Rows
from combo.corpus.ngrams.tables import END, NEVER, START, NgramModel, NgramTable
from combo.graphs.acceptor import EPSILON
from combo.graphs.grammar import Grammar
from combo.graphs.graph import FINAL


def ngrams_of(grammar: Grammar, words: Sequence[str]) -> NgramModel:
    """A model that scores every sentence as ``grammar`` does. ``words`` are by label.

    An n-gram is a history if it leads to another state than its longest suffix that is one.
    """
    end, start, words = len(words), len(words) + 1, [*words, END, START]
    tables: list[NgramTable] = []
    orders: list[tuple[Rows, np.ndarray]] = []  # the histories of each length, and their states
    histories, states = np.zeros((1, 0), np.int32), np.zeros(1, np.int64)
    while len(states):
        owners, arcs = expand(grammar.splits, states)
        reads_word = grammar.labels[arcs] != EPSILON
        owners, arcs = owners[reads_word], arcs[reads_word]
        lasts = np.where(grammar.labels[arcs] == FINAL, end, grammar.labels[arcs])
        tokens = np.column_stack([histories[owners], lasts.astype(np.int32)])
        targets, scores = grammar.targets[arcs], _log10(grammar.scores[arcs])
        if not tables:
            tokens = np.vstack([tokens, np.array([[start]], np.int32)])
            targets, scores = np.append(targets, grammar.start), np.append(scores, NEVER)
        is_history = (tokens[:, -1] != end) & (targets != _states_of_suffixes(tokens, orders))
        histories, states = tokens[is_history], targets[is_history].astype(np.int64)
        firsts, backoffs = grammar.splits[states], np.zeros(len(tokens))
        backs_off = grammar.labels[firsts] == EPSILON
        backoffs[is_history] = np.where(backs_off, _log10(grammar.scores[firsts]), NEVER)
        orders.append((Rows(histories), states))
        tables.append(NgramTable(words, tokens, scores, backoffs))
    return NgramModel(tables)


def _log10(scores: np.ndarray) -> np.ndarray:
    return scores.astype(float) / math.log(10)


def _states_of_suffixes(tokens: np.ndarray, orders: list[tuple[Rows, np.ndarray]]) -> np.ndarray:
    """Of each row's longest proper suffix that is a history."""
    found = np.zeros(len(tokens), np.int64)
    for length, (histories, states) in enumerate(orders, 1):
        places = histories.find(tokens[:, -length:])
        found[places != ABSENT] = states[places[places != ABSENT]]
    return found
