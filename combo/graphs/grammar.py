"""Acceptors of words, which are Kaldi's G: of an n-gram model, a closed grammar or a transcript.

:meth:`Grammar.build` does the job of ``arpa2fst``, with plain epsilons for backing off, and
:func:`ngrams_of` undoes it. A checkpoint keeps its :class:`Grammar`, for rescoring and for
rebuilding its graph. A model that is too large for a graph is pruned by :func:`prune_for_search`,
and the whole of it then rescores the lattices.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from combo.common.errors import require
from combo.common.ragged import ABSENT, SequenceTable, expand, rows_of, splits_of, splits_of_rows
from combo.common.storable import storable
from combo.graphs.fsa import EPSILON, FINAL, NOWHERE, Acceptor, make_arcs
from combo.graphs.vocabulary import UNKNOWN_WORD, Vocabulary
from combo.language.grammar import WordArc
from combo.language.ngram import END, NEVER, START, BackoffModel, NgramModel, NgramTable
from combo.language.ngram_estimation import prune_ngram

log = logging.getLogger(__name__)

_IMPOSSIBLE = -98.0  # ARPA files write a probability of zero as a log10 of -99
_NGRAM_ARC = np.dtype(
    [*((name, np.int32) for name in ("source", "label", "target")), ("score", float)]
)

MOST_NGRAMS = 400_000  # each makes about 20 arcs of the graph, and 5 kB while that is compiled
_FEWEST_LONGER = 0.25  # the share of those that is left to bigrams and up, whatever the words

# These govern the power method with which a model is normalised.
_MOST_ITERATIONS = 200
_TOLERANCE = 1e-6
_INERTIA = 0.2  # without which a model that is nearly one cycle would not settle


@storable
@dataclass(frozen=True)
class Grammar:
    """An n-gram model as an acceptor, with a state for each history. State 0 is the empty one.

    A state's arcs are sorted by label: ``EPSILON`` backs off, ``FINAL`` ends the sentence, and the
    rest are the labels of a vocabulary's words.
    """

    start: int
    splits: np.ndarray  # state -> its arcs
    targets: np.ndarray
    labels: np.ndarray
    scores: np.ndarray  # natural logs
    closed: bool = False  # a user's grammar instead: any acceptor, whose EPSILON reads no word

    @staticmethod
    def build(model: NgramModel, vocabulary: Vocabulary, unknown: bool = True) -> "Grammar":
        """Return the acceptor of an n-gram model, with the labels of ``vocabulary``.

        N-grams with a word that the vocabulary lacks are left out. So are those with the unknown
        word, unless ``unknown`` is set.
        """
        numbers = {
            word: label
            for word, label in vocabulary.numbers.items()
            if unknown or label != UNKNOWN_WORD
        }
        labels = np.array(
            [FINAL if word == END else numbers.get(word, EPSILON) for word in model.words]
        )
        in_history = np.array([word in numbers or word == START for word in model.words])
        usable = []  # the rows of each table that become arcs
        for table in model.ngrams:
            is_known = in_history[table.tokens[:, :-1]].all(1)
            is_known &= labels[table.tokens[:, -1]] != EPSILON
            usable.append(np.flatnonzero(is_known & (table.scores > _IMPOSSIBLE)))

        histories, sources = _Histories(model), []
        for table, rows in zip(model.ngrams, usable, strict=True):
            sources.append(histories.add(table.tokens[rows, :-1]))
        parts = histories.backoff_arcs()
        for table, rows, order_sources in zip(model.ngrams, usable, sources, strict=True):
            targets, backoffs = histories.settle(table.tokens[rows])
            last_tokens = table.tokens[rows, -1]
            ends = labels[last_tokens] == FINAL
            targets[ends], backoffs[ends] = NOWHERE, 0.0
            parts.append(
                _ngram_arcs(
                    order_sources, labels[last_tokens], targets, table.scores[rows] + backoffs
                )
            )
        if FINAL not in labels[model.ngrams[0].tokens[usable[0]]]:  # a sentence must be able to end
            parts.append(_ngram_arcs(np.zeros(1), FINAL, NOWHERE, 0.0))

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

    def weak_unigram(self, transcripts: Sequence[Sequence[int]]) -> "Grammar":
        """Return a unigram that is half this model's lowest order, and half the transcripts' own.

        This is the weak model of discriminative training. ``transcripts`` are sequences of labels.
        """
        unigrams = slice(self.splits[1])
        spoken = [label for words in transcripts for label in (*words, FINAL)]
        labels, indices = np.unique([*self.labels[unigrams], *spoken], return_inverse=True)
        shares = np.concatenate(
            [np.exp(self.scores[unigrams]), np.full(len(spoken), 1 / len(spoken))]
        )
        probabilities = np.bincount(indices, shares) / shares.sum()
        return Grammar(
            0,
            np.array([0, len(labels)]),
            np.where(labels == FINAL, NOWHERE, 0).astype(np.int32),
            labels.astype(np.int32),
            np.log(probabilities).astype(np.float32),
        )

    def acceptor(self) -> Acceptor:
        """Return the grammar in the form that the compiler expands."""
        sources = rows_of(self.splits)
        arcs = make_arcs(sources, target=self.targets, label=self.labels, score=self.scores)
        return Acceptor(arcs, len(self.splits) - 1, np.array([self.start]))


def transcript_acceptor(transcripts: Sequence[Sequence[int]]) -> Acceptor:
    """Return a chain for each transcript, from the labels of its words."""
    labels = np.array([label for words in transcripts for label in (*words, FINAL)])
    states = np.arange(len(labels))
    arcs = make_arcs(states, target=np.where(labels == FINAL, NOWHERE, states + 1), label=labels)
    return Acceptor(arcs, len(states), splits_of([len(words) + 1 for words in transcripts])[:-1])


def closed_grammar(arcs: Sequence[WordArc], vocabulary: Vocabulary) -> Grammar:
    """Return a user's grammar with the labels of ``vocabulary``.

    Every state must lie on a path, and no epsilon may follow another, as ``read_grammar`` ensures.
    """
    states = {state: number for number, state in enumerate(sorted({arc.source for arc in arcs}))}
    numbers = {**vocabulary.numbers, "": EPSILON}
    rows = []
    for arc in arcs:
        if arc.target is None:
            rows.append((states[arc.source], FINAL, NOWHERE, arc.score))
        else:
            rows.append((states[arc.source], numbers[arc.word], states[arc.target], arc.score))
    sources, labels, targets, scores = np.array(sorted(rows)).T
    return Grammar(
        0,
        splits_of_rows(sources.astype(np.int64), len(states)),
        targets.astype(np.int32),
        labels.astype(np.int32),
        scores.astype(np.float32),
        closed=True,
    )


def is_sentence(grammar: Grammar, labels: Sequence[int]) -> bool:
    """Return whether a closed grammar accepts these words, with or without any ``<unk>`` between.

    Results leave ``<unk>`` out, so its arcs count as epsilons here.
    """

    def following(states: set[int], *wanted: int) -> set[int]:
        targets = set()
        for state in states:
            arcs = slice(*grammar.splits[state : state + 2])
            targets.update(grammar.targets[arcs][np.isin(grammar.labels[arcs], wanted)].tolist())
        return targets

    states = {grammar.start}
    for label in [*labels, FINAL]:
        frontier = states
        while frontier:
            frontier = following(frontier, EPSILON, UNKNOWN_WORD) - states
            states = states | frontier
        states = following(states, label)
    return bool(states)


def renumbered(grammar: Grammar, old: Vocabulary, new: Vocabulary) -> Grammar:
    """Return the grammar with the labels of the ``new`` vocabulary, in place of the ``old``.

    Vocabularies number their words in sorted order, so the arcs stay sorted.
    """
    numbers = np.array([new.numbers.get(word, 0) for word in old.words], np.int32)
    labels = np.where(grammar.labels > 0, numbers[grammar.labels.clip(0)], grammar.labels)
    return replace(grammar, labels=labels)


def prune_for_search(grammar: Grammar, vocabulary: Vocabulary) -> Grammar:
    """Return the grammar from which to compile a graph: itself, or a pruned one if it is large."""
    size = len(grammar.labels) - (len(grammar.splits) - 2)  # each history has an arc to back off
    if grammar.closed or size <= MOST_NGRAMS:
        return grammar
    model = ngrams_of(grammar, vocabulary.words)
    longer = max(MOST_NGRAMS - len(model.ngrams[0]), round(_FEWEST_LONGER * MOST_NGRAMS))
    smaller = prune_ngram(model, longer)
    if smaller is model:
        return grammar
    num_kept = sum(map(len, smaller.ngrams))
    log.info(
        f"Searching with {num_kept:,} of the {size:,} n-grams, and rescoring with all of them."
    )
    return Grammar.build(smaller, vocabulary)


def ngrams_of(grammar: Grammar, words: Sequence[str]) -> NgramModel:
    """Return a model that scores every sentence as ``grammar`` does. ``words`` are by label.

    An n-gram is a history if it leads to another state than its longest suffix that is one.
    """
    end, start, words = len(words), len(words) + 1, [*words, END, START]
    tables: list[NgramTable] = []
    orders: list[
        tuple[SequenceTable, np.ndarray]
    ] = []  # the histories of each length, and their states
    histories, states = np.zeros((1, 0), np.int32), np.zeros(1, np.int64)
    while len(states):
        arc_histories, arcs = expand(grammar.splits, states)
        reads_word = grammar.labels[arcs] != EPSILON
        arc_histories, arcs = arc_histories[reads_word], arcs[reads_word]
        last_tokens = np.where(grammar.labels[arcs] == FINAL, end, grammar.labels[arcs])
        tokens = np.column_stack([histories[arc_histories], last_tokens.astype(np.int32)])
        targets, scores = grammar.targets[arcs], _log10(grammar.scores[arcs])
        if not tables:
            tokens = np.vstack([tokens, np.array([[start]], np.int32)])
            targets, scores = np.append(targets, grammar.start), np.append(scores, NEVER)
        is_history = (tokens[:, -1] != end) & (targets != _states_of_suffixes(tokens, orders))
        histories, states = tokens[is_history], targets[is_history].astype(np.int64)
        first_arcs, backoffs = grammar.splits[states], np.zeros(len(tokens))
        backs_off = grammar.labels[first_arcs] == EPSILON
        backoffs[is_history] = np.where(backs_off, _log10(grammar.scores[first_arcs]), NEVER)
        orders.append((SequenceTable(histories), states))
        tables.append(NgramTable(words, tokens, scores, backoffs))
    return NgramModel(tables)


def normalised(grammar: Grammar) -> Grammar:
    """Push the scores along the paths, until the words after every history have the same total.

    Each sentence keeps its score, and that total is one if those scores are probabilities. As in
    Kaldi's ``fstpushspecial``, a sentence's end leads back to the start, and states are weighted by
    the top eigenvector.
    """
    sources = rows_of(grammar.splits)
    targets = np.where(grammar.labels == FINAL, grammar.start, grammar.targets)
    weights = np.log(_eigenvector(_backoff_model(grammar, sources, targets)))
    scores = grammar.scores + weights[targets] - weights[sources]
    return replace(grammar, scores=scores.astype(np.float32))


class _Histories:
    """The states of an n-gram model: its histories of each length, numbered as they are added."""

    def __init__(self, model: NgramModel) -> None:
        self.count, self._model = 0, model
        self._orders: list[tuple[int, SequenceTable]] = []  # by length, each with its first state

    def add(self, histories: np.ndarray) -> np.ndarray:
        """Number histories that are a word longer than the last, and return the state of each."""
        rows, indices = SequenceTable.distinct(histories)
        first = self.count
        self._orders.append((first, rows))
        self.count = max(1, first + len(rows.tokens))
        return first + indices

    def settle(self, histories: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the state of each history, and the log10 score of getting there.

        A history that nothing follows has no state, and backs off at once to a suffix that has.
        """
        states, scores = np.zeros(len(histories), np.int32), np.zeros(len(histories))
        pending = np.arange(len(histories))
        for length in reversed(range(1, min(histories.shape[1] + 1, len(self._orders)))):
            (first, rows), suffixes = self._orders[length], histories[pending, -length:]
            indices = rows.find(suffixes)
            is_absent = indices == ABSENT
            states[pending[~is_absent]] = first + indices[~is_absent]
            pending = pending[is_absent]
            scores[pending] += self._model.backoffs(suffixes[is_absent])
        return states, scores

    def backoff_arcs(self) -> list[np.ndarray]:
        """Return the arcs by which the histories of each length back off."""
        parts = []
        for first, rows in self._orders[1:]:
            targets, scores = self.settle(rows.tokens[:, 1:])
            scores += self._model.backoffs(rows.tokens)
            parts.append(_ngram_arcs(first + np.arange(len(targets)), EPSILON, targets, scores))
        return parts


def _ngram_arcs(sources: np.ndarray, *columns: np.ndarray | float) -> np.ndarray:
    """Return arcs from their sources, labels, targets and log10 scores."""
    arcs = np.empty(len(sources), _NGRAM_ARC)
    arcs["source"], arcs["label"], arcs["target"], arcs["score"] = sources, *columns
    return arcs


def _log10(scores: np.ndarray) -> np.ndarray:
    return scores.astype(float) / math.log(10)


def _states_of_suffixes(
    tokens: np.ndarray, orders: list[tuple[SequenceTable, np.ndarray]]
) -> np.ndarray:
    """Return the state of each row's longest proper suffix that is a history."""
    suffix_states = np.zeros(len(tokens), np.int64)
    for length, (histories, states) in enumerate(orders, 1):
        indices = histories.find(tokens[:, -length:])
        suffix_states[indices != ABSENT] = states[indices[indices != ABSENT]]
    return suffix_states


def _backoff_model(grammar: Grammar, sources: np.ndarray, targets: np.ndarray) -> BackoffModel:
    size, scores = len(grammar.splits) - 1, grammar.scores.astype(float)
    backs_off = grammar.labels == EPSILON
    fallbacks, backoffs = np.full(size, ABSENT), np.full(size, -np.inf)
    fallbacks[sources[backs_off]] = targets[backs_off]
    backoffs[sources[backs_off]] = scores[backs_off]
    columns = (sources, grammar.labels - FINAL, targets, scores)
    sources, tokens, targets, scores = (column[~backs_off] for column in columns)
    return BackoffModel(sources, tokens, targets, scores, fallbacks, backoffs)


def _eigenvector(model: BackoffModel) -> np.ndarray:
    """Return the top eigenvector of the probabilities between states, by the power method.

    A state does not back off for the words that it has arcs for, so what the lower order gives
    those *hidden* words is subtracted.
    """
    size, shares, backoffs = len(model.fallbacks), np.exp(model.scores), np.exp(model.backoffs)
    hidden, scores = model.find(model.fallbacks[model.sources], model.tokens)
    hidden_shares, hidden_targets = np.exp(scores) * backoffs[model.sources], model.targets[hidden]
    vector = np.ones(size)
    for _ in range(_MOST_ITERATIONS):
        gains = shares * vector[model.targets] - hidden_shares * vector[hidden_targets]
        totals = inherited = np.bincount(model.sources, gains, size)
        while True:  # each round adds what lies one more back-off away
            inherited = backoffs * inherited[model.fallbacks]
            if not inherited.any():
                break
            totals = totals + inherited
        previous, vector = vector, _INERTIA * vector + (1 - _INERTIA) * totals / totals[0]
        if np.allclose(vector, previous, rtol=_TOLERANCE, atol=0):
            break
    return vector
