"""Finds which of a table's columns hold the audio and the times, and those with known names."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import mean
from typing import Any

from combo.corpus.faults import InputError, refusal
from combo.corpus.file_names import is_audio, words_in
from combo.corpus.formats.base import Table, TableRow
from combo.corpus.formats.times import parse_time
from combo.corpus.pairing.column_content import Cells, audio_hits
from combo.corpus.pairing.column_names import role_of
from combo.corpus.pairing.header import find_header
from combo.corpus.pairing.passages import sample_of
from combo.corpus.pairing.recordings import Recordings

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

    def role(self, index: int) -> str | None:
        """The role that the column's name suggests."""
        found = role_of(self.name(index))
        return found[0] if found else None

    @property
    def has_known_names(self) -> bool:
        return any(map(role_of, self.header or []))

    def values(self, role: str) -> list[str]:
        """All the cells of the column that has a role, if one has."""
        if (index := self.roles.get(role)) is None:
            return []
        return [row.cells[index] for row in self.rows if index < len(row.cells)]

    def unused(self) -> list[int]:
        """The columns that have no role yet."""
        return [index for index in range(len(self.cells)) if index not in self.roles.values()]

    def free(self) -> list[int]:
        """The columns that are not empty, and have no role yet."""
        return [index for index in self.unused() if self.cells[index].filled]

    def question(self, cause: str, texts: Sequence[int] = ()) -> InputError:
        """The error that shows the columns, and asks the user to choose among ``texts``."""
        settings = " or ".join(f"corpus.columns.text={index + 1}" for index in texts or [1])
        advice = f"Name the columns, or number them from 1, as in {settings}"
        shown = [
            f"    {index + 1}: {self.name(index)} {sample_of(cells.filled)}"
            for index, cells in enumerate(self.cells[:40])
        ]
        return refusal(self.table.name, "\n".join([f"{cause}. {advice}. They are:", *shown]))

    def __str__(self) -> str:
        return ", ".join(f"{role} from {self.name(index)}" for role, index in self.roles.items())


def find_columns(table: Table, recordings: Recordings, chosen: Mapping[str, Any]) -> Columns:
    """All but the text and the speaker, unless their names settle them. ``chosen`` overrides."""
    header, rows = (table.header, table.rows) if table.header else find_header(table, recordings)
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
        has_times = any(parse_time(value) is not None for value in cells[index].filled)
        if is_open and (role not in ("start", "end", "duration") or has_times):
            columns.roles[role] = index
    offsets = [index for index in columns.free() if "offset" in words_in(columns.name(index))]
    if offsets and "start" in columns.roles and not {"end", "duration"} & {*columns.roles, *chosen}:
        columns.roles["end"] = offsets[0]  # beside an onset, the offset is the end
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
    others = [i for i in hits if columns.role(i) in (None, "id") or columns.cells[i].are_codes]
    has_suffix = [i for i in others if is_audio(columns.cells[i].filled[0])]
    best = max([*named, *has_suffix, *others], key=hits.__getitem__, default=None)
    if best is not None and (hits[best] or best in named):
        columns.roles["audio"] = next((i for i in named if hits[i]), best)


def _find_times(columns: Columns) -> None:
    """Two columns side by side that have no known names, and of which the second is later."""
    audio = columns.cells[columns.roles["audio"]] if "audio" in columns.roles else None
    free = [i for i in columns.free() if columns.cells[i].are_times and not columns.role(i)]
    for first in (i for i in free if i + 1 in free):
        starts, ends = columns.cells[first], columns.cells[first + 1]
        are_nameless_seconds = not (columns.has_known_names or ends.are_counts)
        are_segments = audio is None or audio.recur or are_nameless_seconds
        pairs = zip(starts.values, ends.values, strict=True)
        are_ordered = [(parse_time(a) or 0) < (parse_time(b) or 0) for a, b in pairs if a]
        if are_segments and mean(are_ordered) > 0.9 and not (starts.number_rows and len(free) > 2):
            columns.roles |= {"start": first, "end": first + 1}
            return
