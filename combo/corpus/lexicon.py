"""Pronunciation lexicons: read from a file, or made from the words' letters."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from combo.corpus import limits
from combo.corpus.faults import Faults, refusal, report
from combo.corpus.lexicons.columns import Entry, find_entries
from combo.corpus.lexicons.pronunciations import (
    Pronunciation,
    Said,
    has_probabilities,
    is_speech,
    parse_pronunciations,
    with_phones_apart,
)
from combo.corpus.orthography.changes import merge_advice, report_change
from combo.corpus.orthography.noise import is_marker
from combo.corpus.orthography.spelling import DEFAULT_SPELLING, Spelling
from combo.corpus.text import read_lines

_VARIANT = re.compile(r"(?<=.)\(\d+\)$")

Lexicon = dict[str, list[Pronunciation]]


def read_lexicon(
    path: Path,
    encoding: str | None = None,
    probabilities: bool | None = None,
    spelling: Spelling = DEFAULT_SPELLING,
) -> Lexicon:
    """Read ``<word> [probability] <phones>`` lines or rows, without silence and noise entries.

    Spellings that ``spelling`` folds together are one word, spelt as it first appears.
    ``probabilities`` says whether the second column is one; by default the whole file decides.
    """
    lines = read_lines(path, encoding)
    if len(lines) > limits.LEXICON_LINES:
        raise refusal(path, f"the lexicon is over the limit of {limits.LEXICON_LINES:,} lines")
    lexicon = parse_entries(path, find_entries(path, lines), probabilities, spelling)
    if not lexicon:
        raise refusal(path, "the lexicon holds no words")
    return lexicon


def parse_entries(
    path: Path, entries: Sequence[Entry], probabilities: bool | None, spelling: Spelling
) -> Lexicon:
    """The lexicon of a file's ``entries``, as :func:`read_lexicon` describes it."""
    if probabilities is None:
        probabilities = has_probabilities([entry.fields for entry in entries])
    said, left_out = _pronunciations(path, entries, probabilities, spelling)
    report(f"{path}: silence and noise entries that are not needed", left_out, logging.INFO)
    return _gathered(path, with_phones_apart(path, said), spelling)


def with_spelt_words(
    lexicon: Lexicon, words: Iterable[str], spelling: Spelling = DEFAULT_SPELLING
) -> Lexicon:
    """A lexicon of letters gains the ``words`` that its letters can spell. Any other stays."""
    if not is_spelt(lexicon, spelling):
        return lexicon
    letters = {letter for each in lexicon.values() for letter in each[0].phones}
    spelt = grapheme_lexicon((word for word in words if word not in lexicon), spelling)
    return lexicon | {w: each for w, each in spelt.items() if letters.issuperset(each[0].phones)}


def is_spelt(lexicon: Lexicon, spelling: Spelling = DEFAULT_SPELLING) -> bool:
    """Whether the phones of a lexicon are the letters of its words."""
    return all(each[0].phones == letters_of(word, spelling) for word, each in lexicon.items())


def grapheme_lexicon(words: Iterable[str], spelling: Spelling = DEFAULT_SPELLING) -> Lexicon:
    """A lexicon whose phones are letters. Each word keeps its commonest spelling."""
    spellings: dict[str, str] = {}
    for word, _ in Counter(words).most_common():
        if not is_marker(word):
            spellings.setdefault(spelling.fold(word), word)
    return {
        word: [Pronunciation(letters_of(word, spelling))] for _, word in sorted(spellings.items())
    }


def letters_of(word: str, spelling: Spelling = DEFAULT_SPELLING) -> tuple[str, ...]:
    """A whole word's letters as phones. A word of nothing but soundless marks has those."""
    return spelling.phones(word) or tuple(spelling.fold(word))


def _pronunciations(
    path: Path, entries: Iterable[Entry], probabilities: bool, spelling: Spelling
) -> tuple[list[Said], list[str]]:
    """Each entry's word and pronunciation, and the words of silence and noise entries."""
    said, left_out = [], []
    with Faults() as faults:
        for line, word, fields in entries:
            word = _VARIANT.sub("", word)
            if spelling.is_noise(word):
                left_out.append(word)
                continue
            try:
                if not spelling.entry(word):
                    raise ValueError("the word is missing")
                variants = parse_pronunciations(fields, probabilities)
            except ValueError as error:
                faults.add(f"{path}:{line}", f"{word} {error}".strip())
                continue
            if not is_speech(variants[0]):
                left_out.append(word)
            else:
                said += [(word, each) for each in variants]
    return said, left_out


def _gathered(path: Path, said: Iterable[Said], spelling: Spelling) -> Lexicon:
    lexicon: Lexicon = {}
    forms: dict[str, list[str]] = defaultdict(list)
    changed = {}
    for written, pronunciation in said:
        word = spelling.entry(written)
        if word != written:
            changed[written] = f"{written} → {word}"
        if word not in (own := forms[spelling.fold(word)]):
            own.append(word)
        variants = lexicon.setdefault(own[0], [])
        if all(known.phones != pronunciation.phones for known in variants):
            variants.append(pronunciation)
    heading = "phrases, and words with invisible marks, each of which is kept as one plain word"
    report_change(f"{path}: {heading}", list(changed.values()))
    merged = [" = ".join(own) for own in forms.values() if len(own) > 1]
    heading = f"spellings that are merged into one word. {merge_advice(spelling)}"
    report_change(f"{path}: {heading}", merged)
    return lexicon
