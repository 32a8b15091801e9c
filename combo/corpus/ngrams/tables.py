"""Back-off n-gram language models as arrays, so that millions of n-grams fit in memory.

A word is a token: its place in a list that all the tables of a model share. Scores are log10.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from combo.common.rows import ABSENT, Rows

UNKNOWN = "<unk>"
START = "<s>"
END = "</s>"
NEVER = -99.0  # how ARPA writes the logarithm of zero

_LEAST_LEFT = 1e-6


@dataclass(frozen=True, eq=False)
class NgramTable(Mapping[tuple[str, ...], tuple[float, float]]):
    """The n-grams of one length. It reads as a mapping from words to score and back-off weight."""

    words: Sequence[str]
    tokens: np.ndarray  # (n-grams, length) int32
    scores: np.ndarray
    backoffs: np.ndarray

    def take(self, rows: np.ndarray) -> "NgramTable":
        return NgramTable(self.words, self.tokens[rows], self.scores[rows], self.backoffs[rows])

    def without_repeats(self) -> tuple["NgramTable", "NgramTable"]:
        """The likeliest entry of each n-gram, and the other entries."""
        distinct, groups = Rows.distinct(self.tokens)
        if len(distinct.tokens) == len(self):
            return self, self.take(groups[:0])
        order = np.lexsort((-self.backoffs, -self.scores, groups))
        is_first = np.diff(groups[order], prepend=-1) > 0
        return self.take(order[is_first]), self.take(order[~is_first])

    @cached_property
    def rows(self) -> Rows:
        return Rows(self.tokens)

    def __len__(self) -> int:
        return len(self.tokens)

    def __iter__(self) -> Iterator[tuple[str, ...]]:
        return (tuple(self.words[token] for token in row) for row in self.tokens.tolist())

    def __getitem__(self, ngram: tuple[str, ...]) -> tuple[float, float]:
        row = self._places[ngram]
        return float(self.scores[row]), float(self.backoffs[row])

    @cached_property
    def _places(self) -> dict[tuple[str, ...], int]:
        return {ngram: row for row, ngram in enumerate(self)}


@dataclass(init=False)
class NgramModel:
    """``ngrams[n - 1]`` holds the n-grams. It may be made from plain mappings too."""

    ngrams: list[NgramTable]

    def __init__(self, ngrams: Sequence[Mapping[tuple[str, ...], tuple[float, float]]]) -> None:
        tables = [each for each in ngrams if isinstance(each, NgramTable)]
        is_packed = len(tables) == len(ngrams) and len({id(each.words) for each in tables}) == 1
        self.ngrams = tables if is_packed else _packed(ngrams)

    @property
    def words(self) -> Sequence[str]:
        return self.ngrams[0].words

    def renamed(self, names: Sequence[str], words: Sequence[str] = ()) -> "NgramModel":
        """With ``names`` in place of its words, and tokens that begin with those of ``words``."""
        words = list(dict.fromkeys([*words, *names]))
        places = {word: token for token, word in enumerate(words)}
        new = np.array([places[name] for name in names], np.int32)
        tables = [NgramTable(words, new[t.tokens], t.scores, t.backoffs) for t in self.ngrams]
        has_merged = len(set(names)) < len(names)
        return NgramModel([each.without_repeats()[0] if has_merged else each for each in tables])

    def with_unigrams(self, words: Sequence[str], score: float) -> "NgramModel":
        """With words that it has no n-gram for. Nothing is normalised again."""
        unigrams, *longer = self.renamed(self.words, [*self.words, *words]).ngrams
        tokens = np.arange(len(self.words), len(unigrams.words), dtype=np.int32)
        more = NgramTable(
            unigrams.words,
            np.concatenate([unigrams.tokens, tokens[:, None]]),
            np.append(unigrams.scores, np.full(len(tokens), score)),
            np.append(unigrams.backoffs, np.zeros(len(tokens))),
        )
        return NgramModel([more, *longer])

    def backoffs(self, histories: np.ndarray) -> np.ndarray:
        """The weight of backing off from each row of tokens."""
        if histories.shape[1] >= len(self.ngrams):
            return np.zeros(len(histories))
        table = self.ngrams[histories.shape[1] - 1]
        return np.append(table.backoffs, 0.0)[table.rows.find(histories)]

    def probabilities(self, ngrams: np.ndarray) -> np.ndarray:
        """Of each row's last token after the others. It is zero for a word that the model lacks."""
        ngrams = ngrams[:, -len(self.ngrams) :]
        table = self.ngrams[ngrams.shape[1] - 1]
        rows = table.rows.find(ngrams)
        scores = np.append(table.scores, NEVER)[rows]
        found = np.where(scores > NEVER, 10**scores, 0.0)
        if ngrams.shape[1] > 1:
            left = ngrams[is_absent := rows == ABSENT]
            found[is_absent] = 10 ** self.backoffs(left[:, :-1]) * self.probabilities(left[:, 1:])
        return np.where(ngrams[:, -1] == self._start, 0.0, found)

    @cached_property
    def _start(self) -> int:
        return self.words.index(START) if START in self.words else ABSENT


def logarithms(probabilities: np.ndarray) -> np.ndarray:
    return np.log10(probabilities.clip(min=10**NEVER)).clip(min=NEVER)


def left_over(histories: np.ndarray, probabilities: np.ndarray, count: int = 0) -> np.ndarray:
    """What each of ``count`` histories leaves to other words than those of its n-grams."""
    return (1 - np.bincount(histories, probabilities, count)).clip(min=_LEAST_LEFT)


def _packed(orders: Sequence[Mapping[tuple[str, ...], tuple[float, float]]]) -> list[NgramTable]:
    words = list(dict.fromkeys(word for order in orders for ngram in order for word in ngram))
    places, tables = {word: token for token, word in enumerate(words)}, []
    for length, order in enumerate(orders, 1):
        tokens = np.array([places[word] for ngram in order for word in ngram], np.int32)
        scores, backoffs = np.array(list(order.values()), float).reshape(-1, 2).T
        tables.append(NgramTable(words, tokens.reshape(-1, length), scores, backoffs))
    return tables
