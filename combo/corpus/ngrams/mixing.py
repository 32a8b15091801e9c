"""The linear interpolation of two back-off n-gram models, as one such model."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from combo.common.rows import Rows
from combo.corpus.ngrams.tables import NEVER, START, NgramModel, NgramTable, left_over, logarithms

_LOWEST_WEIGHT, _HIGHEST_WEIGHT = 0.1, 0.5
_AMPLE_WORDS = 1000  # of a text that is given the highest weight
_HIGHEST_LIST_WEIGHT = 0.2  # of all the words that are added with no text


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


def respelt(model: NgramModel, respell: Callable[[str], str]) -> NgramModel:
    """Two models must spell a word alike before they are mixed."""
    return model.renamed([respell(word) for word in model.words])


def probability(model: NgramModel, ngram: tuple[str, ...]) -> float:
    """Of the last word after the others. It is zero for a word that the model lacks."""
    words = model.words
    tokens = [words.index(word) if word in words else len(words) for word in ngram]
    return float(model.probabilities(np.array([tokens]))[0])


def _rest(model: NgramModel, histories: NgramTable, ngrams: np.ndarray) -> np.ndarray:
    """What each history leaves to the words that it has no n-gram for, once it has backed off."""
    groups, lower = histories.rows.find(ngrams[:, :-1]), model.probabilities(ngrams[:, 1:])
    return left_over(groups, lower, len(histories))
