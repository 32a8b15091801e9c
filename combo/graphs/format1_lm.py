"""Recovering the n-gram model from a decoding graph, for checkpoints of format 1.

Those hold no other copy of their model, which rescoring and adding words need. This module is thus
a migration of stored data, which later formats do not need.

:func:`recover_grammar` follows the graph from one word to the next, always with a pause between
them. On such a way the graph backs off at one place, a *fan*: the arcs from one state into the
pause, or with quinphones into the word's last phone. Its *levels* are the states of the language
model along which a history backs off. Removing epsilons left them in that order, each with its arcs
sorted by tied state.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from combo.common.ragged import expand, rows_of, splits_of_rows
from combo.graphs.compiler import GraphCompiler
from combo.graphs.fsa import FINAL, Graph
from combo.graphs.grammar import Grammar, normalised
from combo.graphs.hmm import Hmm
from combo.graphs.vocabulary import NO_WORD, SILENCE
from combo.language.ngram import END, START, NgramModel

_NO_FAN = -1

_NOISE = 2e-3  # in the score of a word's path, from rounding and from merging states

_History = tuple[str, ...]
_Ngrams = dict[_History, tuple[float, int]]  # each n-gram's score, and the fan that it leads to


class _Paths(NamedTuple):
    """Paths that each lead from some arcs of a fan, through one word, to the next fan."""

    origins: np.ndarray
    words: np.ndarray  # or FINAL
    fans: np.ndarray  # NO_FAN after FINAL
    scores: np.ndarray  # the language model's part


class _WordPaths:
    """The fans of a graph, and the paths between them.

    The graph spreads scores over neighbouring arcs. To make them comparable, each fan's are
    measured from the total of its last level, which holds the unigrams.
    """

    def __init__(self, graph: Graph, hmm: Hmm, context: int) -> None:
        self._graph, transitions = graph, graph.transitions
        is_final, has_word = graph.labels == FINAL, graph.words != NO_WORD
        enters, goes_on = hmm.begins_phone[transitions] | is_final, _straight_on(hmm)[transitions]
        pauses = enters & (hmm.transitions.phone[transitions] == SILENCE)
        exits, to_exits = _ways_out(graph, graph.sources[pauses], goes_on & ~enters)
        ending = np.flatnonzero(has_word & (exits[graph.targets] >= 0))
        self.opening = np.flatnonzero(pauses & (graph.sources == 0))  # the arcs that start a path

        # For each arc that ends a word: the fan that follows, and the LM's score as far as that.
        self._fans, self._rests = np.full(len(transitions), _NO_FAN), np.zeros(len(transitions))
        if context > 1:
            keys = np.stack(
                [graph.sources[ending], graph.words[ending], transitions[ending]], axis=1
            )
            fans = self._fans[ending] = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
            self._lay_out(ending, fans)
        else:
            arcs, last = np.flatnonzero(pauses), graph.targets[ending]
            states, fans = np.unique(graph.sources[arcs], return_inverse=True)
            self._fans[ending] = np.searchsorted(states, exits[last])
            self._rests[ending] = graph.lm_scores[ending] + to_exits[last]
            self._lay_out(arcs, fans)
        self._rests[ending] += self._totals[self._fans[ending]]
        self._rests[is_final] = graph.lm_scores[is_final]
        self._ends = (self._fans != _NO_FAN) | is_final
        self._usable = np.flatnonzero(self._ends | goes_on & ~has_word)
        self._splits = splits_of_rows(graph.sources[self._usable], graph.num_states)

    def _lay_out(self, arcs: np.ndarray, fans: np.ndarray) -> None:
        """Sort the arcs by fan, and begin a new level wherever their tied states stop rising."""
        order = np.argsort(fans, kind="stable")
        self._arcs, fans, labels = arcs[order], fans[order], self._graph.labels[arcs[order]]
        begins = (np.diff(fans, prepend=_NO_FAN) > 0) | (np.diff(labels, prepend=0) <= 0)
        self._level_splits = np.append(np.flatnonzero(begins), len(arcs))  # level -> its arcs
        self._fan_splits = splits_of_rows(fans[begins], 0)  # fan -> its levels
        scores = self._graph.lm_scores[self._arcs].astype(float)
        totals = np.logaddexp.reduceat(scores, self._level_splits[:-1])
        self._totals = totals[self._fan_splits[1:] - 1]

    @property
    def depths(self) -> np.ndarray:
        """Return how many times each fan backs off."""
        return np.diff(self._fan_splits) - 1

    def unigrams(self) -> _Paths:
        """Return the paths from the commonest last level. A few histories may never back off."""
        lasts = self._fan_splits[1:] - 1
        states = self._graph.targets[self._arcs[self._level_splits[lasts]]]
        return self._from_levels(lasts[states == np.bincount(states).argmax()][:1])

    def after(self, fans: np.ndarray) -> _Paths:
        """Return the paths that leave these fans with no back-off. Origins index ``fans``."""
        return self._from_levels(self._fan_splits[fans])

    def from_arcs(self, arcs: np.ndarray, origins: np.ndarray, scores: np.ndarray) -> _Paths:
        """Return one path for each origin and word, sorted by origin, with ``scores`` added."""
        graph, finished = self._graph, []
        states, scores = graph.targets[arcs], scores + graph.lm_scores[arcs]
        while len(states):
            chosen, indices = expand(self._splits, states)
            arcs = self._usable[indices]
            ending, ends = arcs[self._ends[arcs]], chosen[self._ends[arcs]]
            words = np.where(graph.labels[ending] == FINAL, FINAL, graph.words[ending])
            totals = scores[ends] + self._rests[ending]
            finished.append((origins[ends], words, self._fans[ending], totals))
            chosen, arcs = chosen[~self._ends[arcs]], arcs[~self._ends[arcs]]
            distinct = _first_of_pairs(origins[chosen], graph.targets[arcs])
            chosen, arcs = chosen[distinct], arcs[distinct]
            origins, states = origins[chosen], graph.targets[arcs]
            scores = scores[chosen] + graph.lm_scores[arcs]
        paths = _Paths(*map(np.concatenate, zip(*finished, strict=True)))
        distinct = _first_of_pairs(paths.origins, paths.words - FINAL)
        return _Paths(*(column[distinct] for column in paths))

    def _from_levels(self, levels: np.ndarray) -> _Paths:
        origins, indices = expand(self._level_splits, levels)
        fans = rows_of(self._fan_splits)[levels]
        return self.from_arcs(self._arcs[indices], origins, -self._totals[fans][origins])


def recover_grammar(graph: Graph, compiler: GraphCompiler) -> Grammar | None:
    """Return the grammar that ``compiler`` made ``graph`` from, or None if that does not show.

    It shows only with pauses between words, and HMMs that begin with their first distribution.
    """
    config, words = compiler.hmm.config, compiler.vocabulary.words
    if (
        not config.silence_probability
        or config.speech.distributions[0]
        or config.silence.distributions[0]
    ):
        return None
    paths = _WordPaths(graph, compiler.hmm, compiler.tree.context)
    unigrams = dict(_ngrams_of_paths([()], paths.unigrams(), words))
    openings, start_score = _first_words(paths, unigrams, words)
    depths: dict[_History, int] = {(): 0}
    orders = [unigrams, openings | _next_order(unigrams, depths, paths, words)]
    while orders[-1]:
        orders.append(_next_order(orders[-1], depths, paths, words))
    tables = []
    for order in orders[:-1]:
        table = {}
        for ngram, (score, _) in order.items():
            if ngram[-1] == END:  # every sentence has one end, which pays for its start
                score += start_score
            table[ngram] = (score / math.log(10), 0.0)
        tables.append(table)
    return normalised(Grammar.build(NgramModel(tables), compiler.vocabulary))


def _straight_on(hmm: Hmm) -> np.ndarray:
    """Return whether each transition enters a phone, or leads to the nearest later state."""
    table = hmm.transitions
    forward = np.flatnonzero(table.target > table.source)
    forward = forward[np.argsort(table.target[forward], kind="stable")]
    is_straight = np.zeros(hmm.num_transitions, bool)
    is_straight[forward[_first_of_pairs(table.phone[forward], table.source[forward] + 1)]] = True
    return is_straight


def _ways_out(graph: Graph, goals: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a goal that each state reaches by ``usable`` arcs, or -1, and the LM's score to it."""
    reached, scores = np.full(graph.num_states, -1), np.zeros(graph.num_states)
    reached[goals] = goals
    sources, targets, steps = graph.sources[usable], graph.targets[usable], graph.lm_scores[usable]
    while len(arcs := np.flatnonzero((reached[sources] < 0) & (reached[targets] >= 0))):
        reached[sources[arcs]] = reached[targets[arcs]]
        scores[sources[arcs]] = steps[arcs] + scores[targets[arcs]]
    return reached, scores


def _first_of_pairs(major: np.ndarray, minor: np.ndarray) -> np.ndarray:
    """Return the index at which each distinct pair first occurs, in the pairs' sorted order."""
    return np.unique(major.astype(np.int64) << 32 | minor, return_index=True)[1]


def _next_order(
    ngrams: _Ngrams, depths: dict[_History, int], paths: _WordPaths, words: Sequence[str]
) -> _Ngrams:
    """Return the n-grams that are one word longer than these.

    An n-gram is a history, and joins ``depths``, if it can back off more times than its suffix.
    """
    fans, fan_depths = {}, paths.depths.tolist()
    for ngram, (_, fan) in ngrams.items():
        if fan != _NO_FAN and fan_depths[fan] > _depth_of_suffix(depths, ngram):
            fans[ngram], depths[ngram] = fan, fan_depths[fan]
    return (
        dict(_ngrams_of_paths([*fans], paths.after(np.array([*fans.values()])), words))
        if fans
        else {}
    )


def _depth_of_suffix(depths: dict[_History, int], ngram: _History) -> int:
    """Return the depth of the longest proper suffix that is a history."""
    suffix = ngram[1:]
    while suffix not in depths:
        suffix = suffix[1:]
    return depths[suffix]


def _ngrams_of_paths(
    histories: Sequence[_History], paths: _Paths, words: Sequence[str]
) -> Iterator[tuple[_History, tuple[float, int]]]:
    for origin, label, fan, score in zip(*(column.tolist() for column in paths), strict=True):
        yield (*histories[origin], END if label == FINAL else words[label]), (score, fan)


def _first_words(
    paths: _WordPaths, unigrams: _Ngrams, words: Sequence[str]
) -> tuple[_Ngrams, float]:
    """Return the bigrams that start a sentence, and the score of backing off at the start.

    The levels of the opening pause cannot be told apart, but a word's first path backs off least.
    """
    count = len(paths.opening)
    opening_paths = paths.from_arcs(paths.opening, np.arange(count), np.zeros(count))
    ngrams = list(_ngrams_of_paths([(START,)] * count, opening_paths, words))
    firsts, lasts = dict(reversed(ngrams)), dict(ngrams)
    gains = [
        score - unigrams[ngram[1:]][0]
        for ngram, (score, _) in lasts.items()
        if ngram[1:] in unigrams
    ]
    backoff = float(np.median(gains))
    bigrams = {
        ngram: (score - backoff, fan)
        for ngram, (score, fan) in firsts.items()
        if abs(score - backoff - unigrams.get(ngram[1:], (math.inf,))[0]) > _NOISE
    }
    return bigrams, backoff
