"""Tells a table's header, if it has one, from its title and its data."""

import re

from combo.corpus.file_names import is_audio
from combo.corpus.formats.base import Table, TableRow
from combo.corpus.formats.times import parse_time
from combo.corpus.pairing.column_names import role_of
from combo.corpus.pairing.recordings import Recordings

_TITLE_ROWS = 10  # the most that may stand above a header


def find_header(table: Table, recordings: Recordings) -> tuple[list[str] | None, list[TableRow]]:
    """The header, if there is one, and the rows below it and below any title."""
    rows, top = table.rows, [row.cells for row in table.rows[:_TITLE_ROWS]]

    def is_data(cells: list[str]) -> bool:
        has_times = sum(parse_time(cell) is not None for cell in cells) > 1
        return has_times or any(is_audio(cell) or recordings.has(cell) for cell in cells if cell)

    known = [sum(role_of(cell[:60]) is not None for cell in cells) for cells in top]
    first = next((n for n, cells in enumerate(top) if known[n] < 2 and is_data(cells)), len(top))
    for number in sorted(range(first), key=lambda n: -known[n]):
        if known[number] > 1 or (known[number] and not re.search(r"\d", top[number][0])):
            return top[number], rows[number + 1 :]
    if first == len(top):
        return None, rows
    width = sum(map(bool, top[first]))
    above = [n for n in range(first) if sum(map(bool, top[n])) >= min(width, 2)]
    if len(above) == 1 and _is_unlike(top[above[0]], top[first]):
        return top[above[0]], rows[above[0] + 1 :]
    return None, rows[min(above, default=first) :]


def _is_unlike(cells: list[str], data: list[str]) -> bool:
    """Whether a row lacks the digits or the audio suffix that the data below it have."""
    return any(
        is_audio(below)
        or (re.search(r"\d", below) and " " not in below and not re.search(r"\d", cell))
        for cell, below in zip(cells, data, strict=False)
    )
