"""Back-off n-gram language models, and the ARPA files that hold them."""

import logging
import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from combo.corpus.faults import Faults, refusal, report
from combo.corpus.orthography.spelling import FIRST_SPELLING, Spelling
from combo.corpus.text import read_lines

log = logging.getLogger(__name__)

UNKNOWN = "<unk>"
START = "<s>"
END = "</s>"
NEVER = -99.0  # how ARPA writes the logarithm of zero

_SPECIAL = (UNKNOWN, START, END)
_COUNT = re.compile(r"ngram\s+(\d{1,3})\s*=\s*(\d{1,18})", re.IGNORECASE)
_SECTION = re.compile(r"\\(\d{1,3})-grams:", re.IGNORECASE)
_FIELD = re.compile(r"\S+", re.ASCII)
_BACKOFF = re.compile(r"-?\d*\.\d+|-\d+")
_ROUNDING = 1e-3  # toolkits write log probabilities slightly above zero

Ngrams = dict[tuple[str, ...], tuple[float, float]]
_Lines = list[tuple[int, str]]


@dataclass
class NgramModel:
    """``ngrams[n - 1]`` maps each n-gram to its log10 probability and log10 back-off weight."""

    ngrams: list[Ngrams]


class _Spellings(dict[str, str]):
    """Maps a file's words to the vocabulary's spelling, working each out only once."""

    def __init__(self, vocabulary: Collection[str], spelling: Spelling) -> None:
        self._spelling = spelling
        self._folded = {spelling.fold(word): word for word in vocabulary}

    def __missing__(self, word: str) -> str:
        entry = self._spelling.entry(word) or "_"  # a word of nothing but spaces
        if entry.lower() in _SPECIAL:
            self[word] = entry.lower()
        else:
            self[word] = self._folded.setdefault(self._spelling.fold(entry), entry)
        return self[word]


def read_arpa(
    path: Path,
    vocabulary: Collection[str],
    encoding: str | None = None,
    spelling: Spelling = FIRST_SPELLING,
    adds_words: bool = False,
) -> NgramModel:
    """Read an ARPA file of any order, with its words spelt as in ``vocabulary``.

    N-grams with other words stay. Of n-grams that differ only in spelling, the likeliest stays.
    ``adds_words`` says that the caller will add the other words to the vocabulary.
    """
    spellings = _Spellings(vocabulary, spelling)
    with Faults() as faults:
        sections = _read_sections(path, encoding, faults)
        ngrams = [
            _parse_section(sections.get(order, []), order, spellings, path, faults)
            for order in range(1, max(sections, default=1) + 1)
        ]
    if (END,) not in ngrams[0]:
        raise refusal(path, f"there is no unigram for {END}, so no sentence could end")
    ngrams[0].setdefault((START,), (NEVER, 0.0))
    while not ngrams[-1]:
        ngrams.pop()
    if vocabulary:
        _compare_vocabularies({word for (word,) in ngrams[0]}, set(vocabulary), path, adds_words)
    return NgramModel(ngrams)


def _read_sections(path: Path, encoding: str | None, faults: Faults) -> dict[int, _Lines]:
    """The n-gram lines of each order."""
    lines = iter(read_lines(path, encoding))
    if not any(line.lower() == "\\data\\" for _, line in lines):  # consumes any preamble
        raise refusal(path, "there is no \\data\\ line, so this is not an ARPA file")
    declared: dict[int, int] = {}
    sections: dict[int, _Lines] = {}
    section = None
    for number, line in lines:
        if section is not None and line[0] != "\\":
            section.append((number, line))
        elif line.lower() == "\\end\\":
            break
        elif heading := _SECTION.fullmatch(line):
            section = sections.setdefault(int(heading[1]), [])
        elif count := _COUNT.fullmatch(line):
            declared[int(count[1])] = int(count[2])
        elif not line.startswith("#"):
            faults.add(f"{path}:{number}", "expected `ngram N=COUNT`, `\\N-grams:` or `\\end\\`")
    else:
        raise refusal(path, "the ARPA file is truncated: there is no \\end\\ line")
    for order, expected in declared.items():
        found = len(sections.get(order, []))
        if found < expected:
            faults.add(path, f"truncated: {expected} {order}-grams are declared, {found} present")
        elif found > expected:
            log.warning("%s: %d %d-grams are declared, %d present", path, expected, order, found)
    return sections


def _parse_section(
    lines: _Lines, order: int, spellings: _Spellings, path: Path, faults: Faults
) -> Ngrams:
    ngrams: Ngrams = {}
    merged = []
    for number, line in lines:
        fields = _fields(line, order)
        try:
            weights = _parse_weights(fields, order)
        except ValueError:
            faults.add(
                f"{path}:{number}",
                f"expected a log probability of at most 0, {order} word(s) and perhaps a back-off "
                f"weight, not `{line[:80]}`",
            )
            continue
        words = tuple(map(spellings.__getitem__, fields[1 : order + 1]))
        if words in ngrams:
            merged.append(" ".join(words))
            weights = max(weights, ngrams[words])
        ngrams[words] = weights
    report(f"{path}: repeated {order}-grams, of which the likeliest is kept", merged)
    return ngrams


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
    return max(min(probability, 0.0), NEVER), max(backoff, NEVER)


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
