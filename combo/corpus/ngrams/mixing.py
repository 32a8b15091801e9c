"""The linear interpolation of two back-off n-gram models, as one such model."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import cache

from combo.corpus.arpa import NEVER, START, NgramModel, Ngrams

_LOWEST_WEIGHT, _HIGHEST_WEIGHT = 0.1, 0.5
_AMPLE_WORDS = 1000  # of a text that is given the highest weight
_HIGHEST_LIST_WEIGHT = 0.2  # of all the words that are added with no text
_LEAST_LEFT = 1e-6  # probability after a history, for the words that it has no n-gram for


def text_weight(sentences: Sequence[Sequence[str]]) -> float:
    """A half, or less for a few sentences, whose words would otherwise turn up everywhere."""
    share = min(sum(map(len, sentences)) / _AMPLE_WORDS, 1)
    return round(max(_HIGHEST_WEIGHT * share, _LOWEST_WEIGHT), 2)


def with_words(model: NgramModel, words: Iterable[str], lexicon_size: int) -> NgramModel:
    """Each word that ``model`` lacks becomes as likely as a lexicon's average, after any history.

    A long list shares a smaller probability, so that the old words do not suffer.
    """
    lacking = [word for word in dict.fromkeys(words) if not probability(model, (word,))]
    if not lacking:
        return model
    flat = NgramModel([{(word,): (-math.log10(len(lacking)), 0.0) for word in lacking}])
    weight = min(len(lacking) / lexicon_size, _HIGHEST_LIST_WEIGHT)
    return interpolate(model, flat, weight)


def interpolate(old: NgramModel, new: NgramModel, weight: float) -> NgramModel:
    """Each n-gram of either model has exactly its mixed probability, ``weight`` being ``new``'s.

    Other words back off, with weights that leave them as much in all as the two models do.
    """
    mixed, parts = NgramModel([]), ((old, 1 - weight), (new, weight))
    for order in range(max(len(old.ngrams), len(new.ngrams))):
        table: Ngrams = {}
        followers = defaultdict(list)
        for ngram in _ngrams(old, order) | _ngrams(new, order):
            table[ngram] = (_log(sum(w * probability(model, ngram) for model, w in parts)), 0.0)
            followers[ngram[:-1]].append(ngram[1:])
        for history, suffixes in followers.items() if order else ():
            left = sum(w * _backoff(model, history) * _rest(model, suffixes) for model, w in parts)
            own = probability(mixed, history)  # a pruned model may lack the history itself
            mixed.ngrams[-1][history] = (_log(own), _log(left / _rest(mixed, suffixes)))
        mixed.ngrams.append(table)
    return mixed


def respelt(model: NgramModel, respell: Callable[[str], str]) -> NgramModel:
    """Two models must spell a word alike before they are mixed."""
    respell = cache(respell)
    return NgramModel(
        [{tuple(map(respell, key)): value for key, value in each.items()} for each in model.ngrams]
    )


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


def _backoff(model: NgramModel, history: tuple[str, ...]) -> float:
    if len(history) >= len(model.ngrams):
        return 1.0
    return 10 ** model.ngrams[len(history) - 1].get(history, (0.0, 0.0))[1]


def _rest(model: NgramModel, ngrams: Iterable[tuple[str, ...]]) -> float:
    """What the other words have after the history that these n-grams share."""
    return max(1 - sum(probability(model, ngram) for ngram in ngrams), _LEAST_LEFT)


def _log(share: float) -> float:
    return max(math.log10(share), NEVER) if share else NEVER
