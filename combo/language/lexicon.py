"""Pronunciation lexicons: read from a file, or made from the words' letters."""

import logging
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from combo.common import errors
from combo.common.errors import Faults, input_error, report
from combo.common.text import read_lines
from combo.language.lexicon_table import (
    NUMBER,
    PROSODY,
    LexiconEntry,
    find_entries,
    is_fraction,
    is_in_syllables,
    is_unspaced,
    looks_like_ipa,
    sample,
    split_ipa,
)
from combo.language.spelling import DEFAULT_SPELLING, RESERVED_PHONES, Role, Spelling, is_marker
from combo.language.words import merge_advice, report_change

_ENCLOSED = re.compile(r"/([^/]+)/|\[([^\[\]]+)\]")  # as dictionaries print pronunciations
_NO_NUMBER = re.compile(r"NaN|inf|n/a|N/A|#[A-Z/0]+[!?]?")  # as spreadsheets write it
_NON_SPEECH_PHONES = RESERVED_PHONES | {"sil", "spn", "nsn"}
_TOO_LONG = "is over the limit of {} phones"

_VARIANT = re.compile(r"(?<=.)\(\d+\)$")

# The signs of the IPA for which a mark commonly stands in a practical orthography.
_SOUNDS = {":": "ː", "·": "ːˑ", "!": "ǃ", "?": "ʔ", "'": "ʔʼ", "‘": "ʔʕʻ"}
_NEVER_LETTERS = ".,_"
_IN_ANY_LEXICON = "'-‐‑"
_SENTENCE_ENDS = "!?;…"
_SMALLEST_SHARE = 0.005  # of the words. Rarer marks are those of names and abbreviations


class Pronunciation(NamedTuple):
    """One way to say a word."""

    phones: tuple[str, ...]
    probability: float = 1.0


Lexicon = dict[str, list[Pronunciation]]


Said = tuple[str, Pronunciation]  # a word as written, and one way to say it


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
    if len(lines) > errors.LEXICON_LINES:
        raise input_error(path, f"the lexicon is over the limit of {errors.LEXICON_LINES:,} lines")
    lexicon = parse_entries(path, find_entries(path, lines), probabilities, spelling)
    if not lexicon:
        raise input_error(path, "the lexicon holds no words")
    return lexicon


def parse_entries(
    path: Path, entries: Sequence[LexiconEntry], probabilities: bool | None, spelling: Spelling
) -> Lexicon:
    """The lexicon of a file's ``entries``, as :func:`read_lexicon` describes it."""
    if probabilities is None:
        probabilities = has_probabilities([entry.fields for entry in entries])
    said, left_out = _pronunciations(path, entries, probabilities, spelling)
    report(f"{path}: silence and noise entries that are not needed", left_out, logging.INFO)
    return _gathered(path, with_phones_apart(path, said), spelling)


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


def is_spelt(lexicon: Lexicon, spelling: Spelling = DEFAULT_SPELLING) -> bool:
    """Whether the phones of a lexicon are the letters of its words."""
    return all(each[0].phones == letters_of(word, spelling) for word, each in lexicon.items())


def with_spelt_words(
    lexicon: Lexicon, words: Iterable[str], spelling: Spelling = DEFAULT_SPELLING
) -> Lexicon:
    """A lexicon of letters gains the ``words`` that its letters can spell. Any other stays."""
    if not is_spelt(lexicon, spelling):
        return lexicon
    letters = {letter for each in lexicon.values() for letter in each[0].phones}
    spelt = grapheme_lexicon((word for word in words if word not in lexicon), spelling)
    return lexicon | {w: each for w, each in spelt.items() if letters.issuperset(each[0].phones)}


def with_letters_of(lexicon: Lexicon, spelling: Spelling, punctuation: str = "") -> Spelling:
    """``spelling``, with the marks that the lexicon uses as letters, other than ``punctuation``.

    Those are marks that the pronunciations show, and marks that too many words have for chance.
    Any lexicon has hyphens and apostrophes, and a name may end as ``Yahoo!`` does, so those
    count only if the pronunciations show them.
    """
    words_with: dict[str, list[str]] = defaultdict(list)
    for word in lexicon:
        if not word.isalnum():
            for mark in set(word.replace("’", "'")):
                if _may_be_letter(mark, spelling) and mark not in punctuation.replace("’", "'"):
                    words_with[mark].append(word)
    letters = [
        mark
        for mark, words in sorted(words_with.items())
        if _is_common(mark, words, lexicon) or _is_pronounced(mark, words, lexicon)
    ]
    examples = [f"{mark} ({', '.join(words_with[mark][:3])})" for mark in letters]
    report("Marks that are letters, since the lexicon uses them so", examples, logging.INFO)
    return replace(spelling, letters=spelling.letters + "".join(letters))


def _pronunciations(
    path: Path, entries: Iterable[LexiconEntry], probabilities: bool, spelling: Spelling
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


def is_speech(pronunciation: Pronunciation) -> bool:
    return not all(phone.lower() in _NON_SPEECH_PHONES for phone in pronunciation.phones)


def has_probabilities(rows: Sequence[list[str]]) -> bool:
    """Whether column two holds a fraction, or no number but 1. Other whole numbers are phones."""
    column = {fields[0] for fields in rows if fields}
    numbers = set(filter(NUMBER.fullmatch, column))
    if numbers == {"1"}:
        return column == numbers or not any(row == ["1"] or "1" in row[1:] for row in rows)
    return any(map(is_fraction, numbers))


def parse_pronunciations(fields: list[str], probabilities: bool) -> list[Pronunciation]:
    """One, unless several stand in slashes or brackets. A ValueError says what is wrong."""
    probability = 1.0
    if (
        probabilities
        and fields
        and (NUMBER.fullmatch(fields[0]) or _NO_NUMBER.fullmatch(fields[0]))
    ):
        probability, fields = _probability(fields[0]), _without_silence_statistics(fields[1:])
    variants = _variants(fields)
    for phones in variants:
        if not phones:
            raise ValueError("has no phones")
        if len(phones) > errors.PRONUNCIATION_PHONES:
            raise ValueError(_TOO_LONG.format(errors.PRONUNCIATION_PHONES))
        if len(phones) > 1 and (reserved := RESERVED_PHONES.intersection(phones)):
            raise ValueError(f"uses {min(reserved)}, which is reserved. Rename that phone")
    return [Pronunciation(tuple(phones), probability) for phones in variants]


def with_phones_apart(path: Path, said: list[Said]) -> list[Said]:
    """Split IPA that has no spaces between phones. Other words of one long phone are warned of."""
    sampled = [each.phones for _, each in sample(said)]
    lacks_spaces = is_unspaced(sampled)
    is_ipa = any(looks_like_ipa("".join(phones)) for phones in sampled)
    if not is_ipa or not (lacks_spaces or is_in_syllables(sampled)):
        _report_long_phones(path, said, lacks_spaces)
        return said
    apart = []
    for word, each in said:
        phones = tuple(split_ipa(" ".join(each.phones))) or each.phones
        if len(phones) > errors.PRONUNCIATION_PHONES:
            raise input_error(path, f"{word} {_TOO_LONG.format(errors.PRONUNCIATION_PHONES)}")
        apart.append((word, each._replace(phones=phones)))
    examples = ", ".join(f"{word} → {' '.join(each.phones)}" for word, each in apart[:3])
    heading = f"IPA with no spaces is split into phones, without the marks {PROSODY}"
    report_change(f"{path}: {heading}", [f"{len(apart):,} pronunciations ({examples})"])
    return apart


def _probability(field: str) -> float:
    probability = float(field.replace(",", ".")) if NUMBER.fullmatch(field) else 0.0
    if not 0 < probability <= 1:
        raise ValueError(
            f"has {field} where a probability above 0 and at most 1 should be. If the second "
            "column holds phones, set corpus.lexicon_probabilities=false"
        )
    return probability


def _without_silence_statistics(fields: list[str]) -> list[str]:
    """Kaldi and the Montreal Forced Aligner write three after the probability."""
    first = fields[:3]
    are_statistics = all(map(NUMBER.fullmatch, first)) and any(map(is_fraction, first))
    return fields[3:] if are_statistics and len(fields) > 3 else fields


def _variants(fields: list[str]) -> list[list[str]]:
    text = " ".join(fields)
    if text.startswith(("/", "[")) and not _ENCLOSED.sub("", text).strip(",;~ "):
        return ["".join(groups).split() for groups in _ENCLOSED.findall(text)]
    return [fields]


def _report_long_phones(path: Path, said: Sequence[Said], lacks_spaces: bool) -> None:
    uses = Counter(phone for _, each in said for phone in each.phones)
    alone = [(word, each.phones[0]) for word, each in said if len(each.phones) == 1]
    long = [
        f"{word} {phone}"
        for word, phone in alone
        if uses[phone] == 1
        and len(split_ipa(phone)) > 2
        and (lacks_spaces or looks_like_ipa(phone))
    ]
    heading = "pronunciations with no spaces, each of which is read as one phone"
    report(f"{path}: {heading}. If it is several, put spaces between them", long)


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


def _may_be_letter(mark: str, spelling: Spelling) -> bool:
    """Other scripts' separators, such as Tibetan's, stand inside a lexicon's words as such."""
    is_latin = mark <= "\xff" or "\u2010" <= mark <= "\u205e"
    is_mark = spelling.role(mark) in (Role.INNER, Role.SEPARATOR)
    return is_latin and is_mark and mark not in _NEVER_LETTERS


def _is_pronounced(mark: str, words: Sequence[str], lexicon: Lexicon) -> bool:
    """Whether most words with the mark have its sound, and a far smaller share of the others."""
    signs = set(mark + _SOUNDS.get(mark, ""))

    def sounded(among: Iterable[str]) -> int:
        return sum(not signs.isdisjoint("".join(lexicon[word][0].phones)) for word in among)

    own, others = sounded(words), max(len(lexicon) - len(words), 1)
    return 2 * own > len(words) and own / len(words) > 2 * (sounded(lexicon) - own) / others


def _is_common(mark: str, words: Sequence[str], lexicon: Lexicon) -> bool:
    if mark in _IN_ANY_LEXICON or unicodedata.category(mark) in ("Ps", "Pe"):
        return False
    name = unicodedata.name(mark)[:4]
    words = [word for word in words if name not in word.upper()]  # !EXCLAMATION-POINT is no use
    if mark in _SENTENCE_ENDS and len(words) < 3:
        words = [word for word in words if mark in word.rstrip(mark)]
    return len(words) >= _SMALLEST_SHARE * len(lexicon)
