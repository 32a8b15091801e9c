"""The n-gram model in a decoding graph, for checkpoints of format 1, which hold no other copy."""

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

NO_FAN = -1

_NOISE = 2e-3  # in the score of a word's path, from rounding and from merging states

History = tuple[str, ...]
_Found = dict[History, tuple[float, int]]  # each n-gram's score, and the fan that it leads to


class Paths(NamedTuple):
    """Each from some arcs of a fan, through one word, to the next fan."""

    origins: np.ndarray
    words: np.ndarray  # or FINAL
    fans: np.ndarray  # NO_FAN after FINAL
    scores: np.ndarray  # the language model's part


class WordPaths:
    """The graph spreads scores over neighbouring arcs. To make them comparable, each fan's are
    measured from the total of its last level, which holds the unigrams."""

    def __init__(self, graph: Graph, hmm: Hmm, context: int) -> None:
        self._graph, taken = graph, graph.transitions
        is_final, has_word = graph.labels == FINAL, graph.words != NO_WORD
        enters, goes_on = hmm.begins_phone[taken] | is_final, _straight_on(hmm)[taken]
        pauses = enters & (hmm.transitions.phone[taken] == SILENCE)
        exits, to_exits = _ways_out(graph, graph.sources[pauses], goes_on & ~enters)
        ending = np.flatnonzero(has_word & (exits[graph.targets] >= 0))
        self.opening = np.flatnonzero(pauses & (graph.sources == 0))  # the arcs that start a path

        self._fans, self._rests = np.full(len(taken), NO_FAN), np.zeros(len(taken))
        if context > 1:
            keys = np.stack([graph.sources[ending], graph.words[ending], taken[ending]], axis=1)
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
        self._ends = (self._fans != NO_FAN) | is_final
        self._usable = np.flatnonzero(self._ends | goes_on & ~has_word)
        self._splits = splits_of_rows(graph.sources[self._usable], graph.num_states)

    def _lay_out(self, arcs: np.ndarray, fans: np.ndarray) -> None:
        order = np.argsort(fans, kind="stable")
        self._arcs, fans, labels = arcs[order], fans[order], self._graph.labels[arcs[order]]
        begins = (np.diff(fans, prepend=NO_FAN) > 0) | (np.diff(labels, prepend=0) <= 0)
        self._level_splits = np.append(np.flatnonzero(begins), len(arcs))  # level -> its arcs
        self._fan_splits = splits_of_rows(fans[begins], 0)  # fan -> its levels
        scores = self._graph.lm_scores[self._arcs].astype(float)
        totals = np.logaddexp.reduceat(scores, self._level_splits[:-1])
        self._totals = totals[self._fan_splits[1:] - 1]

    @property
    def depths(self) -> np.ndarray:
        """How many times each fan backs off."""
        return np.diff(self._fan_splits) - 1

    def unigrams(self) -> Paths:
        """From the last level that is commonest, since a few histories may never back off."""
        lasts = self._fan_splits[1:] - 1
        states = self._graph.targets[self._arcs[self._level_splits[lasts]]]
        return self._from_levels(lasts[states == np.bincount(states).argmax()][:1])

    def after(self, fans: np.ndarray) -> Paths:
        """Those that do not back off. Their origins are places in ``fans``."""
        return self._from_levels(self._fan_splits[fans])

    def from_arcs(self, arcs: np.ndarray, origins: np.ndarray, scores: np.ndarray) -> Paths:
        """One path for each origin and word, with ``scores`` added. They are sorted by origin."""
        graph, found = self._graph, []
        states, scores = graph.targets[arcs], scores + graph.lm_scores[arcs]
        while len(states):
            chosen, places = expand(self._splits, states)
            arcs = self._usable[places]
            ending, ends = arcs[self._ends[arcs]], chosen[self._ends[arcs]]
            words = np.where(graph.labels[ending] == FINAL, FINAL, graph.words[ending])
            totals = scores[ends] + self._rests[ending]
            found.append((origins[ends], words, self._fans[ending], totals))
            chosen, arcs = chosen[~self._ends[arcs]], arcs[~self._ends[arcs]]
            kept = _firsts(origins[chosen], graph.targets[arcs])
            chosen, arcs = chosen[kept], arcs[kept]
            origins, states = origins[chosen], graph.targets[arcs]
            scores = scores[chosen] + graph.lm_scores[arcs]
        paths = Paths(*map(np.concatenate, zip(*found, strict=True)))
        kept = _firsts(paths.origins, paths.words - FINAL)
        return Paths(*(column[kept] for column in paths))

    def _from_levels(self, levels: np.ndarray) -> Paths:
        origins, places = expand(self._level_splits, levels)
        fans = rows_of(self._fan_splits)[levels]
        return self.from_arcs(self._arcs[places], origins, -self._totals[fans][origins])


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


def _straight_on(hmm: Hmm) -> np.ndarray:
    """The transitions that enter a phone, or lead to the nearest later state."""
    table = hmm.transitions
    forward = np.flatnonzero(table.target > table.source)
    forward = forward[np.argsort(table.target[forward], kind="stable")]
    is_straight = np.zeros(hmm.num_transitions, bool)
    is_straight[forward[_firsts(table.phone[forward], table.source[forward] + 1)]] = True
    return is_straight


def _ways_out(graph: Graph, goals: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A goal that each state reaches by ``usable`` arcs, or -1; and the LM's score on the way."""
    reached, scores = np.full(graph.num_states, -1), np.zeros(graph.num_states)
    reached[goals] = goals
    sources, targets, steps = graph.sources[usable], graph.targets[usable], graph.lm_scores[usable]
    while len(arcs := np.flatnonzero((reached[sources] < 0) & (reached[targets] >= 0))):
        reached[sources[arcs]] = reached[targets[arcs]]
        scores[sources[arcs]] = steps[arcs] + scores[targets[arcs]]
    return reached, scores


def _firsts(major: np.ndarray, minor: np.ndarray) -> np.ndarray:
    """Where each distinct pair first occurs, in the pairs' order."""
    return np.unique(major.astype(np.int64) << 32 | minor, return_index=True)[1]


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
