"""From the fields of a lexicon's entries to pronunciations: their probabilities and phones."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from combo.corpus import limits
from combo.corpus.faults import refusal, report
from combo.corpus.lexicons.ipa import (
    PROSODY,
    is_in_syllables,
    is_unspaced,
    looks_like_ipa,
    split_ipa,
)
from combo.corpus.lexicons.rows import NUMBER, is_fraction, sample
from combo.corpus.orthography.changes import report_change
from combo.corpus.orthography.characters import RESERVED_PHONES

_ENCLOSED = re.compile(r"/([^/]+)/|\[([^\[\]]+)\]")  # as dictionaries print pronunciations
_NO_NUMBER = re.compile(r"NaN|inf|n/a|N/A|#[A-Z/0]+[!?]?")  # as spreadsheets write it
_NON_SPEECH_PHONES = RESERVED_PHONES | {"sil", "spn", "nsn"}
_TOO_LONG = "is over the limit of {} phones"


class Pronunciation(NamedTuple):
    """One way to say a word."""

    phones: tuple[str, ...]
    probability: float = 1.0


Said = tuple[str, Pronunciation]  # a word as written, and one way to say it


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
        if len(phones) > limits.PRONUNCIATION_PHONES:
            raise ValueError(_TOO_LONG.format(limits.PRONUNCIATION_PHONES))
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
        if len(phones) > limits.PRONUNCIATION_PHONES:
            raise refusal(path, f"{word} {_TOO_LONG.format(limits.PRONUNCIATION_PHONES)}")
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
