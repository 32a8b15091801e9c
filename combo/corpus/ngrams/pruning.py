"""Stolcke, "Entropy-based pruning of backoff language models"."""

from dataclasses import replace

import numpy as np

from combo.common.rows import ABSENT, Rows
from combo.corpus.ngrams.tables import END, START, NgramModel, NgramTable, left_over, logarithms

_TINY = 1e-30


def pruned(model: NgramModel, most: int) -> NgramModel:
    """The unigrams, and at most ``most`` longer n-grams: those whose loss would cost most."""
    unigrams, *longer = model.ngrams
    if sum(map(len, longer)) <= most:
        return model
    costs = [_removal_costs(model, table) for table in longer]
    for order in reversed(range(1, len(longer))):  # a history is worth as much as what follows it
        prefixes = longer[order - 1].rows.find(longer[order].tokens[:, :-1])
        is_known = prefixes != ABSENT
        np.maximum.at(costs[order - 1], prefixes[is_known], costs[order][is_known])
    threshold = np.partition(np.concatenate(costs), -most - 1)[-most - 1]
    tables = [unigrams]
    for table, own in zip(longer, costs, strict=True):
        kept = table.take(own > threshold)
        tables[-1] = replace(tables[-1], backoffs=_backoffs(model, tables, table, own > threshold))
        tables.append(replace(kept, backoffs=np.zeros(len(kept))))
    while not tables[-1]:
        tables.pop()
    return NgramModel(tables)


def _removal_costs(model: NgramModel, table: NgramTable) -> np.ndarray:
    """The relative entropy between the model, and the model without each one n-gram."""
    histories, groups = Rows.distinct(table.tokens[:, :-1])
    own = (10**table.scores).clip(min=_TINY)
    lower = model.probabilities(table.tokens[:, 1:]).clip(min=_TINY)
    backoff = (10 ** model.backoffs(histories.tokens)).clip(min=_TINY)[groups]
    rest = left_over(groups, lower)[groups]
    new_backoff = (backoff * rest + own) / (rest + lower)
    costs = own * np.log(own / (new_backoff * lower))
    costs += backoff * rest * np.log(backoff / new_backoff)
    return costs * _chances(model, histories.tokens)[groups]


def _chances(model: NgramModel, histories: np.ndarray) -> np.ndarray:
    """Of meeting each history. A sentence starts as often as one ends."""
    firsts = histories[:, :1].copy()
    if START in model.words and END in model.words:
        firsts[firsts == model.words.index(START)] = model.words.index(END)
    chances = model.probabilities(firsts)
    for length in range(2, histories.shape[1] + 1):
        chances *= model.probabilities(histories[:, :length])
    return chances


def _backoffs(
    model: NgramModel, shorter: list[NgramTable], table: NgramTable, is_kept: np.ndarray
) -> np.ndarray:
    """Of the last of the pruned tables ``shorter``, whose histories keep their total."""
    histories = shorter[-1]
    groups = histories.rows.find(table.tokens[:, :-1])
    is_known = groups != ABSENT
    table, is_kept, groups = table.take(is_known), is_kept[is_known], groups[is_known]

    def rest(lower: np.ndarray) -> np.ndarray:
        return left_over(groups, lower, len(histories))

    left = 10 ** model.backoffs(histories.tokens) * rest(model.probabilities(table.tokens[:, 1:]))
    left += np.bincount(groups, 10**table.scores * ~is_kept, len(histories))
    return logarithms(left / rest(NgramModel(shorter).probabilities(table.tokens[:, 1:]) * is_kept))
