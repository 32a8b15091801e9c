"""Pronunciation lexicons: read from a file, or made from the words' letters."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from combo.corpus import limits
from combo.corpus.changes import merge_advice
from combo.corpus.faults import Faults, refusal, report
from combo.corpus.ipa import PROSODY, is_unspaced, looks_like_ipa, split_ipa
from combo.corpus.lexicon_columns import NUMBER, Entry, find_entries, is_fraction, sample
from combo.corpus.noise import is_marker
from combo.corpus.spelling import FIRST_SPELLING, Spelling
from combo.corpus.text import read_lines

_VARIANT = re.compile(r"(?<=.)\(\d+\)$")
_ENCLOSED = re.compile(r"/([^/]+)/|\[([^\[\]]+)\]")  # as dictionaries print pronunciations
_RESERVED_PHONES = frozenset({"<eps>", "<sil>", "<spn>"})
_NON_SPEECH_PHONES = _RESERVED_PHONES | {"sil", "spn", "nsn"}


class Pronunciation(NamedTuple):
    """One way to say a word."""

    phones: tuple[str, ...]
    probability: float = 1.0


Lexicon = dict[str, list[Pronunciation]]
_Said = tuple[str, Pronunciation]


def read_lexicon(
    path: Path,
    encoding: str | None = None,
    probabilities: bool | None = None,
    spelling: Spelling = FIRST_SPELLING,
) -> Lexicon:
    """Read ``<word> [probability] <phones>`` lines or rows, without silence and noise entries.

    Spellings that ``spelling`` folds together are one word, spelt as it first appears.
    ``probabilities`` says whether the second column is one; by default the whole file decides.
    """
    lines = read_lines(path, encoding)
    if len(lines) > limits.LEXICON_LINES:
        raise refusal(path, f"the lexicon is over the limit of {limits.LEXICON_LINES:,} lines")
    entries = find_entries(path, lines)
    if probabilities is None:
        probabilities = _has_probabilities([entry.fields for entry in entries])
    said, left_out = _pronunciations(path, entries, probabilities, spelling)
    lexicon = _gathered(path, _with_phones_apart(path, said), spelling)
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
    counts = Counter(words)
    for word in sorted(counts, key=lambda word: (-counts[word], not word.islower())):
        if not is_marker(word):
            spellings.setdefault(spelling.fold(word), word)
    return {
        word: [Pronunciation(letters_of(word, spelling))] for _, word in sorted(spellings.items())
    }


def letters_of(word: str, spelling: Spelling = FIRST_SPELLING) -> tuple[str, ...]:
    """A whole word's letters as phones. A word of nothing but soundless marks has those."""
    return spelling.phones(word) or tuple(spelling.fold(word))


def _has_probabilities(rows: Sequence[list[str]]) -> bool:
    """Whether column two holds a fraction, or no number but 1. Other whole numbers are phones."""
    column = {fields[0] for fields in rows if fields}
    numbers = set(filter(NUMBER.fullmatch, column))
    if numbers == {"1"}:
        return column == numbers or not any(row == ["1"] or "1" in row[1:] for row in rows)
    return any(map(is_fraction, numbers))


def _pronunciations(
    path: Path, entries: Iterable[Entry], probabilities: bool, spelling: Spelling
) -> tuple[list[_Said], list[str]]:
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
                variants = _parse_pronunciations(fields, probabilities)
            except ValueError as error:
                faults.add(f"{path}:{line}", f"{word} {error}".strip())
                continue
            if all(phone.lower() in _NON_SPEECH_PHONES for phone in variants[0].phones):
                left_out.append(word)
            else:
                said += [(word, each) for each in variants]
    return said, left_out


def _parse_pronunciations(fields: list[str], probabilities: bool) -> list[Pronunciation]:
    """One, unless several stand in slashes or brackets."""
    probability = 1.0
    if probabilities and fields and NUMBER.fullmatch(fields[0]):
        first, *fields = fields
        probability = float(first.replace(",", "."))
        if not 0 < probability <= 1:
            raise ValueError(
                f"has {first} where a probability above 0 and at most 1 should be. If the second "
                "column holds phones, set corpus.lexicon_probabilities=false"
            )
        if (
            len(fields) > 3
            and all(map(NUMBER.fullmatch, fields[:3]))
            and any(map(is_fraction, fields[:3]))
        ):
            fields = fields[3:]  # Kaldi's and MFA's three silence statistics
    variants = [fields]
    if (
        fields
        and fields[0][0] in "/["
        and not _ENCLOSED.sub("", text := " ".join(fields)).strip(",;~ ")
    ):
        variants = ["".join(groups).split() for groups in _ENCLOSED.findall(text)]
    for phones in variants:
        if not phones:
            raise ValueError("has no phones")
        if len(phones) > limits.PRONUNCIATION_PHONES:
            raise ValueError(f"is over the limit of {limits.PRONUNCIATION_PHONES} phones")
        if len(phones) > 1 and (reserved := _RESERVED_PHONES.intersection(phones)):
            raise ValueError(f"uses {min(reserved)}, which is reserved. Rename that phone")
    return [Pronunciation(tuple(phones), probability) for phones in variants]


def _with_phones_apart(path: Path, said: list[_Said]) -> list[_Said]:
    """IPA with no spaces is split. Other pronunciations of one long phone are warned of."""
    sampled = [each.phones for _, each in sample(said)]
    if not (is_unspaced(sampled) and any(looks_like_ipa("".join(each)) for each in sampled)):
        uses = Counter(phone for _, each in said for phone in each.phones)
        whole = [
            f"{word} {each.phones[0]}"
            for word, each in said
            if len(each.phones) == uses[each.phones[0]] == 1 and len(split_ipa(each.phones[0])) > 2
        ]
        advice = "If they are several, put spaces between them"
        report(
            f"{path}: pronunciations with no spaces, which are read as one phone. {advice}", whole
        )
        return said
    apart, examples = [], []
    for word, each in said:
        phones = tuple(split_ipa(written := " ".join(each.phones))) or each.phones
        if len(phones) > limits.PRONUNCIATION_PHONES:
            raise refusal(path, f"{word} is over the limit of {limits.PRONUNCIATION_PHONES} phones")
        apart.append((word, each._replace(phones=phones)))
        examples += [f"{written} → {' '.join(phones)}"] * (len(examples) < 3)
    summary = f"{len(apart):,} in all ({', '.join(examples)})"
    heading = f"IPA with no spaces is split into phones, without the marks {PROSODY}"
    report(f"{path}: {heading}", [summary], logging.INFO)
    return apart


def _gathered(path: Path, said: Iterable[_Said], spelling: Spelling) -> Lexicon:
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
    report(f"{path}: {heading}", list(changed.values()), logging.INFO)
    merged = [" = ".join(own) for own in forms.values() if len(own) > 1]
    heading = f"spellings that are merged into one word. {merge_advice(spelling)}"
    report(f"{path}: {heading}", merged, logging.INFO)
    return lexicon
