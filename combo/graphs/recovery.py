"""The n-gram model in a decoding graph, for checkpoints of format 1, which hold no other copy."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from combo.corpus.ngrams.tables import END, START, NgramModel
from combo.graphs.compiler import GraphCompiler
from combo.graphs.grammar import Grammar
from combo.graphs.graph import FINAL, Graph
from combo.graphs.normalisation import normalised
from combo.graphs.word_paths import NO_FAN, Paths, WordPaths

_NOISE = 2e-3  # in the score of a word's path, from rounding and from merging states

History = tuple[str, ...]
_Found = dict[History, tuple[float, int]]  # each n-gram's score, and the fan that it leads to


def recover_grammar(graph: Graph, compiler: GraphCompiler) -> Grammar | None:
    """What ``compiler`` made ``graph`` from, or ``None`` if the graph does not show it.

    That takes pauses between words, and HMMs that begin with their first distribution.
    """
    hmm, words = compiler.hmm.config, compiler.vocabulary.words
    if not hmm.silence_probability or hmm.speech.distributions[0] or hmm.silence.distributions[0]:
        return None
    paths = WordPaths(graph, compiler.hmm, compiler.tree.context)
    unigrams = dict(_ngrams([()], paths.unigrams(), words))
    openings, start_score = _first_words(paths, unigrams, words)
    depths: dict[History, int] = {(): 0}
    orders = [unigrams, openings | _longer(unigrams, depths, paths, words)]
    while orders[-1]:
        orders.append(_longer(orders[-1], depths, paths, words))
    tables = [
        {
            ngram: ((score + start_score * (ngram[-1] == END)) / math.log(10), 0.0)
            for ngram, (score, _) in order.items()
        }
        for order in orders[:-1]
    ]
    return normalised(Grammar.build(NgramModel(tables), compiler.vocabulary))


def _longer(
    ngrams: _Found, depths: dict[History, int], paths: WordPaths, words: Sequence[str]
) -> _Found:
    """The next order. An n-gram is a history, and joins ``depths``, if it can back off more
    times than its suffix."""
    fans, fan_depths = {}, paths.depths.tolist()
    for ngram, (_, fan) in ngrams.items():
        if fan != NO_FAN and fan_depths[fan] > _depth_of_suffix(depths, ngram):
            fans[ngram], depths[ngram] = fan, fan_depths[fan]
    return dict(_ngrams([*fans], paths.after(np.array([*fans.values()])), words)) if fans else {}


def _depth_of_suffix(depths: dict[History, int], ngram: History) -> int:
    """Of the longest proper suffix that is a history."""
    while (ngram := ngram[1:]) not in depths:
        pass
    return depths[ngram]


def _ngrams(
    histories: Sequence[History], paths: Paths, words: Sequence[str]
) -> Iterator[tuple[History, tuple[float, int]]]:
    for origin, label, fan, score in zip(*(column.tolist() for column in paths), strict=True):
        yield (*histories[origin], END if label == FINAL else words[label]), (score, fan)


def _first_words(paths: WordPaths, unigrams: _Found, words: Sequence[str]) -> tuple[_Found, float]:
    """The bigrams that start a sentence, and the score of backing off at the start.

    The levels of the opening pause cannot be told apart, but a word's first path backs off least.
    """
    count = len(paths.opening)
    found = paths.from_arcs(paths.opening, np.arange(count), np.zeros(count))
    ngrams = list(_ngrams([(START,)] * count, found, words))
    firsts, lasts = dict(reversed(ngrams)), dict(ngrams)
    gains = [score - unigrams[n[1:]][0] for n, (score, _) in lasts.items() if n[1:] in unigrams]
    backoff = float(np.median(gains))
    bigrams = {
        ngram: (score - backoff, fan)
        for ngram, (score, fan) in firsts.items()
        if abs(score - backoff - unigrams.get(ngram[1:], (math.inf,))[0]) > _NOISE
    }
    return bigrams, backoff
