"""Finds the columns of words and of pronunciations in a lexicon's rows, and skips its titles."""

import csv
import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

from combo.common.errors import input_error, report
from combo.language.spelling import compose

# --- Pronunciations in the International Phonetic Alphabet that have no spaces between phones.

PROSODY = "ˈˌ'.‿|‖-"  # stress, and the bounds of syllables and phrases

_ONLY_IPA = re.compile("[\u0250-\u02b8\u02c0-\u02e9\u035c\u0361æçðøħŋœβθχǀǁǂǃ⁰¹²³⁴⁵]")
_TIE_BARS = "\u035c\u0361"
_TONES = "˥˦˧˨˩0123456789⁰¹²³⁴⁵"
_VOWELS = "aeiouyæøœɐɑɒɔɘəɚɛɜɝɞɤɨɪɯɵɶʉʊʌʏ"
_CONSONANT_AND_VOWEL = re.compile(f"[^\\W\\d_{_VOWELS}jwɥʲʷˈˌ].*[{_VOWELS}]")


def looks_like_ipa(text: str) -> bool:
    return _ONLY_IPA.search(text) is not None


def split_ipa(text: str) -> list[str]:
    """Each phone is a letter with its diacritics and length, two tied letters, or a tone.

    >>> split_ipa("ˈt͡ʃʰuː.ma˥˩")
    ['t͡ʃʰ', 'uː', 'm', 'a', '˥˩']
    """
    phones: list[str] = []
    is_open, awaits_letter = False, False  # whether the last phone can go on, or must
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
    tokens = [unicodedata.normalize("NFD", token) for each in pronunciations for token in each]
    syllables = [token for token in tokens if _CONSONANT_AND_VOWEL.match(token.lstrip(PROSODY))]
    return 2 * len(syllables) > len(tokens)


def is_unspaced(pronunciations: Sequence[Sequence[str]]) -> bool:
    """Whether most of what stands between spaces is several phones, and so are some whole words."""
    tokens = [len(split_ipa(token)) for each in pronunciations for token in each]
    alone = sum(len(each) == 1 and len(split_ipa(each[0])) > 1 for each in pronunciations)
    several = sum(count > 1 for count in tokens)
    return 2 * several > len(tokens) and 3 * alone > len(pronunciations)


# --- Cuts a lexicon's lines into cells, at white space or at a spreadsheet's delimiter.

NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|\.\d+)([eE][-+]?\d+)?")
PHONE = re.compile(r"\S\S?|[A-Z]+\d?(_.)?")  # short, or as in the ARPAbet

_COMMENT = re.compile(r"^;;;.*|^#+(\s.*)?$|\s#\s.*")
_AFTER_FIRST_WORD = re.compile(r'(?:"[^"]*"|\S[^\s,;|]*) *([\t,;|])')
_SAMPLED_ROWS = 5000  # from which the layout is judged
_CELL_LINES = 20  # over which a quoted cell may run

Item = TypeVar("Item")
Lines = Sequence[tuple[int, str]]
Row = tuple[int, list[str]]  # a line's number, and its cells


def split_rows(lines: Lines) -> tuple[list[Row], str | None]:
    """The rows that are not comments or empty, and the delimiter. None is any white space."""
    lines = [(n, text) for n, line in lines if (text := compose(_COMMENT.sub("", line)).strip())]
    sampled = [text for _, text in sample(lines)]
    delimiter = _delimiter(sampled) or _delimiter_after_phones(sampled)
    if delimiter is None:
        return _at_spaces(lines), None
    rows = ((number, _cells(line, delimiter)) for number, line in _whole_rows(lines, delimiter))
    return [(number, cells) for number, cells in rows if any(cells)], delimiter


def sample(items: Sequence[Item]) -> Sequence[Item]:
    """So many of a file's rows, evenly spread, as are needed to judge its layout."""
    return items[:: len(items) // _SAMPLED_ROWS + 1]


def is_fraction(field: str) -> bool:
    return NUMBER.fullmatch(field) is not None and not field.isdigit()


def is_spaced_phones(cell: str) -> bool:
    """Return whether a cell holds several tokens, all of which are as short as phones are."""
    tokens = cell.split()
    are_short = all(len(token) <= 3 or len(split_ipa(token)) <= 3 for token in tokens)
    return len(tokens) > 1 and are_short and not any(map(NUMBER.fullmatch, tokens))


def _delimiter_after_phones(lines: Sequence[str]) -> str | None:
    """Return the mark that stands between phones and then a word, if most lines have one."""
    for mark in "\t,;|":
        rows = [_cells(line, mark) for line in lines if mark in line]
        turned = [row for row in rows if len(row) > 1 and is_spaced_phones(row[0])]
        words = {row[1] for row in turned if len(row[1].split()) == 1}
        if 2 * len(words) > len(lines):
            return mark
    return None


def _delimiter(lines: Sequence[str]) -> str | None:
    """The mark that follows the word, if most lines have it."""
    votes = Counter(found[1] for line in lines if (found := _AFTER_FIRST_WORD.match(line)))
    for mark, count in votes.most_common():
        having = sum(mark in line for line in lines)
        if 2 * having >= len(lines) and 5 * count >= having:  # phrases cast no vote
            return None if mark == "\t" and _have_tabs_between_phones(lines) else mark
    return None


def _have_tabs_between_phones(lines: Sequence[str]) -> bool:
    """The rows then differ in width, and most of their cells hold one phone."""
    rows = [[cell for cell in line.split("\t")[1:] if not NUMBER.fullmatch(cell)] for line in lines]
    are_phones = [bool(PHONE.fullmatch(cell)) for row in rows for cell in row if cell]
    return len({len(row) for row in rows if row}) > 1 and 2 * sum(are_phones) > len(are_phones)


def _at_spaces(lines: Lines) -> list[Row]:
    """Each word and the rest. A tab ends a phrase, unless what stands before it is phones."""
    rows = [
        (n, line.split("\t", 1) if "\t" in line else line.split(maxsplit=1)) for n, line in lines
    ]
    phones = {phone for _, (_, *rest) in rows for cell in rest for phone in cell.split()}

    def is_phrase(cell: str) -> bool:
        rest = cell.split()[1:]
        return any(len(each) > 1 and each.isalpha() and each not in phones for each in rest)

    return [
        (number, cells if is_phrase(cells[0]) else " ".join(cells).split(maxsplit=1))
        for number, cells in rows
    ]


def _whole_rows(lines: Lines, delimiter: str) -> Iterator[tuple[int, str]]:
    """A quoted cell may hold line breaks. Its last line has a quotation mark that ends a cell."""
    mark = re.escape(delimiter)
    opens, closes = re.compile(f'(^|{mark})"[^"]*$'), re.compile(f'[^"]*"({mark}|$)')
    index = 0
    while index < len(lines):
        (number, text), end = lines[index], index + 1
        if text.count('"') % 2 and opens.search(text):
            ahead = range(end, min(end + _CELL_LINES, len(lines)))
            last = next((each for each in ahead if '"' in lines[each][1]), None)
            if last is not None and closes.match(lines[last][1]):
                end = last + 1
        yield number, " ".join(line for _, line in lines[index:end])
        index = end


def _cells(line: str, delimiter: str) -> list[str]:
    cells = line.split(delimiter)
    if '"' in line:
        try:
            (cells,) = csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True)
        except csv.Error:  # a quotation mark that is part of a word, or X-SAMPA's stress
            cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


# --- Recognises a lexicon that has its pronunciations first, and no header to say so.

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
            raise input_error(path, f"{cause}. {_ADVICE}")
    if len(single) > 1:
        examples = " or ".join(column[0] for _, column in single)
        cause = f"pronunciations come first, and it is unclear which is the word: {examples}"
        raise input_error(path, f"{cause}. {_ADVICE}")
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


# --- Finds the columns of words and of pronunciations in a lexicon's rows, and skips its titles.

_WORD_HEADING = re.compile(
    r"(head ?)?words?|orthograph\w*|graphemes?|spelling|entry|lemma|lexeme|(word ?)?form|token"
    r"|pala[bv]ras?|mots?|wort|woord|parola|kata|слово"
)
_PHONES_HEADING = re.compile(
    r"\b(ipa|pron|pron[oóuú]n[cz]\w*|phon\w*|fon[eé][mt]\w*|transcri\w*|(x-?)?sampa|arpabet"
    r"|api|afi|aussprache|uitspraak|транскрипция|произношение)\b"
)
_TOP_ROWS = 5  # among which titles and a header may stand


class LexiconEntry(NamedTuple):
    line: int
    word: str
    fields: list[str]  # any probability and silence statistics, then the phones


def find_entries(path: Path, lines: Lines) -> list[LexiconEntry]:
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


def _entry(
    number: int, word: str, fields: list[str], cells: int, delimiter: str | None
) -> LexiconEntry:
    """A line may use spaces where others have a tab, as Kaldi does before the probability."""
    first, *rest = word.split() or [""]
    if rest and delimiter == "\t" and (cells == 1 or all(map(is_fraction, rest))):
        return LexiconEntry(number, first, rest + fields)
    return LexiconEntry(number, word, fields)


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


def _count_titles(entries: Sequence[LexiconEntry], is_table: bool) -> int:
    """A title fills one cell, or has a whole word where all other rows have only short phones."""

    def has_whole_word(entry: LexiconEntry) -> bool:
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
