"""Pronunciation lexicons: read from a file, or made from the words' letters.

A :data:`Lexicon` holds what Kaldi's ``lexiconp.txt`` does, less the entries for silence and noise,
which every model has built in. ``lexicon_table`` finds the entries in a file of any layout, and
this module turns their fields into probabilities and phones. With no file, the letters of each word
serve as its phones. Such a graphemic lexicon is called *spelt*.

A lexicon also shows which punctuation marks its language uses as letters: see
:func:`with_letters_of`.
"""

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
    sample_rows,
    split_ipa,
)
from combo.language.spelling import DEFAULT_SPELLING, RESERVED_PHONES, Role, Spelling, is_marker
from combo.language.words import merge_advice, report_change

_ENCLOSED = re.compile(r"/([^/]+)/|\[([^\[\]]+)\]")  # as dictionaries print pronunciations
_NO_NUMBER = re.compile(r"NaN|inf|n/a|N/A|#[A-Z/0]+[!?]?")  # as spreadsheets write it
_NON_SPEECH_PHONES = RESERVED_PHONES | {"sil", "spn", "nsn"}
_TOO_LONG = "is over the limit of {} phones"

_VARIANT = re.compile(r"(?<=.)\(\d+\)$")  # CMUdict numbers a word's variants, as in READ(2)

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


_Entry = tuple[str, Pronunciation]  # a word as written, and one way to say it


def read_lexicon(
    path: Path,
    encoding: str | None = None,
    probabilities: bool | None = None,
    spelling: Spelling = DEFAULT_SPELLING,
) -> Lexicon:
    """Read ``<word> [probability] <phones>`` lines or rows, without silence and noise entries.

    Args:
        probabilities: Whether the second column is a probability. By default the whole file
            decides.
        spelling: Spellings that this rule folds together are one word, spelt as it first appears.

    Raises:
        InputError: The file is empty or too long, or has faulty lines, all of which are listed.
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
    """Return the lexicon of a file's entries. The other arguments are :func:`read_lexicon`'s."""
    if probabilities is None:
        probabilities = _has_probabilities([entry.fields for entry in entries])
    pronounced, left_out = _parse_speech_entries(path, entries, probabilities, spelling)
    report(f"{path}: silence and noise entries that are not needed", left_out, logging.INFO)
    return _group_by_word(path, _with_phones_apart(path, pronounced), spelling)


def grapheme_lexicon(words: Iterable[str], spelling: Spelling = DEFAULT_SPELLING) -> Lexicon:
    """Return a lexicon whose phones are letters. Each word keeps its commonest spelling.

    >>> grapheme_lexicon(["no", "No", "no", "[noise]"])
    {'no': [Pronunciation(phones=('n', 'o'), probability=1.0)]}
    """
    spellings: dict[str, str] = {}
    for word, _ in Counter(words).most_common():
        if not is_marker(word):
            spellings.setdefault(spelling.fold(word), word)
    return {
        word: [Pronunciation(letters_of(word, spelling))] for _, word in sorted(spellings.items())
    }


def letters_of(word: str, spelling: Spelling = DEFAULT_SPELLING) -> tuple[str, ...]:
    """Return a whole word's letters as phones. A word of only soundless marks gets those marks."""
    return spelling.phones(word) or tuple(spelling.fold(word))


def is_spelt(lexicon: Lexicon, spelling: Spelling = DEFAULT_SPELLING) -> bool:
    """Return whether the first pronunciation of every word is its letters."""
    return all(
        variants[0].phones == letters_of(word, spelling) for word, variants in lexicon.items()
    )


def with_spelt_words(
    lexicon: Lexicon, words: Iterable[str], spelling: Spelling = DEFAULT_SPELLING
) -> Lexicon:
    """Return the lexicon, with the ``words`` that its letters can spell if it is a spelt one."""
    if not is_spelt(lexicon, spelling):
        return lexicon
    letters = {letter for variants in lexicon.values() for letter in variants[0].phones}
    spelt = grapheme_lexicon((word for word in words if word not in lexicon), spelling)
    return lexicon | {
        word: variants for word, variants in spelt.items() if letters.issuperset(variants[0].phones)
    }


def with_letters_of(lexicon: Lexicon, spelling: Spelling, punctuation: str = "") -> Spelling:
    """Return ``spelling`` with the marks that the lexicon uses as letters, but for ``punctuation``.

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


def _parse_speech_entries(
    path: Path, entries: Iterable[LexiconEntry], probabilities: bool, spelling: Spelling
) -> tuple[list[_Entry], list[str]]:
    """Return the words with their pronunciations, and the words of silence and noise entries."""
    pronounced, left_out = [], []
    with Faults() as faults:
        for line, word, fields in entries:
            word = _VARIANT.sub("", word)
            if spelling.is_noise(word):
                left_out.append(word)
                continue
            try:
                if not spelling.entry(word):
                    raise ValueError("the word is missing")
                variants = _parse_pronunciations(fields, probabilities)
            except ValueError as error:
                faults.add(f"{path}:{line}", f"{word} {error}".strip())
                continue
            if not _is_speech(variants[0]):
                left_out.append(word)
            else:
                pronounced += [(word, variant) for variant in variants]
    return pronounced, left_out


def _is_speech(pronunciation: Pronunciation) -> bool:
    return not all(phone.lower() in _NON_SPEECH_PHONES for phone in pronunciation.phones)


def _has_probabilities(rows: Sequence[list[str]]) -> bool:
    """Return whether the first fields of the rows are probabilities.

    They are if any is a fraction, or if 1 is the only number there and is no phone elsewhere. Other
    whole numbers are phones.
    """
    column = {fields[0] for fields in rows if fields}
    numbers = set(filter(NUMBER.fullmatch, column))
    if numbers == {"1"}:
        return column == numbers or not any(row == ["1"] or "1" in row[1:] for row in rows)
    return any(map(is_fraction, numbers))


def _parse_pronunciations(fields: list[str], probabilities: bool) -> list[Pronunciation]:
    """Return an entry's pronunciation, or several if they stand in slashes or brackets.

    Raises:
        ValueError: The entry is faulty. The message is worded to follow its word.
    """
    probability = 1.0
    first = fields[0] if fields else ""
    if probabilities and first and (NUMBER.fullmatch(first) or _NO_NUMBER.fullmatch(first)):
        probability, fields = _probability(first), _without_silence_statistics(fields[1:])
    variants = _variants(fields)
    for phones in variants:
        if not phones:
            raise ValueError("has no phones")
        if len(phones) > errors.PRONUNCIATION_PHONES:
            raise ValueError(_TOO_LONG.format(errors.PRONUNCIATION_PHONES))
        reserved = RESERVED_PHONES.intersection(phones)
        if reserved and len(phones) > 1:
            raise ValueError(f"uses {min(reserved)}, which is reserved. Rename that phone")
    return [Pronunciation(tuple(phones), probability) for phones in variants]


def _with_phones_apart(path: Path, pronounced: list[_Entry]) -> list[_Entry]:
    """Split IPA that has no spaces between its phones, or else warn of suspiciously long phones."""
    sampled = [variant.phones for _, variant in sample_rows(pronounced)]
    lacks_spaces = is_unspaced(sampled)
    is_ipa = any(looks_like_ipa("".join(phones)) for phones in sampled)
    if not is_ipa or not (lacks_spaces or is_in_syllables(sampled)):
        _report_long_phones(path, pronounced, lacks_spaces)
        return pronounced
    apart = []
    for word, variant in pronounced:
        phones = tuple(split_ipa(" ".join(variant.phones))) or variant.phones
        if len(phones) > errors.PRONUNCIATION_PHONES:
            raise input_error(path, f"{word} {_TOO_LONG.format(errors.PRONUNCIATION_PHONES)}")
        apart.append((word, variant._replace(phones=phones)))
    examples = ", ".join(f"{word} → {' '.join(variant.phones)}" for word, variant in apart[:3])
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
    """Drop the three numbers that Kaldi and the Montreal Forced Aligner put after a probability."""
    first = fields[:3]
    are_statistics = all(map(NUMBER.fullmatch, first)) and any(map(is_fraction, first))
    return fields[3:] if are_statistics and len(fields) > 3 else fields


def _variants(fields: list[str]) -> list[list[str]]:
    text = " ".join(fields)
    if text.startswith(("/", "[")) and not _ENCLOSED.sub("", text).strip(",;~ "):
        return ["".join(groups).split() for groups in _ENCLOSED.findall(text)]
    return [fields]


def _report_long_phones(path: Path, pronounced: Sequence[_Entry], lacks_spaces: bool) -> None:
    uses = Counter(phone for _, variant in pronounced for phone in variant.phones)
    alone = [(word, variant.phones[0]) for word, variant in pronounced if len(variant.phones) == 1]
    long = [
        f"{word} {phone}"
        for word, phone in alone
        if uses[phone] == 1
        and len(split_ipa(phone)) > 2
        and (lacks_spaces or looks_like_ipa(phone))
    ]
    heading = "pronunciations with no spaces, each of which is read as one phone"
    report(f"{path}: {heading}. If it is several, put spaces between them", long)


def _group_by_word(path: Path, pronounced: Iterable[_Entry], spelling: Spelling) -> Lexicon:
    """Gather each word's distinct pronunciations, and report the spellings that were changed."""
    lexicon: Lexicon = {}
    forms: dict[str, list[str]] = defaultdict(list)
    changed = {}
    for written, pronunciation in pronounced:
        word = spelling.entry(written)
        if word != written:
            changed[written] = f"{written} → {word}"
        spellings = forms[spelling.fold(word)]
        if word not in spellings:
            spellings.append(word)
        variants = lexicon.setdefault(spellings[0], [])
        if all(known.phones != pronunciation.phones for known in variants):
            variants.append(pronunciation)
    heading = "phrases, and words with invisible marks, each of which is kept as one plain word"
    report_change(f"{path}: {heading}", list(changed.values()))
    merged = [" = ".join(spellings) for spellings in forms.values() if len(spellings) > 1]
    heading = f"spellings that are merged into one word. {merge_advice(spelling)}"
    report_change(f"{path}: {heading}", merged)
    return lexicon


def _may_be_letter(mark: str, spelling: Spelling) -> bool:
    """Return whether a mark is Latin or general punctuation that could stand for a sound.

    Other scripts' separators, such as Tibetan's, stay separators even inside a lexicon's words.
    """
    is_latin = mark <= "\xff" or "\u2010" <= mark <= "\u205e"
    is_mark = spelling.role(mark) in (Role.INNER, Role.SEPARATOR)
    return is_latin and is_mark and mark not in _NEVER_LETTERS


def _is_pronounced(mark: str, words: Sequence[str], lexicon: Lexicon) -> bool:
    """Return whether most words with the mark have its sound, and a far smaller share of others."""
    signs = set(mark + _SOUNDS.get(mark, ""))

    def count_sounded(among: Iterable[str]) -> int:
        return sum(not signs.isdisjoint("".join(lexicon[word][0].phones)) for word in among)

    with_mark = count_sounded(words)
    share_of_others = (count_sounded(lexicon) - with_mark) / max(len(lexicon) - len(words), 1)
    return 2 * with_mark > len(words) and with_mark / len(words) > 2 * share_of_others


def _is_common(mark: str, words: Sequence[str], lexicon: Lexicon) -> bool:
    """Return whether more of the lexicon's words have the mark than names would explain."""
    if mark in _IN_ANY_LEXICON or unicodedata.category(mark) in ("Ps", "Pe"):
        return False
    name = unicodedata.name(mark)[:4]
    words = [word for word in words if name not in word.upper()]  # !EXCLAMATION-POINT is no use
    if mark in _SENTENCE_ENDS and len(words) < 3:
        words = [word for word in words if mark in word.rstrip(mark)]
    return len(words) >= _SMALLEST_SHARE * len(lexicon)
