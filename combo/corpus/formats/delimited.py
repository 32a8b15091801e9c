"""Tables whose cells are parted by tabs, bars, semicolons or commas."""

import csv
import re
from collections import Counter
from collections.abc import Iterator

from combo.corpus import limits
from combo.corpus.formats.base import Document, Format, Table, TableRow

_DELIMITERS = "\t|;,"  # of two that fit equally, the one less likely in a sentence comes first
_LINES_TRIED = 50
_QUOTED = re.compile(r'"[^"]*"')
_EXCEL_HINT = re.compile(r"sep=(.)\n")


def read_delimited(document: Document) -> list[Table]:
    document.require_at_most(document.text.count("\n"), limits.TABLE_ROWS, "rows")
    lines = document.text.split("\n")
    if hint := _EXCEL_HINT.match(document.text):
        lines[0] = ""
    delimiter = hint[1] if hint else _find_delimiter(lines)
    if delimiter is None and document.suffix == ".txt":
        return []
    delimiter = delimiter or ","
    csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_CHARACTERS))
    is_padded = _is_padded(lines, delimiter)
    try:
        rows = list(_quoted_rows(lines, delimiter, is_padded))
    except csv.Error:  # quotes are part of the text, as in Common Voice
        rows = [TableRow(n, _cells(line, delimiter)) for n, line in enumerate(lines, start=1)]
    rows = [row for row in rows if any(map(str.strip, row.cells))]
    if delimiter in ",;" and not is_padded:
        _join_clauses(rows, delimiter)
    for row in rows:
        row.cells[:] = map(str.strip, row.cells)
    return [Table(document.path, rows, delimiter=delimiter)]


def _find_delimiter(lines: list[str]) -> str | None:
    """The first that is in nearly as many lines as any other, and about as often in each."""
    opening = _QUOTED.sub("", "\n".join(filter(str.strip, lines[:_LINES_TRIED]))).split("\n")
    scores = {}
    for delimiter in _DELIMITERS:
        counts = Counter(line.count(delimiter) for line in opening if delimiter in line)
        scores[delimiter] = counts.total() + max(counts.values(), default=0)
    best = max(scores.values())
    return next(each for each in _DELIMITERS if scores[each] > 0.7 * best) if best else None


def _is_padded(lines: list[str], delimiter: str) -> bool:
    """Whether a space follows the delimiter that ends the first cell, in most lines."""
    rests = [line.partition(delimiter)[2] for line in lines[:_LINES_TRIED] if delimiter in line]
    return 2 * sum(rest.startswith(" ") for rest in rests) >= len(rests)


def _join_clauses(rows: list[TableRow], delimiter: str) -> None:
    """In a row of too many cells, a comma with a space after it is punctuation left unquoted."""
    opening = [cells for _, cells in rows[:_LINES_TRIED] if len(cells) > 1]
    width = max((sum(not cell.startswith(" ") for cell in cells) for cells in opening), default=0)
    for _, cells in rows:
        spaced = [index for index in range(2, len(cells)) if cells[index].startswith(" ")]
        for index in reversed(spaced[: max(len(cells) - width, 0)]):
            cells[index - 1] += delimiter + cells.pop(index)


def _quoted_rows(lines: list[str], delimiter: str, is_padded: bool) -> Iterator[TableRow]:
    """Rows by the rules of CSV, in which a quoted cell may have several lines."""
    reader = csv.reader(
        (line + "\n" for line in lines),
        delimiter=delimiter,
        skipinitialspace=is_padded,
        strict=True,
    )
    first = 1
    for cells in reader:
        has_breaks = reader.line_num > first
        if has_breaks and delimiter in "\t|" and any(delimiter in cell for cell in cells):
            raise csv.Error("a stray quote has swallowed rows")
        yield TableRow(first, cells)
        first = reader.line_num + 1


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' in line and delimiter not in "\t|":
        try:
            return next(csv.reader([line], delimiter=delimiter, strict=True))
        except csv.Error:
            pass
    return line.split(delimiter)


DELIMITED = Format((".csv", ".tsv", ".psv", ".txt"), read_delimited)
