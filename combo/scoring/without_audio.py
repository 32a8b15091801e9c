"""Reads transcripts and tables as a corpus would, when their audio is absent.

A corpus's readers recognise a transcript or a column by the recordings that it names. Scoring needs
no audio, so they are given stand-ins for :class:`Recordings` in which every such recording exists.
This module loads lhotse, so ``references`` imports it only for a file that needs it.
"""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

from combo import formats
from combo.common.errors import Faults, InputError, collecting_findings, input_error, report
from combo.config.corpus import CorpusConfig
from combo.corpus.audio_folder import name_segments
from combo.corpus.documents import Reading, read_documents
from combo.corpus.file_names import is_audio, stem_of, suffix_of
from combo.corpus.recordings import Recordings, Segment
from combo.corpus.utterances import ListedUtterance
from combo.formats.base import PLAIN_SUFFIXES, Document

_ID = re.compile(r"(?![\d:]*[.,:]\d+$)\S+")  # one word that is not a time


def read_without_audio(
    transcripts: Sequence[Path], tables: Sequence[Path], base: Path, config: CorpusConfig
) -> list[ListedUtterance]:
    """Return the utterances of files in the folder ``base``.

    A table's rows are left out where an earlier file has the text of their recording, and all
    transcripts are read before the tables.
    """
    with Faults() as faults:
        own = _OwnRecordings([], base)
        reading = read_documents(transcripts, own, base, config, faults, with_model_labelled=True)
        segments, doubts = list(reading.segments), list(reading.doubts)
        for table in tables:
            transcribed = {segment.audio for segment in segments}
            rows = _read_table(table, config, faults)
            segments += [row for row in rows.segments if row.audio not in transcribed]
            doubts += rows.doubts
        for segment in segments:
            if segment.audio is None:
                faults.add(segment.place, "names no recording")
    if doubts and not segments:
        raise InputError(*doubts)
    report("Files that were not read", doubts)
    if not segments and not reading.used:
        raise input_error(tables[0] if len(tables) == 1 else base, "no transcript was found in it")
    return name_segments(segments, base)


class _OwnRecordings(Recordings):
    """Recordings among which each transcript has one of its own name, whatever media it links."""

    def of_transcript(self, stem: str, folder: Path) -> Path | None:
        return _imagined_recording(folder, stem)

    def find(self, name: str, near: Path, speaker: str | None = None) -> Path | None:
        return None


class _ListedRecordings(Recordings):
    """Recordings that include all those which a table names, by a file name or one of ``ids``."""

    def __init__(self, table: Path, ids: Collection[str]) -> None:
        super().__init__([], table.parent)
        self._is_a_list = bool(ids) or suffix_of(table.name) in PLAIN_SUFFIXES
        self._ids = ids

    def has(self, name: str) -> bool:
        return is_audio(name) or name in self._ids

    def of_transcript(self, stem: str, folder: Path) -> Path | None:
        return None if self._is_a_list else _imagined_recording(folder, stem)

    def find(self, name: str, near: Path, speaker: str | None = None) -> Path | None:
        return _imagined_recording(near, name.replace("\\", "/"))


def _read_table(path: Path, config: CorpusConfig, faults: Faults) -> Reading:
    """Read a table by its times or file names, or else by a column of ids."""
    # Only a reading shows whether the rows need ids. Its reports and faults are dropped, so that
    # the user sees those of the second reading alone.
    with collecting_findings():
        trial = read_documents([path], _ListedRecordings(path, ()), path.parent, config, Faults())
    needs_ids = not any(_has_times_or_recording(row, path) for row in trial.segments)
    ids = _read_ids(path, config) if needs_ids else ()
    return read_documents([path], _ListedRecordings(path, ids), path.parent, config, faults)


def _has_times_or_recording(row: Segment, table: Path) -> bool:
    """Return whether a row has times, or a recording other than the one named after the table."""
    default = _imagined_recording(table.parent, stem_of(table.name))
    return row.is_timed or row.audio not in (None, default)


def _read_ids(path: Path, config: CorpusConfig) -> set[str]:
    """Return the cells of the column named ``id``, or else of the first, if they can be ids."""
    document = Document(path, config.encoding, suffix_of(path.name))
    with suppress(InputError):  # The corpus's reader reports it.
        for table_format in formats.TABLES:
            for table in table_format.read(document):
                rows = [row.cells for row in table.rows if any(row.cells)]
                if not rows:
                    continue
                names = [name.lower() for name in table.header or rows[0]]
                column = names.index("id") if "id" in names else 0
                cells = {row[column] for row in rows if column < len(row)}
                if cells and all(_ID.fullmatch(cell) for cell in cells):
                    return cells
    return set()


def _imagined_recording(folder: Path, name: str) -> Path:
    return folder / (name if is_audio(name) else f"{name}.wav")
