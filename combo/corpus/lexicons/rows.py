"""Cuts a lexicon's lines into cells, at white space or at a spreadsheet's delimiter."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TypeVar

from combo.corpus.lexicons.ipa import split_ipa
from combo.corpus.orthography.characters import compose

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
