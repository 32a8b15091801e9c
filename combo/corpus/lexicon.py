"""Pronunciation lexicons: read from a file, or made from the words' letters."""

import logging
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from combo.corpus import limits
from combo.corpus.faults import Faults, refusal, report
from combo.corpus.spelling import FIRST_SPELLING, Spelling
from combo.corpus.text import read_lines
from combo.corpus.words import compose, is_marker

_COMMENT = re.compile(r"^;;;.*|^#+(\s.*)?$|\s#\s.*")
_VARIANT = re.compile(r"(?<=.)\(\d+\)$")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|\.\d+)([eE][-+]?\d+)?")
_RESERVED_PHONES = frozenset({"<eps>", "<sil>", "<spn>"})
_NON_SPEECH_PHONES = _RESERVED_PHONES | {"sil", "spn", "nsn"}


class Pronunciation(NamedTuple):
    """One way to say a word."""

    phones: tuple[str, ...]
    probability: float = 1.0


Lexicon = dict[str, list[Pronunciation]]


def read_lexicon(
    path: Path,
    encoding: str | None = None,
    probabilities: bool | None = None,
    spelling: Spelling = FIRST_SPELLING,
) -> Lexicon:
    """Read ``<word> [probability] <phones>`` lines, leaving out silence and noise entries.

    Spellings that differ only in case or composition are one word, spelt as it first appears.
    ``probabilities`` says whether the second column is one; by default the whole file decides.
    """
    rows = _read_rows(path, encoding)
    if probabilities is None:
        probabilities = _has_probabilities(rows.values())
    lexicon: Lexicon = {}
    spellings: dict[str, str] = {}
    left_out = []
    with Faults() as faults:
        for number, (word, *fields) in rows.items():
            word = _VARIANT.sub("", word)
            if spelling.is_noise(word):
                left_out.append(word)
                continue
            try:
                pronunciation = _parse_pronunciation(fields, probabilities)
            except ValueError as error:
                faults.add(f"{path}:{number}", f"{word} {error}")
                continue
            if all(phone.lower() in _NON_SPEECH_PHONES for phone in pronunciation.phones):
                left_out.append(word)
                continue
            variants = lexicon.setdefault(spellings.setdefault(spelling.fold(word), word), [])
            if all(known.phones != pronunciation.phones for known in variants):
                variants.append(pronunciation)
    if not lexicon:
        raise refusal(path, "the lexicon holds no words")
    report(f"{path}: silence and noise entries that are not needed", left_out, logging.INFO)
    return lexicon


def with_spelt_words(
    lexicon: Lexicon, words: Iterable[str], spelling: Spelling = FIRST_SPELLING
) -> Lexicon:
    """A lexicon of letters gains the ``words`` that its letters can spell. Any other stays."""
    if not is_spelt(lexicon, spelling):
        return lexicon
    letters = {letter for each in lexicon.values() for letter in each[0].phones}
    spelt = grapheme_lexicon((word for word in words if word not in lexicon), spelling)
    return lexicon | {w: each for w, each in spelt.items() if letters.issuperset(each[0].phones)}


def is_spelt(lexicon: Lexicon, spelling: Spelling = FIRST_SPELLING) -> bool:
    """Whether the phones of a lexicon are the letters of its words."""
    return all(each[0].phones == letters_of(word, spelling) for word, each in lexicon.items())


def grapheme_lexicon(words: Iterable[str], spelling: Spelling = FIRST_SPELLING) -> Lexicon:
    """A lexicon whose phones are letters. Each word keeps its commonest spelling."""
    spellings: dict[str, str] = {}
    for word, _ in Counter(words).most_common():
        if not is_marker(word):
            spellings.setdefault(spelling.fold(word), word)
    return {
        word: [Pronunciation(letters_of(word, spelling))] for _, word in sorted(spellings.items())
    }


def letters_of(word: str, spelling: Spelling = FIRST_SPELLING) -> tuple[str, ...]:
    """A whole word's letters as phones. A word of nothing but soundless marks has those."""
    return spelling.phones(word) or tuple(spelling.fold(word))


def _read_rows(path: Path, encoding: str | None) -> dict[int, list[str]]:
    """The fields of each line that is not a comment, by line number."""
    lines = read_lines(path, encoding)
    if len(lines) > limits.LEXICON_LINES:
        raise refusal(path, f"the lexicon is over the limit of {limits.LEXICON_LINES:,} lines")
    rows = {number: compose(_COMMENT.sub("", line)).split() for number, line in lines}
    return {number: fields for number, fields in rows.items() if fields}


def _has_probabilities(rows: Iterable[list[str]]) -> bool:
    """Whether column two holds a fraction, or only ones. Other whole numbers are phones."""
    column = {fields[1] for fields in rows if len(fields) > 1}
    return column == {"1"} or any(map(_is_fraction, column))


def _is_fraction(field: str) -> bool:
    return _NUMBER.fullmatch(field) is not None and not field.isdigit()


def _parse_pronunciation(fields: list[str], probabilities: bool) -> Pronunciation:
    probability = 1.0
    if probabilities and fields:
        first, *fields = fields
        probability = float(first.replace(",", ".")) if _NUMBER.fullmatch(first) else 0.0
        if not 0 < probability <= 1:
            raise ValueError(
                f"has {first} where a probability above 0 and at most 1 should be. If the second "
                "column holds phones, set corpus.lexicon_probabilities=false"
            )
        if len(fields) > 3 and all(map(_is_fraction, fields[:3])):
            fields = fields[3:]  # Kaldi's and MFA's three silence statistics
    if not fields:
        raise ValueError("has no phones")
    if len(fields) > limits.PRONUNCIATION_PHONES:
        raise ValueError(f"is over the limit of {limits.PRONUNCIATION_PHONES} phones")
    if len(fields) > 1 and (reserved := _RESERVED_PHONES.intersection(fields)):
        raise ValueError(f"uses {min(reserved)}, which is reserved. Rename that phone")
    return Pronunciation(tuple(fields), probability)
