"""Back-off n-gram language models as arrays, so that millions of n-grams fit in memory.

An :class:`NgramModel` holds what an ARPA file does, with one :class:`NgramTable` for each order,
and :func:`read_arpa` reads one. Its scores are log10, as ARPA's are. A word is a *token*: its index
in a list that all the tables of a model share.

A :class:`BackoffModel` is such a model as an automaton, for code that steps through it token by
token. ``ngram_estimation`` estimates, mixes and prunes models, and ``combo.graphs.grammar`` makes G
of one.
"""

import logging
import math
import re
from array import array
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from combo.common.errors import Faults, input_error, report
from combo.common.ragged import ABSENT, SequenceTable
from combo.common.text import iterate_lines, read_text
from combo.language.spelling import DEFAULT_SPELLING, Spelling

log = logging.getLogger(__name__)

UNKNOWN = "<unk>"
START = "<s>"
END = "</s>"
NEVER = -99.0  # how ARPA writes the logarithm of zero

_LEAST_LEFT = 1e-6  # the floor of the probability that a history leaves for backing off

_SPECIAL = (UNKNOWN, START, END)
_COUNT = re.compile(r"ngram\s+(\d{1,3})\s*=\s*(\d{1,18})", re.IGNORECASE)
_SECTION = re.compile(r"\\(\d{1,3})-grams:", re.IGNORECASE)
_FIELD = re.compile(r"\S+", re.ASCII)
_BACKOFF = re.compile(r"-?\d*\.\d+|-\d+")
_ROUNDING = 1e-3  # toolkits write log probabilities slightly above zero


@dataclass(frozen=True, eq=False)
class NgramTable(Mapping[tuple[str, ...], tuple[float, float]]):
    """The n-grams of one order. It reads as a mapping from words to score and back-off weight."""

    words: Sequence[str]
    tokens: np.ndarray  # (n-grams, length) int32
    scores: np.ndarray
    backoffs: np.ndarray

    def take(self, rows: np.ndarray) -> "NgramTable":
        """Return a table of the rows that these indices, or this mask, select."""
        return NgramTable(self.words, self.tokens[rows], self.scores[rows], self.backoffs[rows])

    def without_repeats(self) -> tuple["NgramTable", "NgramTable"]:
        """Return a table of the likeliest entry of each n-gram, and one of the other entries."""
        distinct, groups = SequenceTable.distinct(self.tokens)
        if len(distinct.tokens) == len(self):
            return self, self.take(groups[:0])
        order = np.lexsort((-self.backoffs, -self.scores, groups))
        is_first = np.diff(groups[order], prepend=-1) > 0
        return self.take(order[is_first]), self.take(order[~is_first])

    @cached_property
    def rows(self) -> SequenceTable:
        """Return an index in which many n-grams are looked up at once by their tokens."""
        return SequenceTable(self.tokens)

    def __len__(self) -> int:
        return len(self.tokens)

    def __iter__(self) -> Iterator[tuple[str, ...]]:
        return (tuple(self.words[token] for token in row) for row in self.tokens.tolist())

    def __getitem__(self, ngram: tuple[str, ...]) -> tuple[float, float]:
        row = self._row_of_ngram[ngram]
        return float(self.scores[row]), float(self.backoffs[row])

    @cached_property
    def _row_of_ngram(self) -> dict[tuple[str, ...], int]:
        return {ngram: row for row, ngram in enumerate(self)}


@dataclass(init=False)
class NgramModel:
    """A back-off model, in which ``ngrams[n - 1]`` holds the n-grams.

    It may be made from plain mappings too, from words to their score and back-off weight.

    >>> model = NgramModel([{("yes",): (-0.3, 0.0), ("</s>",): (-0.3, 0.0)}])
    >>> model.words, model.ngrams[0]["yes",]
    (['yes', '</s>'], (-0.3, 0.0))
    """

    ngrams: list[NgramTable]

    def __init__(self, ngrams: Sequence[Mapping[tuple[str, ...], tuple[float, float]]]) -> None:
        tables = [table for table in ngrams if isinstance(table, NgramTable)]
        is_packed = len(tables) == len(ngrams) and len({id(table.words) for table in tables}) == 1
        self.ngrams = tables if is_packed else _packed(ngrams)

    @property
    def words(self) -> Sequence[str]:
        """Return the word of each token."""
        return self.ngrams[0].words

    def renamed(self, names: Sequence[str], words: Sequence[str] = ()) -> "NgramModel":
        """Return the same model with other words, or with other tokens for them.

        Args:
            names: The new word for each token. Of n-grams that become alike, the likeliest stays.
            words: The words that get the first tokens, so that two models can share theirs.
        """
        words = list(dict.fromkeys([*words, *names]))
        token_of = {word: token for token, word in enumerate(words)}
        new_tokens = np.array([token_of[name] for name in names], np.int32)
        tables = [
            NgramTable(words, new_tokens[table.tokens], table.scores, table.backoffs)
            for table in self.ngrams
        ]
        if len(set(names)) < len(names):
            tables = [table.without_repeats()[0] for table in tables]
        return NgramModel(tables)

    def with_unigrams(self, words: Sequence[str], score: float) -> "NgramModel":
        """Return the model with a unigram of ``score`` for each new word, and not renormalised."""
        unigrams, *longer = self.renamed(self.words, [*self.words, *words]).ngrams
        tokens = np.arange(len(self.words), len(unigrams.words), dtype=np.int32)
        extended = NgramTable(
            unigrams.words,
            np.concatenate([unigrams.tokens, tokens[:, None]]),
            np.append(unigrams.scores, np.full(len(tokens), score)),
            np.append(unigrams.backoffs, np.zeros(len(tokens))),
        )
        return NgramModel([extended, *longer])

    def backoffs(self, histories: np.ndarray) -> np.ndarray:
        """Return the log10 back-off weight of each row of tokens, which is 0 if it is absent."""
        if histories.shape[1] >= len(self.ngrams):
            return np.zeros(len(histories))
        table = self.ngrams[histories.shape[1] - 1]
        return np.append(table.backoffs, 0.0)[table.rows.find(histories)]

    def probabilities(self, ngrams: np.ndarray) -> np.ndarray:
        """Return the probability of each row's last token after the others, backing off exactly.

        ``ngrams`` is (rows, length). The result is zero for ``<s>``, and for a word that the model
        lacks.
        """
        ngrams = ngrams[:, -len(self.ngrams) :]
        table = self.ngrams[ngrams.shape[1] - 1]
        rows = table.rows.find(ngrams)
        scores = np.append(table.scores, NEVER)[rows]
        probabilities = np.where(scores > NEVER, 10**scores, 0.0)
        if ngrams.shape[1] > 1:
            is_absent = rows == ABSENT
            absent = ngrams[is_absent]
            probabilities[is_absent] = 10 ** self.backoffs(absent[:, :-1]) * self.probabilities(
                absent[:, 1:]
            )
        return np.where(ngrams[:, -1] == self._start, 0.0, probabilities)

    @cached_property
    def _start(self) -> int:
        return self.words.index(START) if START in self.words else ABSENT


@dataclass(frozen=True)
class BackoffModel:
    """A back-off model as an automaton, in which many tokens are looked up at once.

    Arcs are sorted by source, then by token. Scores are natural logs.
    """

    sources: np.ndarray
    tokens: np.ndarray  # from 0
    targets: np.ndarray
    scores: np.ndarray
    fallbacks: np.ndarray  # the state to which each state backs off
    backoffs: np.ndarray  # and the score of doing so

    @cached_property
    def _keys(self) -> np.ndarray:
        return _key(self.sources, self.tokens)

    def find(self, states: np.ndarray, tokens: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Read one token from each state, backing off only where the state has no arc for it.

        Returns:
            The arc that reads each token, and its score with that of any back-off before it. Where
            there is no such arc, they are ``ABSENT`` and minus infinity.
        """
        arcs, scores = np.full(len(states), ABSENT), np.zeros(len(states))
        pending = np.flatnonzero(states != ABSENT)
        states = states[pending]
        while len(pending):
            keys = _key(states, tokens[pending])
            candidates = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
            is_match = self._keys[candidates] == keys
            arcs[pending[is_match]] = candidates[is_match]
            backs_off = ~is_match & (self.fallbacks[states] != ABSENT)
            pending, states = pending[backs_off], states[backs_off]
            scores[pending] += self.backoffs[states]
            states = self.fallbacks[states]
        return arcs, np.where(arcs == ABSENT, -np.inf, scores + self.scores[arcs])


def read_arpa(
    path: Path,
    vocabulary: Collection[str],
    encoding: str | None = None,
    spelling: Spelling = DEFAULT_SPELLING,
    adds_words: bool = False,
) -> NgramModel:
    """Read an ARPA file of any order, with its words spelt as in ``vocabulary``.

    N-grams with other words stay. Of n-grams that differ only in spelling, the likeliest stays.

    Args:
        vocabulary: The lexicon's words. Unless it is empty, the words that only one side has are
            reported.
        adds_words: The caller will add the model's other words to the vocabulary, so those are not
            reported.

    Raises:
        InputError: The file is malformed or truncated, or shares no word with the vocabulary.
    """
    tokens = _WordNumbers(vocabulary, spelling)
    with Faults() as faults:
        sections = _read_sections(path, encoding, tokens, faults)
    unigrams = sections.setdefault(1, _Section(1))
    if tokens[END] not in unigrams.tokens:
        raise input_error(path, f"there is no unigram for {END}, so no sentence could end")
    if tokens[START] not in unigrams.tokens:
        unigrams.add(f"{NEVER} {START}", tokens)
    words, orders = list(tokens.numbers), range(1, max(sections) + 1)
    ngrams = [sections.pop(order, _Section(order)).table(words, path) for order in orders]
    while not ngrams[-1]:
        ngrams.pop()
    if vocabulary:
        _compare_vocabularies({word for (word,) in ngrams[0]}, set(vocabulary), path, adds_words)
    return NgramModel(ngrams)


def logarithms(probabilities: np.ndarray) -> np.ndarray:
    """Return the log10 of probabilities, with ``NEVER`` for zero."""
    return np.log10(probabilities.clip(min=10**NEVER)).clip(min=NEVER)


def left_over(histories: np.ndarray, probabilities: np.ndarray, count: int = 0) -> np.ndarray:
    """Return the probability that each history leaves to the words that it has no n-gram for.

    Args:
        histories: The number of each n-gram's history.
        probabilities: The probability of each n-gram.
        count: The number of histories, if the last ones may have no n-gram.
    """
    return (1 - np.bincount(histories, probabilities, count)).clip(min=_LEAST_LEFT)


def _packed(orders: Sequence[Mapping[tuple[str, ...], tuple[float, float]]]) -> list[NgramTable]:
    """Return tables with shared tokens, from a mapping for each order."""
    words = list(dict.fromkeys(word for order in orders for ngram in order for word in ngram))
    token_of, tables = {word: token for token, word in enumerate(words)}, []
    for length, order in enumerate(orders, 1):
        tokens = np.array([token_of[word] for ngram in order for word in ngram], np.int32)
        scores, backoffs = np.array(list(order.values()), float).reshape(-1, 2).T
        tables.append(NgramTable(words, tokens.reshape(-1, length), scores, backoffs))
    return tables


def _key(states: np.ndarray, tokens: np.ndarray) -> np.ndarray:
    return states.astype(np.int64) << 32 | tokens


class _WordNumbers(dict[str, int]):
    """The token of each word of a file, by its spelling in the vocabulary, worked out only once."""

    def __init__(self, vocabulary: Collection[str], spelling: Spelling) -> None:
        self.numbers: dict[str, int] = {}  # by that spelling
        self._spelling = spelling
        self._folded = {spelling.fold(word): word for word in vocabulary}

    def __missing__(self, word: str) -> int:
        entry = self._spelling.entry(word) or "_"  # a word of nothing but spaces
        if entry.lower() in _SPECIAL:
            entry = entry.lower()
        else:
            entry = self._folded.setdefault(self._spelling.fold(entry), entry)
        self[word] = self.numbers.setdefault(entry, len(self.numbers))
        return self[word]


class _Section:
    """The n-grams of one order, as they are read."""

    def __init__(self, order: int) -> None:
        self.order, self.lines, self.tokens, self.weights = order, 0, array("i"), array("d")

    def add(self, line: str, tokens: _WordNumbers) -> None:
        """Add a line's n-gram, or raise ``ValueError`` if it holds none."""
        self.lines += 1
        fields = _fields(line, self.order)
        self.weights.extend(_parse_weights(fields, self.order))
        self.tokens.extend([tokens[word] for word in fields[1 : self.order + 1]])

    def table(self, words: list[str], path: Path) -> NgramTable:
        scores, backoffs = np.asarray(self.weights).reshape(-1, 2).clip(min=NEVER).T
        tokens = np.asarray(self.tokens).reshape(-1, self.order)
        table, repeats = NgramTable(words, tokens, scores.clip(max=0), backoffs).without_repeats()
        heading = f"{path}: repeated {self.order}-grams, of which the likeliest is kept"
        report(heading, [" ".join(ngram) for ngram in repeats])
        return table


def _read_sections(
    path: Path, encoding: str | None, tokens: _WordNumbers, faults: Faults
) -> dict[int, _Section]:
    """Return the n-grams of each order, and add malformed lines and wrong counts to ``faults``."""
    lines = iterate_lines(read_text(path, encoding), path)
    if not any(line.lower() == "\\data\\" for _, line in lines):  # consumes any preamble
        raise input_error(path, "there is no \\data\\ line, so this is not an ARPA file")
    declared: dict[int, int] = {}
    sections: dict[int, _Section] = {}
    section = None
    for number, line in lines:
        if section is not None and line[0] != "\\":
            try:
                section.add(line, tokens)
            except ValueError:
                faults.add(
                    f"{path}:{number}",
                    f"expected a log probability of at most 0, {section.order} word(s) and "
                    f"perhaps a back-off weight, not `{line[:80]}`",
                )
        elif line.lower() == "\\end\\":
            break
        elif heading := _SECTION.fullmatch(line):
            section = sections.setdefault(int(heading[1]), _Section(int(heading[1])))
        elif count := _COUNT.fullmatch(line):
            declared[int(count[1])] = int(count[2])
        elif not line.startswith("#"):
            faults.add(f"{path}:{number}", "expected `ngram N=COUNT`, `\\N-grams:` or `\\end\\`")
    else:
        raise input_error(path, "the ARPA file is truncated: there is no \\end\\ line")
    for order, expected in declared.items():
        present = sections[order].lines if order in sections else 0
        if present < expected:
            faults.add(path, f"truncated: {expected} {order}-grams are declared, {present} present")
        elif present > expected:
            log.warning("%s: %d %d-grams are declared, %d present", path, expected, order, present)
    return sections


def _fields(line: str, order: int) -> list[str]:
    """Split the line of an n-gram into its fields.

    Toolkits part fields at ASCII spaces alone, so a word may hold a no-break space, or be one.
    Such spaces part fields only where the line makes no sense otherwise.
    """
    plain = line.split()
    if line.isascii():
        return plain
    fields = _FIELD.findall(line)
    if len(fields) <= order or fields[0] != plain[0]:
        return plain
    hides_one_field = len(fields) == order + 1 and len(plain) == order + 2
    return plain if hides_one_field and _BACKOFF.fullmatch(plain[-1]) else fields


def _parse_weights(fields: list[str], order: int) -> tuple[float, float]:
    probability = float(fields[0])
    backoff = float(fields[-1]) if len(fields) == order + 2 else 0.0
    if not (order < len(fields) <= order + 2 and probability <= _ROUNDING and backoff < math.inf):
        raise ValueError
    return probability, backoff


def _compare_vocabularies(
    modelled: set[str], vocabulary: set[str], path: Path, adds_words: bool
) -> None:
    if not modelled & vocabulary:
        raise input_error(path, "the language model and the lexicon have no word in common")
    others = set() if adds_words else modelled.difference(vocabulary, _SPECIAL)
    for heading, words in (
        ("words that the lexicon lacks", others),
        ("lexicon words that this model lacks", vocabulary - modelled),
    ):
        report(f"{path}: {heading}, which cannot be recognised", sorted(words), logging.INFO)
