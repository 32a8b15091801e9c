"""Word-level acceptors: of a back-off n-gram model, and of transcripts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from combo.common.errors import require
from combo.common.ragged import rows_of, splits_of, splits_of_rows
from combo.common.rows import ABSENT, Rows
from combo.common.storage import storable
from combo.corpus.ngrams.tables import END, START, NgramModel
from combo.graphs.acceptor import EPSILON, NOWHERE, Acceptor, make_arcs
from combo.graphs.graph import FINAL
from combo.graphs.vocabulary import UNKNOWN_WORD, Vocabulary

_IMPOSSIBLE = -98.0  # ARPA files write a probability of zero as a log10 of -99
_ARC = np.dtype([*((name, np.int32) for name in ("source", "label", "target")), ("score", float)])


@storable
@dataclass(frozen=True)
class Grammar:
    """An n-gram model with a state for each history. State 0 is the empty history.

    A state's arcs are sorted by label: EPSILON backs off, FINAL ends, and the rest are words.
    """

    start: int
    splits: np.ndarray
    targets: np.ndarray
    labels: np.ndarray
    scores: np.ndarray  # natural logs
    closed: bool = False  # a user's grammar instead: any acceptor, whose EPSILON reads no word

    @staticmethod
    def build(model: NgramModel, vocabulary: Vocabulary, unknown: bool = True) -> "Grammar":
        """N-grams with a word that the vocabulary lacks are left out.

        So are those with the unknown word, unless ``unknown`` is set.
        """
        numbers = {w: n for w, n in vocabulary.numbers.items() if unknown or n != UNKNOWN_WORD}
        labels = np.array([FINAL if w == END else numbers.get(w, EPSILON) for w in model.words])
        in_history = np.array([word in numbers or word == START for word in model.words])
        usable = []
        for table in model.ngrams:
            is_known = in_history[table.tokens[:, :-1]].all(1)
            is_known &= labels[table.tokens[:, -1]] != EPSILON
            usable.append(np.flatnonzero(is_known & (table.scores > _IMPOSSIBLE)))
        histories, sources = _Histories(model), []
        for table, rows in zip(model.ngrams, usable, strict=True):
            sources.append(histories.add(table.tokens[rows, :-1]))
        parts = histories.backoff_arcs()
        for table, rows, own in zip(model.ngrams, usable, sources, strict=True):
            (targets, backoffs), read = histories.settle(table.tokens[rows]), table.tokens[rows, -1]
            ends = labels[read] == FINAL
            targets[ends], backoffs[ends] = NOWHERE, 0.0
            parts.append(_arcs(own, labels[read], targets, table.scores[rows] + backoffs))
        if FINAL not in labels[model.ngrams[0].tokens[usable[0]]]:
            parts.append(_arcs(np.zeros(1), FINAL, NOWHERE, 0.0))
        arcs = np.concatenate(parts)
        require(
            arcs["label"].max() > UNKNOWN_WORD,
            "The language model and the lexicon have no word in common.",
        )
        arcs = arcs.compress(arcs["score"] > _IMPOSSIBLE)
        arcs = arcs.take(np.argsort((arcs["source"].astype(np.int64) << 32) + arcs["label"]))
        opening = model.words.index(START) if START in model.words else len(model.words)
        (start,), (start_score,) = histories.settle(np.array([[opening]]))
        arcs["score"][arcs["label"] == FINAL] += start_score  # every path has exactly one
        return Grammar(
            int(start),
            splits_of_rows(arcs["source"].astype(np.int64), histories.count),
            arcs["target"].copy(),
            arcs["label"].copy(),
            (arcs["score"] * math.log(10)).astype(np.float32),
        )

    def weakened(self, transcripts: Sequence[Sequence[int]]) -> "Grammar":
        """A unigram: half this model's lowest order, and half the words of ``transcripts``."""
        first = slice(self.splits[1])
        spoken = [label for words in transcripts for label in (*words, FINAL)]
        labels, places = np.unique([*self.labels[first], *spoken], return_inverse=True)
        shares = np.concatenate([np.exp(self.scores[first]), np.full(len(spoken), 1 / len(spoken))])
        probabilities = np.bincount(places, shares) / shares.sum()
        return Grammar(
            0,
            np.array([0, len(labels)]),
            np.where(labels == FINAL, NOWHERE, 0).astype(np.int32),
            labels.astype(np.int32),
            np.log(probabilities).astype(np.float32),
        )

    def acceptor(self) -> Acceptor:
        sources = rows_of(self.splits)
        arcs = make_arcs(sources, target=self.targets, label=self.labels, score=self.scores)
        return Acceptor(arcs, len(self.splits) - 1, np.array([self.start]))


class _Histories:
    """The states of an n-gram model: its histories of each length, numbered as they are added."""

    def __init__(self, model: NgramModel) -> None:
        self.count, self._model = 0, model
        self._orders: list[tuple[int, Rows]] = []  # by length, each with its first state

    def add(self, histories: np.ndarray) -> np.ndarray:
        """The state of each of these, which are a word longer than the last."""
        rows, places = Rows.distinct(histories)
        self._orders.append((first := self.count, rows))
        self.count = max(1, first + len(rows.tokens))
        return first + places

    def settle(self, histories: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Back off at once from a history that nothing follows: the states, and what that costs."""
        states, scores = np.zeros(len(histories), np.int32), np.zeros(len(histories))
        pending = np.arange(len(histories))
        for length in reversed(range(1, min(histories.shape[1] + 1, len(self._orders)))):
            (first, rows), suffixes = self._orders[length], histories[pending, -length:]
            is_absent = (places := rows.find(suffixes)) == ABSENT
            states[pending[~is_absent]] = first + places[~is_absent]
            pending = pending[is_absent]
            scores[pending] += self._model.backoffs(suffixes[is_absent])
        return states, scores

    def backoff_arcs(self) -> list[np.ndarray]:
        parts = []
        for first, rows in self._orders[1:]:
            targets, scores = self.settle(rows.tokens[:, 1:])
            scores += self._model.backoffs(rows.tokens)
            parts.append(_arcs(first + np.arange(len(targets)), EPSILON, targets, scores))
        return parts


def _arcs(sources: np.ndarray, *columns: np.ndarray | float) -> np.ndarray:
    arcs = np.empty(len(sources), _ARC)
    arcs["source"], arcs["label"], arcs["target"], arcs["score"] = sources, *columns
    return arcs


def transcript_acceptor(transcripts: Sequence[Sequence[int]]) -> Acceptor:
    """A chain of words for each transcript."""
    labels = np.array([label for words in transcripts for label in (*words, FINAL)])
    states = np.arange(len(labels))
    arcs = make_arcs(states, target=np.where(labels == FINAL, NOWHERE, states + 1), label=labels)
    return Acceptor(arcs, len(states), splits_of([len(words) + 1 for words in transcripts])[:-1])
