"""Finds the columns of words and of pronunciations in a lexicon's rows, and skips its titles."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from combo.corpus.faults import report
from combo.corpus.lexicons.ipa import is_unspaced, looks_like_ipa
from combo.corpus.lexicons.order import with_last_word_first, word_column_after_phones
from combo.corpus.lexicons.rows import NUMBER, PHONE, Lines, Row, is_fraction, sample, split_rows

_WORD_HEADING = re.compile(
    r"(head ?)?words?|orthograph\w*|graphemes?|spelling|entry|lemma|lexeme|(word ?)?form|token"
    r"|pala[bv]ras?|mots?|wort|woord|parola|kata|слово"
)
_PHONES_HEADING = re.compile(
    r"\b(ipa|pron|pron[oóuú]n[cz]\w*|phon\w*|fon[eé][mt]\w*|transcri\w*|(x-?)?sampa|arpabet"
    r"|api|afi|aussprache|uitspraak|транскрипция|произношение)\b"
)
_TOP_ROWS = 5  # among which titles and a header may stand


class Entry(NamedTuple):
    line: int
    word: str
    fields: list[str]  # any probability and silence statistics, then the phones


def find_entries(path: Path, lines: Lines) -> list[Entry]:
    """The entries, less comments, titles, a header and further columns, which are reported."""
    rows, delimiter = split_rows(lines)
    start, named = _header(rows)
    if not named:
        rows, named = _with_pronunciations_first(path, rows)
    columns = named or _columns([cells for _, cells in sample(rows)])
    entries, unread = [], Counter[int]()
    for number, cells in rows[start:]:
        name, fields, others = _taken(cells, *columns)
        entries.append(_entry(number, name, fields, len(cells), delimiter))
        unread.update(others)
    titles = _count_titles(entries, bool(delimiter)) if not start else 0
    skipped = [f"line {n}: {' '.join(cells).strip()}" for n, cells in rows[: start + titles]]
    report(f"{path}: titles and headings, which are skipped", skipped, logging.INFO)
    columns_unread = [f"column {n + 1} ({count:,} cells)" for n, count in unread.items()]
    report(f"{path}: further columns, which are not read", columns_unread, logging.INFO)
    return entries[titles:]


def _with_pronunciations_first(
    path: Path, rows: list[Row]
) -> tuple[list[Row], tuple[int, int] | None]:
    """Return the rows, and the columns of words and of phones if the phones come first."""
    if word := word_column_after_phones(path, [cells for _, cells in sample(rows)]):
        columns = (word, 0)
    elif turned := with_last_word_first(rows):
        rows, columns = turned, (0, 1)
    else:
        return rows, None
    number, cells = rows[-1]
    example = f"line {number} has the word {_taken(cells, *columns)[0]}"
    report(f"{path}: pronunciations are read before their words", [example], logging.INFO)
    return rows, columns


def _taken(cells: list[str], word: int, phones: int | None) -> tuple[str, list[str], list[int]]:
    """A row's word, its fields, and its other columns that are filled."""
    if phones is None or len(cells) == 1:
        return cells[0], " ".join(cells[1:]).split(), []
    cells = cells + [""] * (max(word, phones) + 1 - len(cells))
    numbers = [column for column in range(word + 1, phones) if NUMBER.fullmatch(cells[column])]
    fields = [*(cells[column] for column in numbers), *cells[phones].split()]
    others = [n for n, cell in enumerate(cells) if cell and n not in (word, phones, *numbers)]
    return cells[word], fields, others


def _entry(number: int, word: str, fields: list[str], cells: int, delimiter: str | None) -> Entry:
    """A line may use spaces where others have a tab, as Kaldi does before the probability."""
    first, *rest = word.split() or [""]
    if rest and delimiter == "\t" and (cells == 1 or all(map(is_fraction, rest))):
        return Entry(number, first, rest + fields)
    return Entry(number, word, fields)


def _header(rows: Sequence[Row]) -> tuple[int, tuple[int, int] | None]:
    """How many rows end with the header, and the columns that it names for words and phones."""
    for index, (_, cells) in enumerate(rows[:_TOP_ROWS]):
        names = [cell.lower().replace("_", " ").lstrip("# ") for cell in cells]
        words = [n for n, name in enumerate(names) if _WORD_HEADING.fullmatch(name)]
        phones = [n for n, name in enumerate(names) if _PHONES_HEADING.search(name)]
        if words and phones:
            return index + 1, (words[0], phones[0])
    return 0, None


def _columns(rows: Sequence[list[str]]) -> tuple[int, int | None]:
    """The columns of words and of phones, by content. None means that each cell is a phone."""
    width = min(max(map(len, rows), default=0), 20)
    columns = [
        [cells[n].split() for cells in rows if cells[n : n + 1] > [""]] for n in range(width)
    ]
    texts = [n for n in range(1, width) if not _is_numeric(columns[n])]
    if len(texts) < 2:
        is_last = not texts or not any(columns[texts[0] + 1 :])
        return 0, None if is_last or _has_one_phone_each(columns[texts[0]]) else texts[0]
    if all(len(cell) == 1 for n in texts for cell in columns[n]):
        if _has_one_phone_each(columns[texts[0]]):
            return 0, None
        spelt = [n for n in texts if any(looks_like_ipa(cell[0]) for cell in columns[n])]
        phones = spelt[-1] if spelt else texts[0]
    else:
        phones = max(texts, key=lambda n: sum(map(_likeness_to_phones, columns[n])))
    is_numbered = _is_numeric(columns[0]) and texts[0] < phones
    return texts[0] if is_numbered else 0, phones


def _is_numeric(column: Sequence[list[str]]) -> bool:
    """Whether it has numbers, but for a heading. Where only some rows have one, phones follow."""
    numbers = [cell[0] for cell in column if len(cell) == 1 and NUMBER.fullmatch(cell[0])]
    return 2 * len(numbers) >= len(column) or "1" in numbers or any(map(is_fraction, numbers))


def _has_one_phone_each(column: Sequence[list[str]]) -> bool:
    if any(len(cell) > 1 for cell in column):
        return False
    return not is_unspaced(column) or all(PHONE.fullmatch(cell[0]) for cell in column)


def _likeness_to_phones(cell: list[str]) -> int:
    """Phones are short, and a pronunciation has several, or else letters of the IPA."""
    short = sum(1 if len(token) <= 3 else -1 for token in cell) if len(cell) > 1 else 0
    return short + 4 * looks_like_ipa("".join(cell))


def _count_titles(entries: Sequence[Entry], is_table: bool) -> int:
    """A title fills one cell, or has a whole word where all other rows have only short phones."""

    def has_whole_word(entry: Entry) -> bool:
        return any(len(field) > 3 and field.isalpha() for field in entry.fields)

    count = 0
    for entry in entries[: min(_TOP_ROWS, len(entries) - 1)]:
        if not (has_whole_word(entry) or (is_table and not entry.fields)):
            break
        count += 1
    rest = sample(entries[count:])
    if any(map(has_whole_word, rest)) or not any(len(entry.fields) > 1 for entry in rest):
        return next((n for n in range(count) if entries[n].fields), count)
    return count
