"""The passages of a split's tables. What several of them list is used once."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from combo.corpus.faults import Fault, Faults, report
from combo.corpus.file_names import words_in
from combo.corpus.pairing.column_names import is_never_text, mentions_text
from combo.corpus.pairing.columns import Columns
from combo.corpus.pairing.documents import LIBRISPEECH_LIST
from combo.corpus.pairing.passages import Passage
from combo.corpus.pairing.recordings import Recordings
from combo.corpus.pairing.rows import read_passages
from combo.corpus.pairing.text_columns import named_text, speaker_column, text_columns
from combo.corpus.pairing.timelines import letters

_USUAL_NAMES = frozenset({"metadata", "prompts", "index", "manifest", "validated", "trans"})
# Ranks of tables. A recording's own transcript has 0, and the lowest rank is read.
_NAMED_TWICE, _NAMED, _UNNAMED, _OTHER = 1, 2, 3, 4


class TableReader:
    """Adds the rows of tables to the ``passages`` that transcripts have given."""

    def __init__(self, passages: list[Passage], recordings: Recordings, faults: Faults) -> None:
        self.passages, self._recordings, self._faults = passages, recordings, faults
        self.used: set[Path] = set()
        self.listed: set[Path] = set()  # recordings, by tables that have no text
        self.settled: set[Path] = set()  # recordings, by tables that have a fault
        self.doubts: list[Fault] = []
        self._annotated = {each.audio for each in passages if each.is_timed}
        self._known = {_key(each): each for each in passages if each.audio}
        self._repeated: list[str] = []
        self._ranks: dict[Path | None, int] = dict.fromkeys((each.audio for each in passages), 0)
        self._best = 0 if passages else _OTHER  # the lowest rank of what has been read

    def read(self, tables: Sequence[tuple[Columns, Path | None]]) -> None:
        """Each table comes with its own recording, if it has no audio column."""
        taken: dict[str, list[str]] = defaultdict(list)
        for columns, own in sorted(tables, key=lambda each: _rank(each[0])):
            if self._read(columns, own):
                self.used.add(columns.table.path)
                taken[str(columns)].append(columns.table.name)
        for roles, (first, *others) in taken.items():
            more = f" and {len(others)} more" if others else ""
            report(
                "Columns read. corpus.columns chooses others",
                [f"{first}{more}: {roles}"],
                logging.INFO,
            )
        report("Rows that repeat another, and are used once", self._repeated)

    def _read(self, columns: Columns, own: Path | None) -> bool:
        """Read a table if it is clear which column holds the transcript, and say if it was used."""
        faults, texts, rank = Faults(), text_columns(columns), _rank(columns)
        is_outranked = self._best < rank
        is_doubtful = rank == _OTHER or (bool(columns.header) and not named_text(columns))
        if len(texts) == 1 and not (is_outranked and is_doubtful):
            columns.roles["text"] = texts[0]
            if "speaker" not in columns.roles and (speaker := speaker_column(columns)) is not None:
                columns.roles["speaker"] = speaker
            is_used = self._add(
                read_passages(columns, self._recordings, faults, own), columns, rank
            )
            self._faults.found += faults.found if is_used else []
            return is_used
        rows = read_passages(columns, self._recordings, faults, own)
        cause = "it is unclear which column holds" if texts else "no column seems to hold"
        question = columns.question(f"{cause} the transcript", texts)
        if texts and not is_outranked:
            self._faults.found += question.faults
            self.settled.update(row.audio for row in rows if row.audio)
        else:
            self.doubts += question.faults
            self.listed.update(row.audio for row in rows if row.audio and not texts)
        return False

    def _add(self, rows: list[Passage], columns: Columns, rank: int) -> bool:
        """Add a table's rows, unless it says something else of recordings that have their text."""
        found = [each for each in rows if each.audio]
        if not found and self.passages and not columns.table.name.endswith(LIBRISPEECH_LIST):
            return False
        conflicts = list(filter(self._conflicts, found))
        if conflicts and 2 * len(conflicts) >= len(found):
            if self._ranks.get(conflicts[0].audio) == rank:
                other = self._known[_key(conflicts[0])].place
                setting = f"'corpus.transcript_suffix=*{columns.table.path.name}'"
                cause = f"disagrees with {other}. Remove one, or choose one, as with {setting}"
                self._faults.add(conflicts[0].place, cause)
            return False
        if found and all(_key(each) in self._known for each in found):
            return False
        self._best = min(self._best, rank)
        self._ranks.update({row.audio: rank for row in found if row.audio not in self._ranks})
        for row in rows:
            earlier = self._known.setdefault(_key(row), row) if row.audio else row
            is_new = earlier is row or bool(earlier.name and row.name and earlier.name != row.name)
            if row.audio in self._annotated or (not is_new and _agree(earlier, row)):
                self._repeated.append(row.place)
            elif is_new or row.is_timed:
                self.passages.append(row)
            else:
                name = row.audio.stem if row.audio else row.name
                self._faults.add(row.place, f"the id {name} is repeated from {earlier.place}")
        return True

    def _conflicts(self, row: Passage) -> bool:
        earlier = self._known.get(_key(row), row)
        return row.audio in self._annotated or not _agree(earlier, row)


def _key(passage: Passage) -> tuple[Path | None, float]:
    return passage.audio, passage.start


def _agree(first: Passage, second: Passage) -> bool:
    return first.text == second.text or letters(first.text or "") == letters(second.text or "")


def _rank(columns: Columns) -> int:
    """Return how clearly the names of a table and of its column say that it holds transcripts."""
    name = f"{columns.table.path.stem} {columns.table.sheet}"
    is_usual = mentions_text(name) or not _USUAL_NAMES.isdisjoint(words_in(name))
    has_named_text = bool(named_text(columns))
    if is_never_text(name) and not is_usual:
        return _OTHER
    if is_usual and has_named_text:
        return _NAMED_TWICE
    return _NAMED if is_usual or has_named_text else _UNNAMED
