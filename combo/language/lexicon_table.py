"""Finds the words and the pronunciations in the lines of a lexicon.

Kaldi's ``lexicon.txt`` has a word and then its phones, parted by white space. A linguist's lexicon
is often a spreadsheet, with a title, further columns, and IPA that has no spaces. The column of
pronunciations is the one that a header names, or else the only one that looks like phones. Where
that is unclear, the file is refused until it has a header.
"""

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import dropwhile, takewhile
from pathlib import Path
from typing import NamedTuple, TypeVar

from combo.common.errors import input_error, report
from combo.common.text import split_cells, split_rows
from combo.language.spelling import compose

NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|\.\d+)([eE][-+]?\d+)?")
PROSODY = "ˈˌ'.‿|‖-"  # the IPA's marks of stress, and of the bounds of syllables and phrases

_ONLY_IPA = re.compile("[\u0250-\u02b8\u02c0-\u02e9\u035c\u0361æçðøħŋœβθχǀǁǂǃ⁰¹²³⁴⁵]")
_IN_NO_ALPHABET = re.compile("[ˈˌː˥˦˧˨˩ʌɪʊɐɒɜɚɹɾʁʃɕʑʂʐʈɡ\u0361]")  # or in very few
_TIE_BARS = "\u035c\u0361"
_TONES = "˥˦˧˨˩0123456789⁰¹²³⁴⁵"
_VOWELS = "aeiouyæøœɐɑɒɔɘəɚɛɜɝɞɤɨɪɯɵɶʉʊʌʏ"
_CONSONANT_AND_VOWEL = re.compile(f"[^\\W\\d_{_VOWELS}jwɥʲʷˈˌ].*[{_VOWELS}]")
_PHONE = re.compile(r"\S\S?|[A-Z]+\d?(_.)?")  # short, or as in the ARPAbet
_ENCLOSED = re.compile(r"/[^/]+/.*|\[[^\[\]]+\]")  # as dictionaries print pronunciations
_DECIMAL = re.compile(r"\d+[.．]\d+")  # also with the full-width point

_COMMENT = re.compile(r"^;;;.*|^#+(\s.*)?$|\s#\s.*")
_AFTER_FIRST_WORD = re.compile(r'(?:"[^"]*"|\S[^\s,;|]*) *([\t,;|])')
_WORD_HEADING = re.compile(
    r"(head ?)?words?|orthograph\w*|graphemes?|spelling|entry|lemma|lexeme|(word ?)?form|token"
    r"|pala[bv]ras?|mots?|wort|woord|parola|kata|слово"
)
_PHONES_HEADING = re.compile(
    r"\b(ipa|pron|pron[oóuú]n[cz]\w*|phon\w*|fon[eé][mt]\w*|transcri\w*|(x-?)?sampa|arpabet"
    r"|api|afi|aussprache|uitspraak|транскрипция|произношение)\b"
)
_TOP_ROWS = 5  # among which titles and a header may stand
_SAMPLED_ROWS = 5000  # from which the layout is judged
_MOST_COLUMNS = 20

_Item = TypeVar("_Item")
_Row = tuple[int, list[str]]  # a line's number, and its cells
# These are the columns of words and of phones. None means that all cells but the first are fields.
_Layout = tuple[int, int | None]


class LexiconEntry(NamedTuple):
    """One line of a lexicon."""

    line: int
    word: str
    fields: list[str]  # any probability and silence statistics, and then the phones


def find_entries(path: Path, lines: Sequence[tuple[int, str]]) -> list[LexiconEntry]:
    """Return the entries in the numbered ``lines`` of the file ``path``.

    Comments are left out. So are titles, a header and further columns, which are reported.

    Raises:
        InputError: If it is unclear which column holds the words or the pronunciations, or if a
            damaged probability would be read as phones.
    """
    rows, delimiter = _rows(lines)
    start, layout = _header(rows)
    sampled = [cells for _, cells in sample_rows(rows)]
    layout = layout or _layout_by_content(path, sampled)
    if layout == (0, None) and _most(_ends_in_word, sampled):
        rows, layout = (
            [(n, " ".join(cells).strip().rsplit(maxsplit=1)) for n, cells in rows],
            (1, 0),
        )
    entries, unread = [], Counter[int]()
    for number, cells in rows[start:]:
        word, fields, others = _take(cells, *layout)
        # A line may have a space where others have a tab, as Kaldi's do before the probability.
        first, *rest = word.split() or [""]
        if delimiter == "\t" and (len(cells) == 1 or all(map(is_fraction, rest))):
            word, fields = first, rest + fields
        entries.append(LexiconEntry(number, word, fields))
        unread.update(others)
    titles = 0 if start else _count_titles(entries, is_table=bool(delimiter))
    if not start and layout[1] == 0:
        example = f"line {entries[-1].line} has the word {entries[-1].word}"
        report(f"{path}: pronunciations are read before their words", [example], logging.INFO)
    skipped = [f"line {n}: {' '.join(cells).strip()}" for n, cells in rows[: start + titles]]
    report(f"{path}: titles and headings, which are skipped", skipped, logging.INFO)
    columns = [f"column {index + 1} ({count:,} cells)" for index, count in unread.items()]
    report(f"{path}: further columns, which are not read", columns, logging.INFO)
    for line, word, fields in entries[titles:]:
        if any(map(_DECIMAL.fullmatch, dropwhile(NUMBER.fullmatch, fields))):
            cause = f"{word} has a number among its phones: {' '.join(fields)[:60]}"
            raise input_error(f"{path}:{line}", cause)
    return entries[titles:]


def sample_rows(items: Sequence[_Item]) -> Sequence[_Item]:
    """Return as many of a file's rows, evenly spread, as are needed to judge its layout."""
    return items[:: len(items) // _SAMPLED_ROWS + 1]


def is_fraction(field: str) -> bool:
    """Return whether a field is a number that is not mere digits, and so cannot be a phone."""
    return NUMBER.fullmatch(field) is not None and not field.isdigit()


def looks_like_ipa(text: str) -> bool:
    """Return whether text has a character that is typical of the IPA."""
    return _ONLY_IPA.search(text) is not None


def split_ipa(text: str) -> list[str]:
    """Return the phones: letters with their diacritics and length, tied letters, and tones.

    >>> split_ipa("ˈt͡ʃʰuː.ma˥˩")
    ['t͡ʃʰ', 'uː', 'm', 'a', '˥˩']
    """
    phones: list[str] = []
    is_open, awaits_letter = False, False  # These say whether the last phone can go on, or must.
    for character in text:
        if character in PROSODY or character.isspace():
            is_open = awaits_letter = False
            continue
        modifies = unicodedata.category(character) in ("Mn", "Me", "Lm", "Sk") or character == ":"
        if character in _TONES:
            joins, modifies = is_open and phones[-1][-1] in _TONES, False
        else:
            joins = is_open and (modifies or awaits_letter)
        if joins:
            phones[-1] += character
        else:
            phones.append(character)
        is_open, awaits_letter = True, character in _TIE_BARS or (modifies and not joins)
    return phones


def is_in_syllables(pronunciations: Sequence[Sequence[str]]) -> bool:
    """Return whether most of what stands between spaces has a consonant and then a vowel.

    Diphthongs, affricates and vowels with tones have not, and so may be meant as one phone each.
    """
    tokens = [unicodedata.normalize("NFD", token) for tokens in pronunciations for token in tokens]
    return _most(_CONSONANT_AND_VOWEL.match, [token.lstrip(PROSODY) for token in tokens])


def is_unspaced(pronunciations: Sequence[Sequence[str]]) -> bool:
    """Return whether most tokens between spaces are several phones, and some are whole words."""
    are_several = [[len(split_ipa(token)) > 1 for token in tokens] for tokens in pronunciations]
    has_whole_words = 3 * are_several.count([True]) > len(pronunciations)
    return has_whole_words and _most(bool, [flag for flags in are_several for flag in flags])


def _rows(lines: Sequence[tuple[int, str]]) -> tuple[list[_Row], str | None]:
    """Return the rows that are not comments or empty, and the delimiter. None is white space."""
    lines = [(number, compose(_COMMENT.sub("", line)).strip()) for number, line in lines]
    lines = [(number, line) for number, line in lines if line]
    delimiter = _delimiter([line for _, line in sample_rows(lines)])
    if delimiter is None:
        return _split_at_spaces(lines), None
    rows = split_rows([line for _, line in lines], delimiter, skip_spaces=True)
    rows = [(lines[index][0], [cell.strip() for cell in cells]) for index, cells in rows]
    return [(number, cells) for number, cells in rows if any(cells)], delimiter


def _delimiter(lines: Sequence[str]) -> str | None:
    """Return the mark that, in most lines, follows the word or parts phones from a word."""
    votes = Counter(match[1] for match in map(_AFTER_FIRST_WORD.match, lines) if match)
    for mark, count in votes.most_common():
        lines_with_mark = sum(mark in line for line in lines)
        if 2 * lines_with_mark >= len(lines) and 5 * count >= lines_with_mark:  # Phrases abstain.
            return None if mark == "\t" and _have_tabs_between_phones(lines) else mark
    for mark in "\t,;|":
        rows = [split_cells(line, mark, skip_spaces=True) for line in lines]
        words = {row[1] for row in rows if len(row) > 1 and _is_spaced_phones(row[0])}
        if 2 * sum(len(word.split()) == 1 for word in words) > len(lines):
            return mark
    return None


def _have_tabs_between_phones(lines: Sequence[str]) -> bool:
    """Return whether the rows differ in width, and most of their cells hold one phone."""
    rows = [[cell for cell in line.split("\t")[1:] if not NUMBER.fullmatch(cell)] for line in lines]
    cells = [cell for row in rows for cell in row if cell]
    return len({len(row) for row in rows if row}) > 1 and _most(_PHONE.fullmatch, cells)


def _split_at_spaces(lines: Sequence[tuple[int, str]]) -> list[_Row]:
    """Return each word and the rest. A tab ends a phrase, unless phones stand before it."""
    rows = [(number, line.split("\t" if "\t" in line else None, 1)) for number, line in lines]
    phones = {phone for _, cells in rows for cell in cells[1:] for phone in cell.split()}
    for _, cells in rows:
        later_tokens = set(cells[0].split()[1:]) - phones
        if not any(len(token) > 1 and token.isalpha() for token in later_tokens):
            cells[:] = " ".join(cells).split(maxsplit=1)
    return rows


def _header(rows: Sequence[_Row]) -> tuple[int, _Layout | None]:
    """Return how many rows end with the header, and the layout that it names, if there is one."""
    for row, (_, cells) in enumerate(rows[:_TOP_ROWS]):
        names = [cell.lower().replace("_", " ").lstrip("# ") for cell in cells]
        words = [index for index, name in enumerate(names) if _WORD_HEADING.fullmatch(name)]
        phones = [index for index, name in enumerate(names) if _PHONES_HEADING.search(name)]
        if words and phones:
            return row + 1, (words[0], phones[0])
    return 0, None


def _layout_by_content(path: Path, rows: Sequence[list[str]]) -> _Layout:
    """Return the layout in which the only column that looks like phones is read as such."""
    width = min(max(map(len, rows), default=1), _MOST_COLUMNS)
    columns = [[row[n] for row in rows if n < len(row) and row[n]] for n in range(width)]
    texts = [n for n in range(1, width) if not _is_numeric(columns[n])]
    full = [n for n in texts if 2 * len(columns[n]) > len(rows)]
    spaced = [n for n in full if _most(_is_marked_as_phones, columns[n])]
    with_ipa = [n for n in range(width) if 3 * sum(map(looks_like_ipa, columns[n])) >= len(rows)]
    single = [n for n in full if _most(lambda cell: " " not in cell, columns[n])]

    def only(candidates: list[int], what: str) -> int:
        if len(candidates) > 1:
            examples = " or ".join(columns[n][-1] for n in candidates)
            advice = "Name the columns in a first row, such as `ipa,word` or `word,ipa`"
            raise input_error(path, f"it is unclear which is the {what}: {examples}. {advice}")
        return candidates[0]

    if single and not spaced:
        if _most(_is_marked_as_phones, columns[0]):
            return only(single, "word"), 0
        if with_ipa == [0] and not _has_one_phone_each(columns[single[0]]):
            # Letters such as ŋ and ɔ may as well be the spelling.
            is_surely_ipa = any(map(_IN_NO_ALPHABET.search, columns[0]))
            return only(single if is_surely_ipa else [0, *single], "word"), 0
    if not texts or (not spaced and _has_one_phone_each(columns[texts[0]])):
        return 0, None
    with_both = [n for n in spaced if n in with_ipa]
    with_either = [n for n in texts if n in spaced or n in with_ipa]
    phones = only(with_both or with_either or full or texts, "pronunciation")
    if phones == texts[0]:
        return 0, phones if any(columns[phones + 1 :]) else None
    return texts[0] if _most(NUMBER.fullmatch, columns[0]) else 0, phones  # Rows may be numbered.


def _take(cells: list[str], word: int, phones: int | None) -> tuple[str, list[str], list[int]]:
    """Return a row's word, its fields, and the indices of its other cells that are filled."""
    if phones is None or len(cells) == 1:
        return cells[0], " ".join(cells[1:]).split(), []
    cells = cells + [""] * (max(word, phones) + 1 - len(cells))
    numbers = [index for index in range(word + 1, phones) if NUMBER.fullmatch(cells[index])]
    fields = [*(cells[index] for index in numbers), *cells[phones].split()]
    others = [n for n, cell in enumerate(cells) if cell and n not in (word, phones, *numbers)]
    return cells[word], fields, others


def _count_titles(entries: Sequence[LexiconEntry], is_table: bool) -> int:
    """Return how many of the first entries are titles.

    A title fills one cell of a table, or has a whole word where all others have only short phones.
    """

    def has_whole_word(entry: LexiconEntry) -> bool:
        return any(len(field) > 3 and field.isalpha() for field in entry.fields)

    top = entries[: min(_TOP_ROWS, len(entries) - 1)]
    count = len(list(takewhile(lambda e: has_whole_word(e) or (is_table and not e.fields), top)))
    rest = sample_rows(entries[count:])
    if any(map(has_whole_word, rest)) or not any(len(entry.fields) > 1 for entry in rest):
        return next((index for index in range(count) if entries[index].fields), count)
    return count


def _ends_in_word(cells: list[str]) -> bool:
    """Return whether a row is like ``s a n sun``: short phones, and a token too long to be one."""
    *phones, last = " ".join(cells).split()
    if not phones or not last.replace("'", "").replace("-", "").isalpha():
        return False
    if _ENCLOSED.fullmatch(" ".join(phones)):
        return True
    is_latin_phone = len(split_ipa(phones[0])) == 1 and phones[0] < "\u0400"
    is_arpabet = re.fullmatch(r"[A-Z]{1,2}\d?", phones[0]) is not None
    is_long = len(split_ipa(last)) > 2 and len(last) >= len(phones) - 1
    return is_long and (is_latin_phone or is_arpabet) and _is_spaced_phones(" ".join(phones))


def _is_spaced_phones(cell: str) -> bool:
    """Return whether a cell holds several tokens, all of which are as short as phones are."""
    tokens = cell.split()
    are_short = all(len(token) <= 3 or len(split_ipa(token)) <= 3 for token in tokens)
    return len(tokens) > 1 and are_short and not any(map(NUMBER.fullmatch, tokens))


def _is_marked_as_phones(cell: str) -> bool:
    return _is_spaced_phones(cell) or _ENCLOSED.fullmatch(cell) is not None


def _is_numeric(column: Sequence[str]) -> bool:
    """Return whether a column has numbers. Rows that lack a probability have phones there."""
    numbers = list(filter(NUMBER.fullmatch, column))
    return 2 * len(numbers) >= len(column) or "1" in numbers or any(map(is_fraction, numbers))


def _has_one_phone_each(column: Sequence[str]) -> bool:
    tokens = [cell.split() for cell in column]
    are_single = all(len(cell) == 1 for cell in tokens)
    return are_single and (not is_unspaced(tokens) or all(map(_PHONE.fullmatch, column)))


def _most(test: Callable[[_Item], object], items: Sequence[_Item]) -> bool:
    return 2 * sum(bool(test(item)) for item in items) > len(items)
