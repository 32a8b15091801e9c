"""Finds what the columns of a table hold: the audio, the text, the speaker, the times and so on.

A column gets its role from the user's ``corpus.columns``, or else from its name, or else by being
the only column whose cells could have that role. Where several could hold the text, none is
chosen: :meth:`Columns.question` shows them to the user.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from statistics import mean
from typing import Any

from rapidfuzz import fuzz

from combo.common.errors import InputError, input_error
from combo.corpus.file_names import is_audio, words_in
from combo.corpus.recordings import Recordings, sample_of
from combo.corpus.tiers import letters, names_wider_language
from combo.formats.base import Table, TableRow, is_count, is_time, parse_time

TIME_ROLES = ("start", "end", "duration")

# The names of each role, without their spaces and punctuation, in order of preference.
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
_ROLES_AND_RANKS = {
    name: (role, rank) for role, names in _NAMES.items() for rank, name in enumerate(names.split())
}
_NO_ROLE = ("", len(_ROLES_AND_RANKS))
_SECONDS_PER_UNIT = {
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 0.001),
    **dict.fromkeys(("s", "sec", "secs", "seconds", "hh", "mm", "ss"), 1.0),
}
# These match the start of a word in a longer name, such as "Transcript (Kichwa)" or "sentence_id".
_TRANSCRIPT_WORD = re.compile(r"transcri|transkri|orthog")
_TEXT_WORD = re.compile(rf"{_TRANSCRIPT_WORD.pattern}|sentence|text")
_NEVER_TEXT_WORD = re.compile(
    r"transla|tradu|übersetz|перевод|gloss|note|comment|remark|title|phonem|gender|accent|locale"
    r"|domain|pred|hyp|descri|speakers|id$"
)

_LETTER = re.compile(r"[^\W\d_]")
_CODE = re.compile(r"(?=.*\d)(?=.*\D)[!-~]+|\S*[/\\]\S*\.\w{2,8}")  # with a digit, or a path
# FLEURS has no header, and besides its text has a column of genders and one of spelt-out words.
_GENDER_OR_SPELLING = re.compile(r"m|f|male|female|other|.* \|", re.IGNORECASE)

_SAMPLED_ROWS = 2000  # spread over the table, from which its columns are judged
_TITLE_ROWS = 10  # the most that may stand above a header
_FEW_RECORDINGS = 5  # which a column of words may name by chance
_LONGEST_LABEL = 25  # characters, on average


class Column:
    """A column's name, the role and unit that the name suggests, and a sample of its cells."""

    def __init__(self, index: int, heading: str, cells: list[str]) -> None:
        self.index, self.name, self.cells = index, heading or f"column {index + 1}", cells
        self.filled = [cell for cell in cells if cell]
        self.has_repeats = len(set(self.filled)) < len(self.filled)
        self.has_spaces = self.mostly(lambda cell: " " in cell, 0.3)
        self.named_role, self.rank = _role_of(heading)
        # This is the seconds in one count of a time, or 0 if the name does not say.
        self.unit = max((_SECONDS_PER_UNIT.get(word, 0) for word in words_in(heading)), default=0)

    def mostly(self, test: Callable[[str], object], share: float = 0.5) -> bool:
        """Return whether more than ``share`` of the filled cells pass ``test``."""
        return sum(bool(test(cell)) for cell in self.filled) > share * len(self.filled)

    @cached_property
    def has_codes(self) -> bool:
        return self.mostly(lambda cell: is_audio(cell) or _CODE.fullmatch(cell[:300]), 0.9)

    @property
    def has_words(self) -> bool:
        is_other = self.has_codes or self.mostly(_GENDER_OR_SPELLING.fullmatch, 0.9)
        return self.mostly(_LETTER.search) and not is_other

    def labels(self, text: "Column") -> bool:
        """Return whether the cells are short, and go with several texts each, as names do."""
        pairs = {(a, b) for a, b in zip(self.cells, text.cells, strict=True) if a and b}
        longest = min(_mean_length(text), _LONGEST_LABEL) if self.has_spaces else _LONGEST_LABEL
        return len(pairs) >= 2 * len(set(self.filled)) and _mean_length(self) < longest

    def repeats(self, other: "Column") -> bool:
        """Return whether two columns differ only as raw and normalised text do."""
        pairs = [(a, b) for a, b in zip(self.cells, other.cells, strict=True) if a and b][:50]
        likeness = [fuzz.ratio(letters(a[:300]), letters(b[:300])) for a, b in pairs]
        return bool(pairs) and mean(likeness) >= 75

    def count_recordings(self, recordings: Recordings) -> int:
        """Return how much the cells look like names of recordings, or 0 if they do not.

        A name counts once if such a recording exists, and once more for the suffix of audio.
        """
        names = set(self.filled)
        with_suffix = sum(is_audio(name) and "://" not in name for name in names)
        existing = sum(map(recordings.has, names))
        if existing < _FEW_RECORDINGS and 2 * existing < min(len(names), len(recordings.paths)):
            existing = 0
        return existing + (with_suffix if 2 * with_suffix > len(names) else 0)


class Columns:
    """A table's rows of data, and the column that has each role.

    ``roles`` has the text, and a speaker that has no name, only after :meth:`choose_text`.

    Args:
        table: The table as its format gave it, perhaps with a title and a header among its rows.
        recordings: The recordings that it may name.
        chosen: The user's ``corpus.columns``: a name, a number from 1 or None, by role.
    """

    def __init__(self, table: Table, recordings: Recordings, chosen: Mapping[str, Any]) -> None:
        self.table = table
        self.header, self.rows = _find_header(table, recordings)
        sample = [row.cells for row in self.rows[:: len(self.rows) // _SAMPLED_ROWS + 1]]
        headings = self.header or [""] * _width(sample, table.delimiter)
        self.all = [
            Column(index, heading, [row[index] if index < len(row) else "" for row in sample])
            for index, heading in enumerate(headings)
        ]
        self._has_known_names = any(column.named_role for column in self.all)
        self.roles: dict[str, Column] = {}
        for role, choice in chosen.items():
            if choice is not None and (column := self._column_called(str(choice))):
                self.roles[role] = column
        if "audio" not in chosen:
            self._find_audio(recordings)
        self._find_named_roles(chosen)
        if not {"start", "end"} & {*self.roles, *chosen}:
            self._find_times()
        if "start" not in self.roles or "end" in self.roles:
            self.roles.pop("duration", None)

    @cached_property
    def named_texts(self) -> list[Column]:
        """Return the columns that are named as the transcript. An empty one counts too."""
        if "text" in self.roles:
            return [self.roles["text"]]
        named = [
            column
            for column in self._unused()
            if column.named_role == "text" or mentions_text(column.name)
            if not column.has_codes and not names_wider_language(column.name)
        ]
        # A name such as "Transcript (Kichwa)" can mean nothing else, but "text_es" can.
        if surest := [column for column in named if _has_word(column.name, _TRANSCRIPT_WORD)]:
            named = [column for column in named if column in surest or column.repeats(surest[0])]
        elif not any(column.named_role == "text" for column in named):
            return []
        return [column for column in named if column.has_words] or named

    @cached_property
    def texts(self) -> list[Column]:
        """Return the candidates for the transcript: those named so, or else all that have words.

        Raw and normalised text are one candidate, which is the column with fewer digits.
        """
        texts = [column for column in self.named_texts or self._with_words() if column.filled]
        best = min(texts, key=_preference_among_copies, default=None)
        if best and all(column is best or column.repeats(best) for column in texts):
            return [best]
        return texts

    def choose_text(self, text: Column) -> None:
        """Make ``text`` the transcript, and the one column that labels it, if any, the speaker."""
        self.roles["text"] = text
        speakers = [column for column in self._free() if self._may_be_speaker(column)]
        if len(speakers) == 1:
            self.roles.setdefault("speaker", speakers[0])

    def values(self, role: str) -> list[str]:
        """Return all the cells, and not only a sample, of the column that has a role, if any."""
        if (column := self.roles.get(role)) is None:
            return []
        return [row.cells[column.index] for row in self.rows if column.index < len(row.cells)]

    def question(self, cause: str, texts: Sequence[Column] = ()) -> InputError:
        """Return the error that shows the columns, and asks the user to choose among ``texts``."""
        numbers = [column.index + 1 for column in texts] or [1]
        settings = " or ".join(f"corpus.columns.text={number}" for number in numbers)
        lines = [f"{cause}. Name the columns, or number them from 1, as in {settings}. They are:"]
        for column in self.all[:40]:
            lines.append(f"    {column.index + 1}: {column.name} {sample_of(column.filled)}")
        return input_error(self.table.name, "\n".join(lines))

    def _unused(self) -> list[Column]:
        return [column for column in self.all if column not in self.roles.values()]

    def _free(self) -> list[Column]:
        """Return the columns that have no role yet and are not empty, the best named first."""
        return sorted((c for c in self._unused() if c.filled), key=lambda column: column.rank)

    def _column_called(self, choice: str) -> Column | None:
        """Return the column with this very name, or else with its words, or else this number."""
        matches = [column for column in self.all if column.name == choice.strip()]
        matches += [column for column in self.all if words_in(column.name) == words_in(choice)]
        matches += [column for column in self.all if str(column.index + 1) == choice]
        return matches[0] if matches else None

    def _find_audio(self, recordings: Recordings) -> None:
        """Take the column that names most recordings. One named as audio need name none."""
        counts = {column: column.count_recordings(recordings) for column in self._free()}
        named = [column for column in counts if column.named_role == "audio"]
        others = [c for c in counts if counts[c] and (c.named_role in ("", "id") or c.has_codes)]
        others.sort(key=lambda column: (-counts[column], not is_audio(column.filled[0])))
        if candidates := [column for column in named if counts[column]] or others or named:
            self.roles["audio"] = candidates[0]

    def _find_named_roles(self, chosen: Mapping[str, Any]) -> None:
        for column in self._free():
            role = column.named_role
            if "offset" in words_in(column.name) and "start" in self.roles:
                role = "" if "duration" in {*self.roles, *chosen} else "end"  # as beside an onset
            is_open = role not in ("", "audio", "text", *self.roles, *chosen)
            if is_open and (role not in TIME_ROLES or any(map(is_time, column.filled))):
                self.roles[role] = column

    def _find_times(self) -> None:
        """Take the only two times side by side, with no known names, of which the second is later.

        A recording that has one row needs no times, so there counts, and numbers among named
        columns, are taken for something else, such as Common Voice's votes.
        """
        has_segments = "audio" not in self.roles or self.roles["audio"].has_repeats
        times = [c for c in self._unused() if c.mostly(is_time) and not c.named_role]
        spans = [
            (start, end)
            for start, end in pairwise(times)
            if has_segments or not (self._has_known_names or end.mostly(is_count, 0.999))
            if end.index == start.index + 1 and _are_in_order(start, end)
        ]
        if len(spans) > 1:
            advice = "Set corpus.columns.start and corpus.columns.end"
            raise self.question(f"it is unclear which columns hold the times. {advice}")
        if spans:
            self.roles["start"], self.roles["end"] = spans[0]

    def _with_words(self) -> list[Column]:
        """Return the columns that have words, and do not merely label another's sentences."""
        unnamed = [
            column
            for column in self._unused()
            if column.named_role in ("", "text") and not is_never_text(column.name)
        ]
        texts = [column for column in unnamed if column.has_words]
        if any(names_wider_language(column.name) for column in texts):
            # A column such as English is the transcript only where it can translate nothing.
            competitors = [column for column in unnamed if not column.mostly(is_time)]
            return competitors if all(column.filled for column in competitors) else []
        if not texts and not self.header:
            return [column for column in unnamed if column.has_spaces]  # spoken digits: 4 0 7
        sentences = [column for column in texts if column.has_spaces]
        return [column for column in texts if not any(map(column.labels, sentences))]

    def _may_be_speaker(self, column: Column) -> bool:
        if not column.labels(self.roles["text"]) or column.mostly(_GENDER_OR_SPELLING.fullmatch):
            return False
        if not self._has_known_names and not column.mostly(is_time):
            return True
        # Numbers, and labels beside columns with known names, must be in the names of the audio.
        audio = self.roles.get("audio")
        return audio is not None and all(map(str.__contains__, audio.cells, column.cells))


def mentions_text(name: str) -> bool:
    """Return whether a name such as ``Text (Kichwa)`` may be that of the words spoken."""
    return _has_word(name, _TEXT_WORD) and not is_never_text(name)


def is_never_text(name: str) -> bool:
    """Return whether a name is of something else, as ``English translation`` is."""
    return _has_word(name, _NEVER_TEXT_WORD)


def _has_word(name: str, pattern: re.Pattern[str]) -> bool:
    return any(map(pattern.match, words_in(name)))


def _role_of(name: str) -> tuple[str, int]:
    """Return a name's role and its rank there, of which 0 is best. A time may name its unit."""
    words = words_in(name)
    without_units = "".join(w for w in words if w not in _SECONDS_PER_UNIT and w != "in")
    role, rank = _ROLES_AND_RANKS.get(without_units, _NO_ROLE)
    return (role, rank) if role in TIME_ROLES else _ROLES_AND_RANKS.get("".join(words), _NO_ROLE)


def _find_header(table: Table, recordings: Recordings) -> tuple[list[str] | None, list[TableRow]]:
    """Return the header, if there is one, and the rows below it and below any title.

    Of the rows above the first that names a recording or has two times, the header is that with
    most known names. With no known name, it is the only row that is as wide as a table.
    """
    if table.header:
        return table.header, table.rows
    top = [row.cells for row in table.rows[:_TITLE_ROWS]]
    known = [sum(_role_of(cell[:60]) != _NO_ROLE for cell in cells) for cells in top]
    data = [n for n, cells in enumerate(top) if known[n] < 2 and _is_data(cells, recordings)]
    above = range(data[0] if data else len(top))
    named = [n for n in above if known[n] > 1 or (known[n] and not re.search(r"\d", top[n][0]))]
    if named:
        header = max(named, key=lambda n: known[n])
        return top[header], table.rows[header + 1 :]
    if not data:
        return None, table.rows
    wide = [n for n in above if sum(map(bool, top[n])) >= min(sum(map(bool, top[data[0]])), 2)]
    if len(wide) == 1 and any(map(_is_heading_of, top[wide[0]], top[data[0]])):
        return top[wide[0]], table.rows[wide[0] + 1 :]
    return None, table.rows[min(wide + data) :]


def _is_data(cells: list[str], recordings: Recordings) -> bool:
    names_audio = any(is_audio(cell) or recordings.has(cell) for cell in cells if cell)
    return names_audio or sum(map(is_time, cells)) > 1


def _is_heading_of(cell: str, below: str) -> bool:
    """Return whether a cell lacks the audio suffix, or the digits, of the code below it."""
    is_code = re.search(r"\d", below) is not None and " " not in below
    return is_audio(below) or (is_code and not re.search(r"\d", cell))


def _width(rows: list[list[str]], delimiter: str | None) -> int:
    """Return the number of columns. Unquoted commas in the last make some rows seem longer."""
    widths = sorted(map(len, rows)) or [0]
    return max(widths[len(widths) // 10], min(widths[-1], 2)) if delimiter == "," else widths[-1]


def _are_in_order(starts: Column, ends: Column) -> bool:
    """Return whether nearly every start is before its end."""
    spans = [(start, end) for start, end in zip(starts.cells, ends.cells, strict=True) if start]
    are_ordered = [(parse_time(start) or 0) < (parse_time(end) or 0) for start, end in spans]
    return mean(are_ordered) > 0.9


def _mean_length(column: Column) -> float:
    return mean(map(len, column.filled))


def _preference_among_copies(column: Column) -> tuple[Any, ...]:
    """Return a key by which the fullest text with fewest digits comes first, wherever it stands."""
    digits = sum(map(str.isdigit, "".join(column.filled)))
    return -len(column.filled), digits, column.rank, -_mean_length(column), column.cells
