"""ARPA files of back-off n-gram language models."""

import logging
import math
import re
from array import array
from collections.abc import Collection
from pathlib import Path

import numpy as np

from combo.corpus.faults import Faults, refusal, report
from combo.corpus.ngrams.tables import END, NEVER, START, UNKNOWN, NgramModel, NgramTable
from combo.corpus.orthography.spelling import DEFAULT_SPELLING, Spelling
from combo.corpus.text import iterate_lines, read_text

log = logging.getLogger(__name__)

_SPECIAL = (UNKNOWN, START, END)
_COUNT = re.compile(r"ngram\s+(\d{1,3})\s*=\s*(\d{1,18})", re.IGNORECASE)
_SECTION = re.compile(r"\\(\d{1,3})-grams:", re.IGNORECASE)
_FIELD = re.compile(r"\S+", re.ASCII)
_BACKOFF = re.compile(r"-?\d*\.\d+|-\d+")
_ROUNDING = 1e-3  # toolkits write log probabilities slightly above zero


class _Tokens(dict[str, int]):
    """Numbers a file's words by their spelling in the vocabulary, working each out only once."""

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

    def add(self, line: str, tokens: _Tokens) -> None:
        """Raises ``ValueError`` for a line that is no n-gram."""
        self.lines += 1
        fields = _fields(line, self.order)
        self.weights.extend(_parse_weights(fields, self.order))
        self.tokens.extend([tokens[word] for word in fields[1 : self.order + 1]])

    def table(self, words: list[str], path: Path) -> NgramTable:
        scores, backoffs = np.asarray(self.weights).reshape(-1, 2).clip(min=NEVER).T
        tokens = np.asarray(self.tokens).reshape(-1, self.order)
        table, repeats = NgramTable(words, tokens, scores.clip(max=0), backoffs).without_repeats()
        heading = f"{path}: repeated {self.order}-grams, of which the likeliest is kept"
        report(heading, [" ".join(each) for each in repeats])
        return table


def read_arpa(
    path: Path,
    vocabulary: Collection[str],
    encoding: str | None = None,
    spelling: Spelling = DEFAULT_SPELLING,
    adds_words: bool = False,
) -> NgramModel:
    """Read an ARPA file of any order, with its words spelt as in ``vocabulary``.

    N-grams with other words stay. Of n-grams that differ only in spelling, the likeliest stays.
    ``adds_words`` says that the caller will add the other words to the vocabulary.
    """
    tokens = _Tokens(vocabulary, spelling)
    with Faults() as faults:
        sections = _read_sections(path, encoding, tokens, faults)
    unigrams = sections.setdefault(1, _Section(1))
    if tokens[END] not in unigrams.tokens:
        raise refusal(path, f"there is no unigram for {END}, so no sentence could end")
    if tokens[START] not in unigrams.tokens:
        unigrams.add(f"{NEVER} {START}", tokens)
    words, orders = list(tokens.numbers), range(1, max(sections) + 1)
    ngrams = [sections.pop(order, _Section(order)).table(words, path) for order in orders]
    while not ngrams[-1]:
        ngrams.pop()
    if vocabulary:
        _compare_vocabularies({word for (word,) in ngrams[0]}, set(vocabulary), path, adds_words)
    return NgramModel(ngrams)


def _read_sections(
    path: Path, encoding: str | None, tokens: _Tokens, faults: Faults
) -> dict[int, _Section]:
    lines = iterate_lines(read_text(path, encoding), path)
    if not any(line.lower() == "\\data\\" for _, line in lines):  # consumes any preamble
        raise refusal(path, "there is no \\data\\ line, so this is not an ARPA file")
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
        raise refusal(path, "the ARPA file is truncated: there is no \\end\\ line")
    for order, expected in declared.items():
        found = sections[order].lines if order in sections else 0
        if found < expected:
            faults.add(path, f"truncated: {expected} {order}-grams are declared, {found} present")
        elif found > expected:
            log.warning("%s: %d %d-grams are declared, %d present", path, expected, order, found)
    return sections


def _fields(line: str, order: int) -> list[str]:
    """Toolkits part fields at ASCII spaces alone, so a word may hold a no-break space, or be one.

    Such spaces part fields only where the line makes no sense otherwise.
    """
    plain = line.split()
    if line.isascii():
        return plain
    fields = _FIELD.findall(line)
    hides_backoff = len(fields) == order + 1 == len(plain) - 1 and _BACKOFF.fullmatch(plain[-1])
    return plain if hides_backoff or len(fields) <= order or fields[0] != plain[0] else fields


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
        raise refusal(path, "the language model and the lexicon have no word in common")
    others = set() if adds_words else modelled.difference(vocabulary, _SPECIAL)
    for heading, words in (
        ("words that the lexicon lacks", others),
        ("lexicon words that this model lacks", vocabulary - modelled),
    ):
        report(f"{path}: {heading}, which cannot be recognised", sorted(words), logging.INFO)
