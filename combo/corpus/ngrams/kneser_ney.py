"""Interpolated, modified Kneser-Ney smoothing of numbered tokens.

See Chen and Goodman, "An Empirical Study of Smoothing Techniques for Language Modeling".
"""

from typing import NamedTuple

import numpy as np

from combo.common.rows import ABSENT
from combo.corpus.ngrams.backoff import BackoffModel

START_TOKEN, END_TOKEN = 0, 1

_USUAL_DISCOUNTS = np.array([0.5, 1.0, 1.5])  # for a text too small to estimate its own
_LARGEST_SHARE = 0.9  # of a count that is discounted, so that an n-gram keeps some of its own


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
