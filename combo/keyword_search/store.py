"""The file of an index: an SQLite database, whose transactions make each change whole or nothing.

Format 1 has three tables.

- ``facts`` has JSON values by name: the ``checkpoint``'s hash, the ``channel``, the ``units``, the
  path of the ``archive`` from the index's folder, and a hash of its ``listing``.
- ``entries`` has the lattice of each audio file, by the hash of the file's bytes. So a recording
  that is renamed, or only touched, is not decoded again.
- ``files`` has the recordings that are searched: each one's path in the archive, its id, the hash
  of its bytes, and the stamp that it had when that was taken.
"""

import json
import os
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from combo.common.errors import ComboError, require
from combo.keyword_search.hits import LatticeBatch
from combo.keyword_search.matching import ARC, STATE, PosteriorLattice
from combo.keyword_search.terms import SearchVocabulary
from combo.language.spelling import Spelling

FORMAT_VERSION = 1

_APPLICATION_ID = int.from_bytes(b"cKWS", "big")  # It tells an index from any other database.
_WAIT_SECONDS = 3600.0  # for another process that is using the file
_BATCH_BYTES = 2**19  # Short recordings are searched together, until their arcs take so much.
_TABLES = (
    "CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE entries (digest TEXT PRIMARY KEY, seconds REAL NOT NULL, "
    "states BLOB NOT NULL, arcs BLOB NOT NULL)",
    "CREATE TABLE files (path BLOB PRIMARY KEY, id TEXT NOT NULL, digest TEXT NOT NULL, "
    "stamp TEXT NOT NULL)",
)


class IndexedRecording(NamedTuple):
    """A recording of an index.

    Attributes:
        id: The name by which hits refer to it.
        path: Its path in the archive, with forward slashes.
        digest: The hash of its bytes.
        stamp: Its size and times, which tell without reading it that it has not changed.
        seconds: Its duration.
    """

    id: str
    path: str
    digest: str
    stamp: str
    seconds: float = 0.0


class Store:
    """The file of an index, which need not exist yet. No connection stays open between calls."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def facts(self) -> dict[str, Any]:
        """Return the facts by name, or none if the index has not been made.

        Raises:
            ComboError: If the file is something else, or an index of a later format.
        """
        require(not self.path.is_dir(), f"{self.path} is a folder. An index is one file.")
        if not self.path.exists():
            return {}
        with self._transaction() as database:
            pages, kind, version = (
                database.execute(f"PRAGMA {name}").fetchone()[0]
                for name in ("page_count", "application_id", "user_version")
            )
            if not pages:  # The command that made it was killed before its first write.
                return {}
            require(kind == _APPLICATION_ID, self._not_an_index)
            require(
                version == FORMAT_VERSION,
                f"{self.path} is an index of format {version}, and this combo reads format "
                f"{FORMAT_VERSION}. Upgrade combo, or name another index.",
            )
            rows = database.execute("SELECT name, value FROM facts")
            return {name: json.loads(value) for name, value in rows}

    def create(self, units: SearchVocabulary, **facts: object) -> None:
        """Make an index of no recordings."""
        with self._transaction("IMMEDIATE") as database:
            database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            for statement in _TABLES:
                database.execute(statement)
            _set_facts(database, {"units": asdict(units), **facts})

    def set_facts(self, **facts: object) -> None:
        """Add facts, or change them."""
        with self._transaction("IMMEDIATE") as database:
            _set_facts(database, facts)

    def units(self) -> SearchVocabulary:
        """Return the units of the checkpoint that made the index."""
        stored = self.facts()["units"]
        return SearchVocabulary(stored["names"], Spelling(**stored["spelling"]), stored["unspaced"])

    def recordings(self) -> list[IndexedRecording]:
        """Return the recordings, in the order of their ids."""
        with self._transaction() as database:
            rows = database.execute(
                "SELECT id, path, digest, stamp, seconds FROM files JOIN entries USING (digest) "
                "ORDER BY id"
            )
            return [IndexedRecording(name, os.fsdecode(path), *rest) for name, path, *rest in rows]

    def has_entry(self, digest: str) -> bool:
        """Return whether there is a lattice of the audio with this hash."""
        with self._transaction() as database:
            rows = database.execute("SELECT 1 FROM entries WHERE digest = ?", [digest])
            return bool(rows.fetchall())

    def add(self, recording: IndexedRecording, lattice: PosteriorLattice | None) -> None:
        """Add a recording with its lattice, or with None if there is one of the same audio."""
        with self._transaction("IMMEDIATE") as database:
            if lattice is not None:
                entry = (recording.digest, recording.seconds, *(part.tobytes() for part in lattice))
                database.execute("INSERT INTO entries VALUES (?, ?, ?, ?)", entry)
            _insert_files(database, [recording])

    def keep_only(self, recordings: Iterable[IndexedRecording], **facts: object) -> None:
        """Make these the only recordings, and set some facts. The lattices of all others stay."""
        with self._transaction("IMMEDIATE") as database:
            database.execute("DELETE FROM files")
            _insert_files(database, recordings)
            _set_facts(database, facts)

    def erase_unused(self, **facts: object) -> None:
        """Erase the lattices that belong to no recording, and set some facts."""
        with self._transaction("IMMEDIATE") as database:
            database.execute("PRAGMA secure_delete = ON")
            database.execute("DELETE FROM entries WHERE digest NOT IN (SELECT digest FROM files)")
            _set_facts(database, facts)

    def batches(self, recordings: Sequence[IndexedRecording]) -> Iterator[LatticeBatch]:
        """Yield the lattices of ``recordings``, numbered by their places in that list."""
        waiting: list[tuple[int, bytes, bytes]] = []
        size = 0
        with self._transaction() as database:
            for number, recording in enumerate(recordings):
                query = "SELECT states, arcs FROM entries WHERE digest = ?"
                # There is no row if another process has just removed the recording.
                for states, arcs in database.execute(query, [recording.digest]):
                    waiting.append((number, states, arcs))
                    size += len(arcs)
                if waiting and (size >= _BATCH_BYTES or number == len(recordings) - 1):
                    yield _batch(waiting)
                    waiting, size = [], 0

    def damaged(self, error: Exception) -> ComboError:
        """Return the error for a file that cannot be what combo wrote."""
        return ComboError(f"{self.path} is damaged ({error}). Delete it to index again.")

    @property
    def _not_an_index(self) -> str:
        return f"{self.path} is no index of combo search. Name another file for the index."

    @contextmanager
    def _transaction(self, kind: str = "DEFERRED") -> Iterator[sqlite3.Connection]:
        """Yield a connection whose changes are kept if the block succeeds, and else undone."""
        try:
            database = sqlite3.connect(self.path, _WAIT_SECONDS, isolation_level=None)
            with closing(database), database:
                database.execute(f"BEGIN {kind}")
                yield database
        except sqlite3.OperationalError as error:
            raise ComboError(f"The index {self.path} cannot be used: {error}.") from error
        except sqlite3.DatabaseError as error:
            require("not a database" not in str(error), self._not_an_index)
            raise self.damaged(error) from error


def _batch(rows: Sequence[tuple[int, bytes, bytes]]) -> LatticeBatch:
    numbers, states, arcs = zip(*rows, strict=True)
    lattice = PosteriorLattice(
        np.frombuffer(b"".join(states), STATE), np.frombuffer(b"".join(arcs), ARC)
    )
    return LatticeBatch(lattice, numbers, [len(part) // STATE.itemsize for part in states])


def _insert_files(database: sqlite3.Connection, recordings: Iterable[IndexedRecording]) -> None:
    rows = ((os.fsencode(file.path), file.id, file.digest, file.stamp) for file in recordings)
    database.executemany("INSERT INTO files VALUES (?, ?, ?, ?)", rows)


def _set_facts(database: sqlite3.Connection, facts: Mapping[str, object]) -> None:
    rows = ((name, json.dumps(value)) for name, value in facts.items())
    database.executemany("INSERT OR REPLACE INTO facts VALUES (?, ?)", rows)
