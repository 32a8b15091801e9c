"""A Kneser-Ney n-gram from transcripts or other text."""

import math
from array import array
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from functools import cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from combo.common.ragged import ABSENT, Rows
from combo.language.ngram import (
    END,
    NEVER,
    START,
    UNKNOWN,
    BackoffModel,
    NgramModel,
    NgramTable,
    left_over,
    logarithms,
)
from combo.language.spelling import is_marker

START_TOKEN, END_TOKEN = 0, 1

_USUAL_DISCOUNTS = np.array([0.5, 1.0, 1.5])  # for a text too small to estimate its own
_LARGEST_SHARE = 0.9  # of a count that is discounted, so that an n-gram keeps some of its own

_LOWEST_WEIGHT, _HIGHEST_WEIGHT = 0.1, 0.5
_AMPLE_WORDS = 1000  # of a text that is given the highest weight
_HIGHEST_LIST_WEIGHT = 0.2  # of all the words that are added with no text

_TINY = 1e-30


def estimate_ngram(
    sentences: Iterable[Sequence[str]], vocabulary: Collection[str], order: int
) -> NgramModel:
    """Estimate a model in which words outside ``vocabulary`` are ``<unk>`` and noise is skipped."""
    numbers = {START: START_TOKEN, END: END_TOKEN}

    @cache
    def numbered(word: str) -> list[int]:
        if is_marker(word):
            return []
        return [numbers.setdefault(word if word in vocabulary else UNKNOWN, len(numbers))]

    text = array("i")
    for sentence in sentences:
        text.extend([START_TOKEN, *chain.from_iterable(map(numbered, sentence)), END_TOKEN])
    words, tables, tokens = list(numbers), [], np.zeros((1, 0), np.int32)
    for each in smooth(np.array(text or [START_TOKEN, END_TOKEN]), order):
        tokens = np.column_stack([tokens[each.prefixes], each.tokens.astype(np.int32)])
        weights = logarithms(each.probabilities), logarithms(each.backoffs)
        tables.append(NgramTable(words, tokens, *weights))
    return NgramModel(tables)


def interpolate(old: NgramModel, new: NgramModel, weight: float) -> NgramModel:
    """Each n-gram of either model has exactly its mixed probability, ``weight`` being ``new``'s.

    Other words back off, with weights that leave them as much in all as the two models do.
    """
    new = new.renamed(new.words, old.words)
    parts = [(old.renamed(old.words, new.words), 1 - weight), (new, weight)]

    def table(*rows: np.ndarray) -> NgramTable:
        tokens = Rows.distinct(np.concatenate(rows))[0].tokens
        mixed = np.sum([share * model.probabilities(tokens) for model, share in parts], 0)
        return NgramTable(new.words, tokens, logarithms(mixed), np.zeros(len(tokens)))

    tables: list[NgramTable] = []
    for order in reversed(range(max(len(old.ngrams), len(new.ngrams)))):
        rows = [model.ngrams[order].tokens for model, _ in parts if order < len(model.ngrams)]
        # A pruned model may lack the history of an n-gram.
        tables.insert(0, table(*rows, *(longer.tokens[:, :-1] for longer in tables[:1])))
    for order in range(1, len(tables)):
        histories, ngrams = tables[order - 1], tables[order].tokens
        left = sum(
            share * 10 ** model.backoffs(histories.tokens) * _rest(model, histories, ngrams)
            for model, share in parts
        )
        backoffs = left / _rest(NgramModel(tables[:order]), histories, ngrams)
        tables[order - 1] = replace(histories, backoffs=logarithms(backoffs))
    return NgramModel(tables)


def text_weight(sentences: Sequence[Sequence[str]]) -> float:
    """A half, or less for a few sentences, whose words would otherwise turn up everywhere."""
    share = min(sum(map(len, sentences)) / _AMPLE_WORDS, 1)
    return round(max(_HIGHEST_WEIGHT * share, _LOWEST_WEIGHT), 2)


def with_words(model: NgramModel, words: Iterable[str], lexicon_size: int) -> NgramModel:
    """Each word that ``model`` lacks becomes as likely as a lexicon's average, after any history.

    A long list shares a smaller probability, so that the old words do not suffer.
    """
    unigrams = model.ngrams[0]
    known = {word for (word,) in unigrams.take(unigrams.scores > NEVER)} - {START}
    lacking = [word for word in dict.fromkeys(words) if word not in known]
    if not lacking:
        return model
    flat = NgramModel([{(word,): (-math.log10(len(lacking)), 0.0) for word in lacking}])
    weight = min(len(lacking) / lexicon_size, _HIGHEST_LIST_WEIGHT)
    return interpolate(model, flat, weight)


def respelt(model: NgramModel, respell: Callable[[str], str]) -> NgramModel:
    """Two models must spell a word alike before they are mixed."""
    return model.renamed([respell(word) for word in model.words])


def probability(model: NgramModel, ngram: tuple[str, ...]) -> float:
    """Of the last word after the others. It is zero for a word that the model lacks."""
    words = model.words
    tokens = [words.index(word) if word in words else len(words) for word in ngram]
    return float(model.probabilities(np.array([tokens]))[0])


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


class Order(NamedTuple):
    """The n-grams of one length, sorted. Shorter ones are named by their place in their order."""

    prefixes: np.ndarray  # each without its last token
    tokens: np.ndarray  # that last token
    suffixes: np.ndarray  # each without its first token
    probabilities: np.ndarray
    backoffs: np.ndarray  # the weight of the suffix, for tokens that never follow the n-gram


def smooth(text: np.ndarray, order: int) -> list[Order]:
    """``text`` is sentences end to end, each between START_TOKEN and END_TOKEN."""
    orders, counts = _counted(text, order)
    for length, (ngrams, count) in enumerate(zip(orders, counts, strict=True)):
        if not length:
            ngrams.probabilities[:] = count / count.sum()
            continue
        shorter, discounts = orders[length - 1], _discounts(count)
        totals = np.bincount(ngrams.prefixes, count)[ngrams.prefixes]
        freed = np.bincount(ngrams.prefixes, discounts)[ngrams.prefixes] / totals
        shorter.backoffs[ngrams.prefixes] = freed
        own = (count - discounts) / totals
        ngrams.probabilities[:] = own + freed * shorter.probabilities[ngrams.suffixes]
    return orders


def as_model(orders: list[Order]) -> BackoffModel:
    """State 0 is the empty history, and each n-gram has a state, from START_TOKEN's at 1."""
    firsts = np.cumsum([0, 1, *(len(each.tokens) for each in orders)])
    prefixes, tokens, suffixes, probabilities, backoffs = map(
        np.concatenate, zip(*orders, strict=True)
    )
    shifts = np.repeat(firsts[:-2], np.diff(firsts)[1:])
    sources, fallbacks = prefixes + shifts, np.append(ABSENT, suffixes + shifts)
    is_history = np.bincount(sources, minlength=len(fallbacks)) > 0
    targets = np.arange(1, len(fallbacks))
    for _ in orders:
        targets = np.where(is_history[targets], targets, fallbacks[targets])
    with np.errstate(divide="ignore"):
        scores = np.log(probabilities)
    return BackoffModel(sources, tokens, targets, scores, fallbacks, np.log(np.append(1, backoffs)))


def _counted(text: np.ndarray, order: int) -> tuple[list[Order], list[np.ndarray]]:
    """The n-grams, and Kneser and Ney's counts: of the tokens that precede each, where any can."""
    orders: list[Order] = []
    counts: list[np.ndarray] = []
    ends = np.arange(len(text))  # the places at which an n-gram of this length ends
    ending = np.zeros(len(text), np.int64)  # and the last one found at each place
    size = int(text.max()) + 1
    while len(orders) < order and len(ends):
        keys, examples, numbers, count = np.unique(
            ending[ends - 1] * size + text[ends],
            return_index=True,
            return_inverse=True,
            return_counts=True,
        )
        suffixes = ending[ends[examples]]
        if counts:
            preceded = np.bincount(suffixes, minlength=len(counts[-1]))
            counts[-1] = np.where(preceded > 0, preceded, counts[-1])
        orders.append(Order(*np.divmod(keys, size), suffixes, *np.ones((2, len(keys)))))
        counts.append(count)
        ending[ends] = numbers
        ends = ends[text[ends] != END_TOKEN] + 1
    counts[0][START_TOKEN] = 0  # no sentence predicts its own start
    return orders, counts


def _discounts(counts: np.ndarray) -> np.ndarray:
    """What is taken from each count: one amount from 1, one from 2, and one from any more."""
    seen = np.bincount(counts.clip(max=5), minlength=6)[1:5]  # so many once, twice ...
    sizes, amounts = np.arange(1, 4), _USUAL_DISCOUNTS
    if seen.all():
        plain = seen[0] / (seen[0] + 2 * seen[1])
        estimates = sizes - (sizes + 1) * plain * seen[1:] / seen[:3]
        amounts = np.where(estimates > 0.1, estimates, plain.clip(min=0.1))
    return np.minimum(amounts, _LARGEST_SHARE * sizes)[counts.clip(max=3) - 1]


def _rest(model: NgramModel, histories: NgramTable, ngrams: np.ndarray) -> np.ndarray:
    """What each history leaves to the words that it has no n-gram for, once it has backed off."""
    groups, lower = histories.rows.find(ngrams[:, :-1]), model.probabilities(ngrams[:, 1:])
    return left_over(groups, lower, len(histories))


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
