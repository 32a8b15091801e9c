"""Estimating, mixing and pruning n-gram language models, as SRILM does for a Kaldi recipe.

:func:`estimate_ngram` uses interpolated, modified Kneser-Ney smoothing: see Chen and Goodman, "An
Empirical Study of Smoothing Techniques for Language Modeling". :func:`smooth` is its core, on
numbered tokens, and also serves models of other things than words.

:func:`interpolate` mixes two back-off models into one. :func:`prune_ngram` follows Stolcke,
"Entropy-based pruning of backoff language models".
"""

import math
from array import array
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from functools import cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from combo.common.ragged import ABSENT, SequenceTable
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

_LOWEST_WEIGHT, _HIGHEST_WEIGHT = 0.1, 0.5  # of a text that is mixed into a model
_AMPLE_WORDS = 1000  # of a text that is given the highest weight
_HIGHEST_LIST_WEIGHT = 0.2  # of all the words that are added with no text

_TINY = 1e-30  # the floor of a probability whose logarithm is taken in pruning


def estimate_ngram(
    sentences: Iterable[Sequence[str]], vocabulary: Collection[str], order: int
) -> NgramModel:
    """Estimate a model in which words outside ``vocabulary`` are ``<unk>`` and noise is skipped."""
    numbers = {START: START_TOKEN, END: END_TOKEN}

    @cache
    def tokens_of(word: str) -> list[int]:
        if is_marker(word):
            return []
        return [numbers.setdefault(word if word in vocabulary else UNKNOWN, len(numbers))]

    text = array("i")
    for sentence in sentences:
        text.extend([START_TOKEN, *chain.from_iterable(map(tokens_of, sentence)), END_TOKEN])
    words, tables, tokens = list(numbers), [], np.zeros((1, 0), np.int32)
    for ngrams in smooth(np.array(text or [START_TOKEN, END_TOKEN]), order):
        tokens = np.column_stack([tokens[ngrams.prefixes], ngrams.tokens.astype(np.int32)])
        weights = logarithms(ngrams.probabilities), logarithms(ngrams.backoffs)
        tables.append(NgramTable(words, tokens, *weights))
    return NgramModel(tables)


def interpolate(old: NgramModel, new: NgramModel, weight: float) -> NgramModel:
    """Return the linear interpolation of two models, in which ``new`` has ``weight``.

    Each n-gram of either model has exactly its mixed probability. Other words back off, with
    weights that leave them as much in all as the two models do.
    """
    new = new.renamed(new.words, old.words)
    parts = [(old.renamed(old.words, new.words), 1 - weight), (new, weight)]

    def mixed_table(*rows: np.ndarray) -> NgramTable:
        tokens = SequenceTable.distinct(np.concatenate(rows))[0].tokens
        mixed = np.sum([share * model.probabilities(tokens) for model, share in parts], 0)
        return NgramTable(new.words, tokens, logarithms(mixed), np.zeros(len(tokens)))

    tables: list[NgramTable] = []
    for order in reversed(range(max(len(old.ngrams), len(new.ngrams)))):
        rows = [model.ngrams[order].tokens for model, _ in parts if order < len(model.ngrams)]
        if tables:  # a pruned model may lack the history of a longer n-gram
            rows.append(tables[0].tokens[:, :-1])
        tables.insert(0, mixed_table(*rows))
    for order in range(1, len(tables)):
        histories, ngrams = tables[order - 1], tables[order].tokens
        left = sum(
            share
            * 10 ** model.backoffs(histories.tokens)
            * _mass_after_backoff(model, histories, ngrams)
            for model, share in parts
        )
        backoffs = left / _mass_after_backoff(NgramModel(tables[:order]), histories, ngrams)
        tables[order - 1] = replace(histories, backoffs=logarithms(backoffs))
    return NgramModel(tables)


def text_weight(sentences: Sequence[Sequence[str]]) -> float:
    """Return the weight with which a text's model is mixed into another.

    That is a half, or less for a few sentences, whose words would otherwise turn up everywhere.

    >>> text_weight([["yes"]]), text_weight([["yes"]] * 5000)
    (0.1, 0.5)
    """
    share = min(sum(map(len, sentences)) / _AMPLE_WORDS, 1)
    return round(max(_HIGHEST_WEIGHT * share, _LOWEST_WEIGHT), 2)


def with_words(model: NgramModel, words: Iterable[str], lexicon_size: int) -> NgramModel:
    """Return the model with the ``words`` that it lacks.

    After any history, each is as likely as the average word of a lexicon of ``lexicon_size``. A
    long list shares a smaller probability, so that the old words do not suffer.
    """
    unigrams = model.ngrams[0]
    known = {word for (word,) in unigrams.take(unigrams.scores > NEVER)} - {START}
    lacking = [word for word in dict.fromkeys(words) if word not in known]
    if not lacking:
        return model
    flat = NgramModel([{(word,): (-math.log10(len(lacking)), 0.0) for word in lacking}])
    weight = min(len(lacking) / lexicon_size, _HIGHEST_LIST_WEIGHT)
    return interpolate(model, flat, weight)


def respell_ngram(model: NgramModel, respell: Callable[[str], str]) -> NgramModel:
    """Return the model with its words respelt, since two must spell alike before they are mixed."""
    return model.renamed([respell(word) for word in model.words])


def ngram_probability(model: NgramModel, ngram: tuple[str, ...]) -> float:
    """Return the probability of the last word after the others, or zero if the model lacks it."""
    words = model.words
    tokens = [words.index(word) if word in words else len(words) for word in ngram]
    return float(model.probabilities(np.array([tokens]))[0])


def prune_ngram(model: NgramModel, most: int) -> NgramModel:
    """Return a model with the unigrams, and at most ``most`` longer n-grams.

    It keeps those whose removal would cost most in relative entropy. A model that is small enough
    is returned itself.
    """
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
    for table, table_costs in zip(longer, costs, strict=True):
        is_kept = table_costs > threshold
        survivors = table.take(is_kept)
        tables[-1] = replace(tables[-1], backoffs=_pruned_backoffs(model, tables, table, is_kept))
        tables.append(replace(survivors, backoffs=np.zeros(len(survivors))))
    while not tables[-1]:
        tables.pop()
    return NgramModel(tables)


class Order(NamedTuple):
    """The smoothed n-grams of one order, sorted, with one entry in each column for each n-gram.

    A prefix or a suffix is an index into the order below.
    """

    prefixes: np.ndarray  # each without its last token
    tokens: np.ndarray  # that last token
    suffixes: np.ndarray  # each without its first token
    probabilities: np.ndarray
    backoffs: np.ndarray  # the weight of the suffix, for tokens that never follow the n-gram


def smooth(text: np.ndarray, order: int) -> list[Order]:
    """Return the Kneser-Ney probabilities of each order, from the unigrams up.

    Args:
        text: The tokens of all sentences end to end, each sentence between ``START_TOKEN`` and
            ``END_TOKEN``. Tokens are numbered with no gaps.
        order: The highest order. The result has fewer if no sentence is that long.
    """
    orders, counts = _count_ngrams(text, order)
    for length, (ngrams, count) in enumerate(zip(orders, counts, strict=True)):
        if not length:
            ngrams.probabilities[:] = count / count.sum()
            continue
        shorter, discounts = orders[length - 1], _discounts(count)
        totals = np.bincount(ngrams.prefixes, count)[ngrams.prefixes]
        freed = np.bincount(ngrams.prefixes, discounts)[ngrams.prefixes] / totals
        shorter.backoffs[ngrams.prefixes] = freed
        discounted = (count - discounts) / totals
        ngrams.probabilities[:] = discounted + freed * shorter.probabilities[ngrams.suffixes]
    return orders


def as_model(orders: list[Order]) -> BackoffModel:
    """Return the result of :func:`smooth` as an automaton.

    State 0 is the empty history. Each n-gram has a state, beginning with ``START_TOKEN``'s at 1,
    but arcs lead only to those that some token follows.
    """
    first_states = np.cumsum([0, 1, *(len(ngrams.tokens) for ngrams in orders)])
    prefixes, tokens, suffixes, probabilities, backoffs = map(
        np.concatenate, zip(*orders, strict=True)
    )
    shifts = np.repeat(first_states[:-2], np.diff(first_states)[1:])
    sources, fallbacks = prefixes + shifts, np.append(ABSENT, suffixes + shifts)
    is_history = np.bincount(sources, minlength=len(fallbacks)) > 0
    targets = np.arange(1, len(fallbacks))
    for _ in orders:
        targets = np.where(is_history[targets], targets, fallbacks[targets])
    with np.errstate(divide="ignore"):
        scores = np.log(probabilities)
    return BackoffModel(sources, tokens, targets, scores, fallbacks, np.log(np.append(1, backoffs)))


def _count_ngrams(text: np.ndarray, order: int) -> tuple[list[Order], list[np.ndarray]]:
    """Return the n-grams of each order, and their Kneser-Ney counts.

    Below the highest order, that is the number of distinct tokens that precede an n-gram. One that
    starts a sentence keeps its plain count.
    """
    orders: list[Order] = []
    counts: list[np.ndarray] = []
    ends = np.arange(len(text))  # the positions at which an n-gram of this length ends
    ending = np.zeros(len(text), np.int64)  # the longest n-gram so far that ends at each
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
    """Return the discount of each count: one amount for 1, one for 2, and one for any more."""
    seen = np.bincount(counts.clip(max=5), minlength=6)[1:5]  # n-grams seen 1 to 4 times
    sizes, amounts = np.arange(1, 4), _USUAL_DISCOUNTS
    if seen.all():
        plain = seen[0] / (seen[0] + 2 * seen[1])
        estimates = sizes - (sizes + 1) * plain * seen[1:] / seen[:3]
        amounts = np.where(estimates > 0.1, estimates, plain.clip(min=0.1))
    return np.minimum(amounts, _LARGEST_SHARE * sizes)[counts.clip(max=3) - 1]


def _mass_after_backoff(model: NgramModel, histories: NgramTable, ngrams: np.ndarray) -> np.ndarray:
    """Return the lower order's probability of the words that each history has no n-gram for."""
    groups, lower = histories.rows.find(ngrams[:, :-1]), model.probabilities(ngrams[:, 1:])
    return left_over(groups, lower, len(histories))


def _removal_costs(model: NgramModel, table: NgramTable) -> np.ndarray:
    """Return, for each n-gram, the relative entropy between the model with it and without it."""
    histories, groups = SequenceTable.distinct(table.tokens[:, :-1])
    explicit = (10**table.scores).clip(min=_TINY)
    lower = model.probabilities(table.tokens[:, 1:]).clip(min=_TINY)
    backoff = (10 ** model.backoffs(histories.tokens)).clip(min=_TINY)[groups]
    rest = left_over(groups, lower)[groups]
    new_backoff = (backoff * rest + explicit) / (rest + lower)
    costs = explicit * np.log(explicit / (new_backoff * lower))
    costs += backoff * rest * np.log(backoff / new_backoff)
    return costs * _history_probabilities(model, histories.tokens)[groups]


def _history_probabilities(model: NgramModel, histories: np.ndarray) -> np.ndarray:
    """Return the probability of meeting each history. A sentence starts as often as one ends."""
    firsts = histories[:, :1].copy()
    if START in model.words and END in model.words:
        firsts[firsts == model.words.index(START)] = model.words.index(END)
    chances = model.probabilities(firsts)
    for length in range(2, histories.shape[1] + 1):
        chances *= model.probabilities(histories[:, :length])
    return chances


def _pruned_backoffs(
    model: NgramModel, shorter: list[NgramTable], table: NgramTable, is_kept: np.ndarray
) -> np.ndarray:
    """Return the back-off weights with which histories keep their total after pruning.

    Args:
        model: The model before pruning.
        shorter: The pruned tables so far, of which the last holds the histories.
        table: The n-grams of the next order, before pruning.
        is_kept: Whether each of those stays.
    """
    histories = shorter[-1]
    groups = histories.rows.find(table.tokens[:, :-1])
    is_known = groups != ABSENT
    table, is_kept, groups = table.take(is_known), is_kept[is_known], groups[is_known]

    def rest(lower: np.ndarray) -> np.ndarray:
        return left_over(groups, lower, len(histories))

    left = 10 ** model.backoffs(histories.tokens) * rest(model.probabilities(table.tokens[:, 1:]))
    left += np.bincount(groups, 10**table.scores * ~is_kept, len(histories))
    return logarithms(left / rest(NgramModel(shorter).probabilities(table.tokens[:, 1:]) * is_kept))
