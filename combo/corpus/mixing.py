"""The linear interpolation of two back-off n-gram models, as one such model."""

import math
from collections import defaultdict
from collections.abc import Sequence

from combo.corpus.arpa import NEVER, START, NgramModel, Ngrams

_LOWEST_WEIGHT, _HIGHEST_WEIGHT = 0.1, 0.5
_AMPLE_WORDS = 1000  # of a text that is given the highest weight
_LEAST_LEFT = 1e-6  # probability after a history, for the words that it has no n-gram for


def text_weight(sentences: Sequence[Sequence[str]]) -> float:
    """A half, or less for a few sentences, whose words would otherwise be heard everywhere."""
    share = min(sum(map(len, sentences)) / _AMPLE_WORDS, 1)
    return round(max(_HIGHEST_WEIGHT * share, _LOWEST_WEIGHT), 2)


def interpolate(old: NgramModel, new: NgramModel, weight: float) -> NgramModel:
    """Each n-gram of either model has exactly its mixed probability, ``weight`` being ``new``'s.

    Other words back off, with the weights that make each history sum to one.
    """
    mixed = NgramModel([])
    for order in range(max(len(old.ngrams), len(new.ngrams))):
        table: Ngrams = {}
        listed: dict[tuple[str, ...], float] = defaultdict(float)  # of each history's n-grams
        shorter: dict[tuple[str, ...], float] = defaultdict(float)  # and of the same, backed off
        for ngram in _ngrams(old, order) | _ngrams(new, order):
            share = (1 - weight) * probability(old, ngram) + weight * probability(new, ngram)
            table[ngram] = (math.log10(share) if share else NEVER, 0.0)
            if order:
                listed[ngram[:-1]] += share
                shorter[ngram[:-1]] += probability(mixed, ngram[1:])
        for history, share in listed.items():
            left, below = (max(1 - each, _LEAST_LEFT) for each in (share, shorter[history]))
            own = probability(mixed, history)  # a pruned model may lack the history itself
            mixed.ngrams[-1][history] = (
                math.log10(own) if own else NEVER,
                math.log10(left / below),
            )
        mixed.ngrams.append(table)
    return mixed


def probability(model: NgramModel, ngram: tuple[str, ...]) -> float:
    """Of the last word after the others. It is zero for a word that the model lacks."""
    tables, score = model.ngrams, 0.0
    ngram = ngram[-len(tables) :]
    while (entry := tables[len(ngram) - 1].get(ngram)) is None:
        if len(ngram) == 1:
            return 0.0
        score += tables[len(ngram) - 2].get(ngram[:-1], (0.0, 0.0))[1]
        ngram = ngram[1:]
    return 0.0 if ngram[-1] == START or entry[0] <= NEVER else 10 ** (score + entry[0])


def _ngrams(model: NgramModel, order: int) -> Ngrams:
    return model.ngrams[order] if order < len(model.ngrams) else {}
