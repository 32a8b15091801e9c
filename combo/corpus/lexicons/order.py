"""Recognises a lexicon that has its pronunciations first, and no header to say so."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from combo.corpus.faults import refusal
from combo.corpus.lexicons.ipa import looks_like_ipa, split_ipa
from combo.corpus.lexicons.rows import NUMBER, Row, is_spaced_phones, sample

_ENCLOSED = re.compile(r"/[^/]+/.*|\[[^\[\]]+\]")
_IN_NO_ALPHABET = re.compile("[ˈˌː˥˦˧˨˩ʌɪʊɐɒɜɚɹɾʁʃɕʑʂʐʈɡ\u0361]")  # or in very few
_ADVICE = "Name the columns in a first row, such as `ipa,word` or `word,ipa`"


def word_column_after_phones(path: Path, rows: Sequence[list[str]]) -> int | None:
    """Return the column of the words if the first holds pronunciations, and otherwise None."""
    rows = [cells for cells in rows if len(cells) > 1 and cells[0]]
    first, candidates = [cells[0] for cells in rows], []
    for index in range(1, min(max(map(len, rows), default=0), 20)):
        column = [cells[index] for cells in rows if len(cells) > index and cells[index]]
        if _most(_is_marked_as_phones(cell) for cell in column):
            return None
        if 2 * len(column) > len(rows) and not _most(map(NUMBER.fullmatch, column)):
            candidates.append((index, column))
    single = [(n, column) for n, column in candidates if _most(" " not in c for c in column)]
    if not single:
        return None
    others = [cell for _, column in candidates for cell in column]
    has_only_ipa = 3 * _count_ipa(first) >= len(first) and not _count_ipa(others)
    are_phones = _most(map(_is_marked_as_phones, first)) and _count_ipa(others) <= _count_ipa(first)
    if not are_phones:
        if not has_only_ipa or not _most(len(cell) > 2 for cell in single[0][1]):
            return None
        if not _IN_NO_ALPHABET.search("".join(first)):
            cause = f"it is unclear which is the word in {' '.join(rows[0])}"
            raise refusal(path, f"{cause}. {_ADVICE}")
    if len(single) > 1:
        examples = " or ".join(column[0] for _, column in single)
        cause = f"pronunciations come first, and it is unclear which is the word: {examples}"
        raise refusal(path, f"{cause}. {_ADVICE}")
    return single[0][0]


def with_last_word_first(rows: Sequence[Row]) -> list[Row] | None:
    """Return rows such as ``s a n sun`` with the word in front, or None if they are not such."""
    lines = [" ".join(cells).split() for _, cells in sample(rows)]
    if not _most(map(_ends_in_word, lines)):
        return None
    turned = []
    for number, cells in rows:
        *phones, word = " ".join(cells).split()
        turned.append((number, [word, " ".join(phones)]))
    return turned


def _ends_in_word(tokens: Sequence[str]) -> bool:
    """Return whether short phones are followed by one token that is too long to be a phone."""
    *phones, last = tokens
    if len(phones) < 2 or not last.replace("'", "").replace("-", "").isalpha():
        return False
    if _ENCLOSED.fullmatch(" ".join(phones)):
        return True
    is_latin_phone = len(split_ipa(phones[0])) == 1 and phones[0] < "\u0400"
    is_arpabet = re.fullmatch(r"[A-Z]{1,2}\d?", phones[0]) is not None
    is_long = len(split_ipa(last)) > 2 and len(last) >= len(phones) - 1
    return is_long and (is_latin_phone or is_arpabet) and is_spaced_phones(" ".join(phones))


def _is_marked_as_phones(cell: str) -> bool:
    return is_spaced_phones(cell) or _ENCLOSED.fullmatch(cell) is not None


def _count_ipa(cells: Iterable[str]) -> int:
    return sum(map(looks_like_ipa, cells))


def _most(answers: Iterable[object]) -> bool:
    truths = [bool(answer) for answer in answers]
    return 2 * sum(truths) > len(truths)
