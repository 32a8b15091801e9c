"""Finds a table's header, and which columns hold the audio, the text, the speaker and the times."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import mean
from typing import Any

from combo.corpus.faults import InputError, refusal
from combo.corpus.files import is_audio, words_in
from combo.corpus.formats.base import Table, TableRow
from combo.corpus.formats.times import parse_time
from combo.corpus.pairing.column_content import Cells, audio_hits, same_words
from combo.corpus.pairing.column_names import is_never_text, mentions_text, role_of
from combo.corpus.pairing.passages import sample_of
from combo.corpus.pairing.recordings import Recordings

_TITLE_ROWS = 10  # the most that may stand above a header
_SAMPLE = 2000  # rows, spread over the table


@dataclass
class Columns:
    """A table's rows of data, and the index of the column that has each role."""

    table: Table
    header: list[str] | None
    rows: list[TableRow]
    cells: list[Cells]  # a sample of each column
    roles: dict[str, int]

    def name(self, index: int) -> str:
        has_name = self.header and index < len(self.header) and self.header[index]
        return self.header[index] if self.header and has_name else f"column {index + 1}"

    def free(self) -> list[int]:
        """The columns that are not empty, and have no role yet."""
        return [
            i for i, cells in enumerate(self.cells) if cells.filled and i not in self.roles.values()
        ]

    def question(self, cause: str) -> InputError:
        """The error that shows the columns, and asks the user to choose."""
        advice = "Name the columns, or number them from 1, as in corpus.columns.text=2"
        shown = [
            f"    {index + 1}: {self.name(index)} {sample_of(cells.filled)}"
            for index, cells in enumerate(self.cells[:40])
        ]
        return refusal(self.table.name, "\n".join([f"{cause}. {advice}. They are:", *shown]))

    def __str__(self) -> str:
        return ", ".join(f"{role} from {self.name(index)}" for role, index in self.roles.items())


def find_columns(table: Table, recordings: Recordings, chosen: Mapping[str, Any]) -> Columns:
    """All but the text and the speaker, unless their names settle them. ``chosen`` overrides."""
    header, rows = (table.header, table.rows) if table.header else _find_header(table, recordings)
    sample = [row.cells for row in rows[:: len(rows) // _SAMPLE + 1]]
    width = len(header) if header else _width(sample, table.delimiter)
    cells = [Cells([row[i] if i < len(row) else "" for row in sample]) for i in range(width)]
    columns = Columns(table, header, rows, cells, {})
    for role, choice in chosen.items():
        if (index := _chosen_index(columns, choice)) is not None:
            columns.roles[role] = index
    named = sorted((found, i) for i in columns.free() if (found := role_of(columns.name(i))))
    if "audio" not in chosen:
        _find_audio(columns, recordings, [i for (role, _), i in named if role == "audio"])
    for (role, _), index in named:
        is_open = role not in (*columns.roles, *chosen, "audio", "text") and index in columns.free()
        if is_open and (role not in ("start", "end", "duration") or cells[index].are_times):
            columns.roles[role] = index
    if not {"start", "end"} & {*columns.roles, *chosen}:
        _find_times(columns)
    if "start" not in columns.roles or "end" in columns.roles:
        columns.roles.pop("duration", None)
    return columns


def require_chosen(columns: Columns, chosen: Mapping[str, Any]) -> None:
    """Refuse a table that lacks a column that the user has named."""
    for role, choice in chosen.items():
        if role not in columns.roles and choice is not None:
            raise columns.question(f"there is no column {choice}, for corpus.columns.{role}")


def text_columns(columns: Columns) -> list[int]:
    """The columns that may hold the words. Of several with the same words, one is given."""
    if "text" in columns.roles:
        return [columns.roles["text"]]
    free, cells = columns.free(), columns.cells
    ranks = {
        i: found[1] for i in free if (found := role_of(columns.name(i))) and found[0] == "text"
    }
    found_by_name = [i for i in sorted(ranks, key=ranks.__getitem__) if not cells[i].are_ids]
    if found_by_name:
        first = found_by_name[0]
        candidates = [i for i in found_by_name if same_words(cells[i], cells[first])]
    else:
        prose = [i for i in free if cells[i].are_words and not is_never_text(columns.name(i))]
        candidates = [i for i in prose if mentions_text(columns.name(i))] or _wordiest(prose, cells)
        candidates = candidates or list(ranks) or _numbers_said(columns)
    if all(same_words(cells[i], cells[candidates[0]]) for i in candidates[1:]):
        return sorted(candidates, key=lambda i: (-len(cells[i].filled), cells[i].digits))[:1]
    return candidates


def speaker_column(columns: Columns) -> int | None:
    """By its content, in a table whose names are unknown: the one column of labels that recur."""
    if columns.header and any(map(role_of, columns.header)):
        return None
    names = columns.cells[columns.roles["audio"]].values if "audio" in columns.roles else []
    found = [i for i in columns.free() if columns.cells[i].are_speakers(names)]
    found = [
        i for i in found if not same_words(columns.cells[i], columns.cells[columns.roles["text"]])
    ]
    return found[0] if len(found) == 1 else None


def _find_header(table: Table, recordings: Recordings) -> tuple[list[str] | None, list[TableRow]]:
    """The header, if there is one, and the rows below it and below any title."""
    rows, top = table.rows, [row.cells for row in table.rows[:_TITLE_ROWS]]

    def is_data(cells: list[str]) -> bool:
        has_times = sum(parse_time(cell) is not None for cell in cells) > 1
        return has_times or any(is_audio(cell) or recordings.has(cell) for cell in cells if cell)

    first = next((n for n, cells in enumerate(top) if is_data(cells)), len(top))
    known = [sum(role_of(cell[:60]) is not None for cell in cells) for cells in top[:first]]
    for number in sorted(range(first), key=lambda n: -known[n]):
        has_digits = any(re.search(r"\d", cell) for cell in top[number][:1])
        if known[number] > has_digits:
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


def _width(sample: list[list[str]], delimiter: str | None) -> int:
    """Commas that were left unquoted in the last cell make some rows longer than the others."""
    widths = sorted(map(len, sample)) or [0]
    return max(widths[len(widths) // 10], min(widths[-1], 2)) if delimiter == "," else widths[-1]


def _chosen_index(columns: Columns, choice: Any) -> int | None:
    if choice is None:
        return None
    for same in (str.strip, words_in):
        for index, name in enumerate(columns.header or []):
            if same(name) == same(str(choice)):
                return index
    is_number = re.fullmatch(r"\d{1,6}", str(choice)) and 0 < int(choice) <= len(columns.cells)
    return int(choice) - 1 if is_number else None


def _find_audio(columns: Columns, recordings: Recordings, named: list[int]) -> None:
    """The column that names most recordings. A column with the right name needs none to exist."""
    hits = {i: audio_hits(columns.cells[i], recordings) for i in columns.free()}
    others = [i for i in hits if (role_of(columns.name(i)) or ("id",))[0] == "id"]
    has_suffix = [i for i in others if is_audio(columns.cells[i].filled[0])]
    best = max([*named, *has_suffix, *others], key=hits.__getitem__, default=None)
    if best is not None and (hits[best] or best in named):
        columns.roles["audio"] = next((i for i in named if hits[i]), best)


def _find_times(columns: Columns) -> None:
    """Two columns side by side that have no known names, and of which the second is later."""
    audio = columns.cells[columns.roles["audio"]] if "audio" in columns.roles else None
    free = [
        i for i in columns.free() if columns.cells[i].are_times and not role_of(columns.name(i))
    ]
    has_known_names = bool(columns.header and any(map(role_of, columns.header)))
    for first in (i for i in free if i + 1 in free):
        starts, ends = columns.cells[first], columns.cells[first + 1]
        are_segments = audio is None or audio.recur or not (has_known_names or ends.are_counts)
        pairs = zip(starts.values, ends.values, strict=True)
        are_ordered = [(parse_time(a) or 0) < (parse_time(b) or 0) for a, b in pairs if a]
        if are_segments and mean(are_ordered) > 0.9 and not (starts.number_rows and len(free) > 2):
            columns.roles |= {"start": first, "end": first + 1}
            return


def _wordiest(prose: list[int], cells: list[Cells]) -> list[int]:
    """Those that are not much shorter than the longest, nor labels beside sentences."""
    varied = [i for i in prose if not cells[i].are_labels] or prose
    spaced = [i for i in varied if cells[i].have_spaces] or varied
    longest = max(spaced, key=lambda i: cells[i].length, default=0)
    unspaced = [i for i in varied if i not in spaced and not cells[i].filled[0].isascii()]
    kept = [i for i in spaced if cells[i].length >= 0.25 * cells[longest].length]
    return sorted(kept + [i for i in unspaced if not cells[i].recur and len(cells[i].filled) > 3])


def _numbers_said(columns: Columns) -> list[int]:
    """The second of two nameless columns, if it has runs of digits such as ``4 0 7``."""
    free = columns.free()
    return (
        free if len(free) == 1 and not columns.header and columns.cells[free[0]].are_digits else []
    )
