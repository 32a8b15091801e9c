"""Word-level acceptors: of a back-off n-gram model, and of transcripts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from combo.common.errors import require
from combo.common.ragged import rows_of, splits_of, splits_of_rows
from combo.common.storage import storable
from combo.corpus.arpa import END, START, NgramModel
from combo.graphs.acceptor import EPSILON, NOWHERE, Acceptor, make_arcs
from combo.graphs.graph import FINAL
from combo.graphs.vocabulary import UNKNOWN_WORD, Vocabulary

_IMPOSSIBLE = -98.0  # ARPA files write a probability of zero as a log10 of -99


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
        words = {w: n for w, n in vocabulary.numbers.items() if unknown or n != UNKNOWN_WORD}
        numbers, history_words = {**words, END: FINAL}, {*words, START}
        usable = [
            (ngram, score)
            for order in model.ngrams
            for ngram, (score, _) in order.items()
            if score > _IMPOSSIBLE and ngram[-1] in numbers and history_words.issuperset(ngram[:-1])
        ]
        require(
            any(numbers[ngram[-1]] > UNKNOWN_WORD for ngram, _ in usable),
            "The language model and the lexicon have no word in common.",
        )
        states: dict[tuple[str, ...], int] = {(): 0}
        for ngram, _ in usable:
            states.setdefault(ngram[:-1], len(states))

        def back_off(history: tuple[str, ...]) -> float:
            if len(history) == len(model.ngrams):
                return 0.0
            return model.ngrams[len(history) - 1].get(history, (0.0, 0.0))[1]

        def settle(history: tuple[str, ...], score: float) -> tuple[int, float]:
            """Back off at once from a history that nothing follows."""
            while history not in states:
                history, score = history[1:], score + back_off(history)
            return states[history], score

        rows = [
            (state, EPSILON, *settle(history[1:], back_off(history)))
            for history, state in states.items()
            if history
        ]
        for ngram, score in usable:
            end = (NOWHERE, score) if ngram[-1] == END else settle(ngram, score)
            rows.append((states[ngram[:-1]], numbers[ngram[-1]], *end))
        if not any(ngram == (END,) for ngram, _ in usable):
            rows.append((0, FINAL, NOWHERE, 0.0))
        start, start_score = settle((START,), 0.0)
        rows = [row for row in sorted(rows) if row[3] > _IMPOSSIBLE]
        sources, labels, targets, scores = np.array(rows).T
        scores[labels == FINAL] += start_score  # every path has exactly one final arc
        return Grammar(
            start,
            splits_of_rows(sources.astype(np.int64), len(states)),
            targets.astype(np.int32),
            labels.astype(np.int32),
            (scores * math.log(10)).astype(np.float32),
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


def transcript_acceptor(transcripts: Sequence[Sequence[int]]) -> Acceptor:
    """A chain of words for each transcript."""
    labels = np.array([label for words in transcripts for label in (*words, FINAL)])
    states = np.arange(len(labels))
    arcs = make_arcs(states, target=np.where(labels == FINAL, NOWHERE, states + 1), label=labels)
    return Acceptor(arcs, len(states), splits_of([len(words) + 1 for words in transcripts])[:-1])
