"""Finds which of a table's columns hold the audio and the times, and those with known names."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from statistics import mean
from typing import Any

from rapidfuzz import fuzz

from combo.common.errors import InputError, input_error
from combo.corpus.file_names import is_audio, words_in
from combo.corpus.recordings import Recordings, sample_of
from combo.corpus.tiers import letters, names_wider_language
from combo.formats.base import Table, TableRow, is_count, parse_time

# --- What a column's name says of its content. Each role's names come in order of preference.

_NAMES = {
    "audio": "audiofilepath audiopath audiofile audiofilename filename filepath path audio wav "
    "wavfilename wavpath wavfile wavname file fileid audioid recording recordingid clip media "
    "sound soundfile archivo arquivo fichier datei файл",
    "text": "transcription transcript sentence text normalizedtext rawtext rawtranscription "
    "normalizedtranscription orthography transcripción transcripcion transcrição transkription "
    "transkript texto texte frase phrase текст 文本 words wrd tx txt utterance annotation prompt",
    "speaker": "speaker speakerid speakername spk spkid clientid participant talker reader "
    "readerid userid consultant informant informante who person voice "
    "hablante falante locuteur sprecher говорящий диктор",
    "start": "start starttime begin begintime onset tmin xmin from inicio início début "
    "debut anfang beginn von начало offset",
    "end": "end endtime stop stoptime tmax xmax to fin fim final ende bis конец",
    "duration": "duration dur length",
    "id": "utteranceid uttid segmentid id utt key",
    "split": "split subset set partition",
    "tier": "tier tiername tierid layer",
}
_RANKS = {
    name: (role, rank) for role, names in _NAMES.items() for rank, name in enumerate(names.split())
}
_MILLISECONDS = frozenset({"ms", "msec", "millis", "milliseconds"})
_SECONDS = frozenset({"s", "sec", "secs", "seconds", "hh", "mm", "ss"})
_TRANSCRIPT_WORDS = ("transcri", "transkri", "orthog")
_TEXT_WORDS = (*_TRANSCRIPT_WORDS, "sentence", "text")
_NEVER_TEXT = (
    *("transla", "tradu", "übersetz", "перевод", "gloss", "note", "comment", "remark", "title"),
    *("phonem", "gender", "accent", "locale", "domain", "pred", "hyp", "descri", "speakers"),
)


def role_of(name: str) -> tuple[str, int] | None:
    """A name's role, and how well it fits: 0 is best. Units of time are passed over."""
    words = words_in(name)
    if found := _RANKS.get("".join(words)):
        return found
    units = _MILLISECONDS | _SECONDS | {"in"}
    found = _RANKS.get("".join(word for word in words if word not in units))
    return found if found and found[0] in ("start", "end", "duration") else None


def rank_of(name: str) -> int:
    """Return how well a name fits its role: 0 is best. A name with no role comes last."""
    return (role_of(name) or ("", len(_RANKS)))[1]


@cache
def unit_of(name: str) -> float | None:
    """The seconds in one count of a time column, if its name says."""
    words = set(words_in(name))
    return 1.0 if words & _SECONDS else 0.001 if words & _MILLISECONDS else None


def names_transcript(name: str) -> bool:
    """Whether a name such as ``Transcript (Kichwa)`` can be of nothing but the words spoken."""
    return any(word.startswith(_TRANSCRIPT_WORDS) for word in words_in(name))


def mentions_text(name: str) -> bool:
    """Whether a name such as ``Text (Kichwa)`` may be that of the words spoken."""
    return any(word.startswith(_TEXT_WORDS) for word in words_in(name)) and not is_never_text(name)


def is_never_text(name: str) -> bool:
    """Whether a name such as ``English translation`` or ``sentence_id`` is of something else."""
    return any(word.startswith(_NEVER_TEXT) or word == "id" for word in words_in(name))


# --- What a sample of a column's cells says of its content.

_FEW = 5  # recordings, which a column of words may name by chance
_LONGEST_LABEL = 25  # characters, on average
_LETTER = re.compile(r"[^\W\d_]")
_ID = re.compile(r"(?=.*\d)(?=.*\D)[!-~]+|\S*[/\\]\S*\.\w{2,8}")  # a code with a digit, or a path
_GENDERS = frozenset({"m", "f", "male", "female", "other"})


class Cells:
    """The same rows' cells in one column."""

    def __init__(self, values: list[str]) -> None:
        self.values = values
        self.filled = [value for value in values if value]

    def _mostly(self, test: Callable[[str], object], share: float = 0.5) -> bool:
        return sum(bool(test(value)) for value in self.filled) > share * len(self.filled)

    @cached_property
    def length(self) -> float:
        return mean(map(len, self.filled))

    @property
    def digits(self) -> int:
        return sum(map(str.isdigit, "".join(self.filled)))

    @cached_property
    def recur(self) -> bool:
        return len(set(self.filled)) < len(self.filled)

    @property
    def are_times(self) -> bool:
        return self._mostly(lambda value: parse_time(value) is not None)

    @property
    def are_counts(self) -> bool:
        return self._mostly(is_count, 0.999)

    @property
    def number_rows(self) -> bool:
        return self.values[:3] == ["1", "2", "3"][: len(self.values)]

    @cached_property
    def are_codes(self) -> bool:
        return self._mostly(lambda value: is_audio(value) or _ID.fullmatch(value[:300]), 0.9)

    @property
    def are_genders(self) -> bool:
        return self._mostly(lambda value: value.lower() in _GENDERS, 0.9)

    @property
    def are_words(self) -> bool:
        """Whether they have letters, and are not codes, or FLEURS's genders and spelt words."""
        is_spelt = self._mostly(lambda value: value.endswith(" |"))
        return self._mostly(_LETTER.search) and not (self.are_codes or is_spelt or self.are_genders)

    @property
    def have_spaces(self) -> bool:
        return self._mostly(lambda value: " " in value, 0.3)

    def are_in(self, others: Sequence[str]) -> bool:
        """Whether each is part of its row's cell in another column."""
        pairs = zip(self.values, others, strict=False)
        return bool(others) and all(value in other for value, other in pairs)

    def are_labels_of(self, texts: "Cells") -> bool:
        """Whether they are short, and each goes with several texts, as no translation does."""
        pairs = {(a, b) for a, b in zip(self.values, texts.values, strict=True) if a and b}
        is_shorter = self.length < texts.length or not self.have_spaces
        return (
            len(pairs) >= 2 * len(set(self.filled)) and is_shorter and self.length < _LONGEST_LABEL
        )


def audio_hits(cells: Cells, recordings: Recordings) -> int:
    """How many different recordings a column names. A few words that happen to, give 0."""
    names = set(cells.filled)
    with_suffix = sum(is_audio(name) and "://" not in name for name in names)
    found = sum(map(recordings.has, names))
    if found < _FEW and 2 * found < min(len(names), len(recordings.paths)):
        found = 0
    return found + (with_suffix if 2 * with_suffix > len(names) else 0)


def same_words(first: Cells, second: Cells) -> bool:
    """Whether two columns differ only as raw and normalised text do."""
    pairs = [(a, b) for a, b in zip(first.values, second.values, strict=True) if a and b][:50]
    likeness = [fuzz.ratio(letters(a[:300]), letters(b[:300])) for a, b in pairs]
    return bool(pairs) and mean(likeness) >= 75


# --- Tells a table's header, if it has one, from its title and its data.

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


# --- Finds which of a table's columns hold the audio and the times, and those with known names.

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
        return input_error(self.table.name, "\n".join([f"{cause}. {advice}. They are:", *shown]))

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


# --- Finds which of a table's columns hold the words, and who says them.


def text_columns(columns: Columns) -> list[int]:
    """Return the columns that are named as the transcript, or else all that have words.

    Of raw and normalised text, only that with fewer digits is returned.
    """
    cells = columns.cells
    found = [index for index in named_text(columns) or _with_words(columns) if cells[index].filled]
    found.sort(key=lambda i: (-cells[i].length, cells[i].values))  # whatever their order
    found.sort(key=lambda i: (-len(cells[i].filled), cells[i].digits, rank_of(columns.name(i))))
    if all(same_words(cells[index], cells[found[0]]) for index in found[1:]):
        return found[:1]
    return sorted(found)


def named_text(columns: Columns) -> list[int]:
    """Return the columns that are named as the transcript. An empty one counts too."""
    if "text" in columns.roles:
        return [columns.roles["text"]]
    cells = columns.cells
    named = [
        index
        for index in columns.unused()
        if columns.role(index) == "text" or mentions_text(columns.name(index))
        if not cells[index].are_codes and not names_wider_language(columns.name(index))
    ]
    if transcripts := [index for index in named if names_transcript(columns.name(index))]:
        copies = [i for i in named if same_words(cells[i], cells[transcripts[0]])]
        named = sorted({*transcripts, *copies})
    elif not any(columns.role(index) == "text" for index in named):
        return []  # text_es may be a translation
    return [index for index in named if cells[index].are_words] or named


def speaker_column(columns: Columns) -> int | None:
    """Return the one column of labels that recur, in a table whose text has been found.

    Numbers, and labels beside columns with known names, must also be in the names of the audio.
    """
    cells, roles = columns.cells, columns.roles
    files = cells[roles["audio"]].values if "audio" in roles else []
    found = [
        index
        for index in columns.free()
        if cells[index].are_labels_of(cells[roles["text"]]) and not cells[index].are_genders
        if cells[index].are_in(files) or not (columns.has_known_names or cells[index].are_times)
    ]
    return found[0] if len(found) == 1 else None


def _with_words(columns: Columns) -> list[int]:
    """Return the columns that have words, and are not merely labels of another's sentences."""
    cells = columns.cells
    unnamed = [
        index
        for index in columns.unused()
        if columns.role(index) in (None, "text") and not is_never_text(columns.name(index))
    ]
    found = [index for index in unnamed if cells[index].are_words]
    if any(names_wider_language(columns.name(index)) for index in found):
        # A column such as English is the transcript only where it can translate nothing.
        rivals = [index for index in unnamed if not cells[index].are_times]
        return rivals if all(cells[index].filled for index in rivals) else []
    if not found and not columns.header:
        return [index for index in unnamed if cells[index].have_spaces]  # spoken digits: 4 0 7
    sentences = [cells[index] for index in found if cells[index].have_spaces]
    return [index for index in found if not any(map(cells[index].are_labels_of, sentences))]
