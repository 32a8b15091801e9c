"""Reads transcripts and tables as a corpus would, where the audio that they are of is absent."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

from combo import formats
from combo.common.errors import Faults, InputError, gathering, input_error, report
from combo.config.corpus import CorpusConfig
from combo.corpus.audio_folder import name_passages
from combo.corpus.documents import Reading, read_documents
from combo.corpus.file_names import is_audio, stem_of, suffix_of
from combo.corpus.recordings import Recordings, Segment
from combo.corpus.utterances import ListedUtterance
from combo.formats.base import PLAIN_SUFFIXES, Document

_ID = re.compile(r"(?![\d:]*[.,:]\d+$)\S+")  # one word that is no time


class _OwnRecordings(Recordings):
    """Each transcript is of a recording with its own name, whatever media it links."""

    def of_transcript(self, stem: str, folder: Path) -> Path | None:
        return _recording(folder, stem)

    def find(self, name: str, near: Path, speaker: str | None = None) -> Path | None:
        return None


class _ListedRecordings(Recordings):
    """Every recording that a table names is there, by a file name or by one of ``ids``."""

    def __init__(self, table: Path, ids: Collection[str]) -> None:
        super().__init__([], table.parent)
        self._is_a_list = bool(ids) or suffix_of(table.name) in PLAIN_SUFFIXES
        self._ids = ids

    def has(self, name: str) -> bool:
        return is_audio(name) or name in self._ids

    def of_transcript(self, stem: str, folder: Path) -> Path | None:
        return None if self._is_a_list else _recording(folder, stem)

    def find(self, name: str, near: Path, speaker: str | None = None) -> Path | None:
        return _recording(near, name.replace("\\", "/"))


def read_without_audio(
    transcripts: Sequence[Path], tables: Sequence[Path], base: Path, config: CorpusConfig
) -> list[ListedUtterance]:
    """Return the utterances of files in ``base``. A transcript comes before a table's rows."""
    with Faults() as faults:
        reading = read_documents(transcripts, _OwnRecordings([], base), base, config, faults)
        passages, doubts = list(reading.passages), list(reading.doubts)
        for table in tables:
            known = {passage.audio for passage in passages}
            rows = _read_table(table, config, faults)
            passages += [row for row in rows.passages if row.audio not in known]
            doubts += rows.doubts
        for passage in passages:
            if passage.audio is None:
                faults.add(passage.place, "names no recording")
    if doubts and not passages:
        raise InputError(*doubts)
    report("Files that were not read", doubts)
    if not passages and not reading.used:
        raise input_error(tables[0] if len(tables) == 1 else base, "no transcript was found in it")
    return name_passages(passages, base)


def _read_table(path: Path, config: CorpusConfig, faults: Faults) -> Reading:
    """Read a table by its times or file names, or else by a column of ids."""
    with gathering():  # so that nothing is said twice
        trial = read_documents([path], _ListedRecordings(path, ()), path.parent, config, Faults())
    ids = () if any(_is_placed(row, path) for row in trial.passages) else _ids(path, config)
    return read_documents([path], _ListedRecordings(path, ids), path.parent, config, faults)


def _is_placed(row: Segment, table: Path) -> bool:
    """Return whether a row has times, or a recording other than the table's own."""
    return row.is_timed or row.audio not in (None, _recording(table.parent, stem_of(table.name)))


def _ids(path: Path, config: CorpusConfig) -> set[str]:
    """Return the cells of the column named ``id``, or else of the first, if they can be ids."""
    document = Document(path, config.encoding, suffix_of(path.name))
    with suppress(InputError):  # which the reader reports
        for table in (table for each in formats.TABLES for table in each.read(document)):
            rows = [row.cells for row in table.rows if any(row.cells)]
            names = [name.lower() for name in table.header or (rows[0] if rows else [])]
            index = names.index("id") if "id" in names else 0
            cells = {row[index] for row in rows if index < len(row)}
            if cells and all(_ID.fullmatch(cell) for cell in cells):
                return cells
    return set()


def _recording(folder: Path, name: str) -> Path:
    return folder / (name if is_audio(name) else f"{name}.wav")
