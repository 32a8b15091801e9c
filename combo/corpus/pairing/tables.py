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
from combo.corpus.pairing.text_columns import speaker_column, text_columns
from combo.corpus.pairing.timelines import letters

_USUAL_NAMES = frozenset({"metadata", "prompts", "index", "manifest", "validated", "trans"})


class TableReader:
    """Adds the rows of tables to the ``passages`` that transcripts have given."""

    def __init__(self, passages: list[Passage], recordings: Recordings, faults: Faults) -> None:
        self.passages, self._recordings, self._faults = passages, recordings, faults
        self.used: set[Path] = set()
        self.listed: set[Path] = set()  # recordings, by tables that have no text
        self.doubts: list[Fault] = []
        self._annotated = {each.audio for each in passages if each.is_timed}
        self._known = {_key(each): each for each in passages if each.audio}
        self._repeated: list[str] = []

    def read(self, tables: Sequence[tuple[Columns, Path | None]]) -> None:
        """Each table comes with its own recording, if it has no audio column."""
        taken: dict[str, list[str]] = defaultdict(list)
        with_text = [(columns, own) for columns, own in tables if self._find_text(columns, own)]
        for columns, own in sorted(with_text, key=lambda each: _preference(each[0])):
            faults = Faults()
            if self._add(read_passages(columns, self._recordings, faults, own), columns):
                self._faults.found += faults.found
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

    def _find_text(self, columns: Columns, own: Path | None) -> bool:
        """Give the text and the speaker their columns, if it is clear which they are."""
        texts = text_columns(columns)
        if len(texts) != 1:
            cause = "it is unclear which column holds" if texts else "no column seems to hold"
            self.doubts += columns.question(f"{cause} the transcript").faults
            if not texts:
                rows = read_passages(columns, self._recordings, Faults(), own)
                self.listed.update(each.audio for each in rows if each.audio)
            return False
        columns.roles["text"] = texts[0]
        if "speaker" not in columns.roles and (speaker := speaker_column(columns)) is not None:
            columns.roles["speaker"] = speaker
        return True

    def _add(self, rows: list[Passage], columns: Columns) -> bool:
        """Add a table's rows, unless it says something else of recordings that have their text."""
        found = [each for each in rows if each.audio]
        if not found and self.passages and not columns.table.name.endswith(LIBRISPEECH_LIST):
            return False
        adds_nothing = all(_key(each) in self._known for each in found)
        if found and (adds_nothing or 2 * sum(map(self._conflicts, found)) >= len(found)):
            return False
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


def _preference(columns: Columns) -> tuple[bool, bool, bool, bool]:
    """A sort key that puts the likeliest table of transcripts first."""
    name, text = columns.table.path.stem + " " + columns.table.sheet, columns.roles["text"]
    is_usual = mentions_text(name) or not _USUAL_NAMES.isdisjoint(words_in(name))
    has_named_text = mentions_text(columns.name(text))
    return (
        is_never_text(name),
        not is_usual,
        not has_named_text,
        not columns.cells[text].have_spaces,
    )
