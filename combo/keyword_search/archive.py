"""Bringing an index up to date with its archive, which is a folder of recordings or one file.

Whether anything has changed is told from the files' names, sizes and times alone. The readers of
audio and the model are imported only if something has, since they take seconds to load.
"""

import hashlib
import json
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from combo.common.errors import Faults, input_error
from combo.common.files import hash_file
from combo.common.progress import track
from combo.corpus.file_names import is_audio, walk
from combo.keyword_search.store import IndexedRecording, Store
from combo.language.spelling import compose

if TYPE_CHECKING:
    from combo.system.recogniser import Recogniser

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class AudioArchive:
    """The audio files of an archive, as they were at one moment.

    Attributes:
        path: The folder, or the one file.
        stamps: The size and times of each file, by its path from :attr:`folder`.
    """

    path: Path
    stamps: Mapping[str, str]

    @staticmethod
    def read(path: Path) -> "AudioArchive":
        """List an archive.

        Raises:
            InputError: If it does not exist, or a folder in it cannot be listed.
        """
        if not path.exists():
            raise input_error(path, "there is no such file or folder")
        if not path.is_dir():
            return AudioArchive(path, {path.name: _stamp(path)})
        files = (file for file in walk(path) if is_audio(file.name))
        return AudioArchive(
            path, {file.relative_to(path).as_posix(): _stamp(file) for file in files}
        )

    @property
    def folder(self) -> Path:
        """Return the folder that the recordings' paths start from."""
        return self.path if self.path.is_dir() else self.path.parent

    @property
    def listing(self) -> str:
        """Return a hash that changes if any file is added, changed or removed."""
        return hashlib.sha256(json.dumps(self.stamps, sort_keys=True).encode()).hexdigest()

    def ids(self, faults: Faults) -> dict[str, str]:
        """Return the id of each recording by its path. Those that can have none go to ``faults``.

        Raises:
            InputError: If the folder holds no audio.
        """
        from combo.corpus.audio_folder import find_audio

        found = {self.path: compose(self.path.stem)}
        if self.path.is_dir():
            found = {Path(file.place): file.id for file in find_audio(self.path, faults)}
        ids = {}
        for file, name in found.items():
            path = file.relative_to(self.folder).as_posix()
            if path.encode(errors="replace").decode() != path:
                faults.add(file, "has a name that is not in UTF-8. Rename it")
            elif path in self.stamps:  # It may have come since the archive was listed.
                ids[path] = name
        return ids


def index_recordings(
    store: Store,
    archive: AudioArchive,
    ids: Mapping[str, str],
    channel: int | None,
    recogniser: Callable[[], "Recogniser"],
    faults: Faults,
) -> None:
    """Make the recordings of ``ids`` those of the index, and decode any that it lacks.

    Removed and changed ones go first. Each of the others is then saved as soon as it is decoded, so
    that an update which is cut short gives no stale hits, and loses one recording's work at most.

    Args:
        ids: The id of each recording, by its path in the archive.
        recogniser: Loads the model. It is called only if there is something to decode.
        faults: This gets each file that cannot be read, which is left out.
    """
    unchanged = {
        file.path: file._replace(id=ids[file.path])
        for file in store.recordings()
        if file.path in ids and archive.stamps[file.path] == file.stamp
    }
    store.keep_only(unchanged.values(), listing=None)
    waiting = [path for path in ids if path not in unchanged]
    if waiting:
        log.info("Indexing %d of %d recordings in %s.", len(waiting), len(ids), store.path)
    for path in track(waiting, "Indexing", len(waiting)):
        with faults.collecting():
            file = archive.folder / path
            recording = IndexedRecording(ids[path], path, _digest(file), archive.stamps[path])
            if store.has_entry(recording.digest):
                store.add(recording, None)
            else:
                _add_decoded(store, recording, file, channel, recogniser)
    # Without a listing, the next update tries the files that failed again.
    store.erase_unused(listing=None if faults.found else archive.listing)


def _add_decoded(
    store: Store,
    recording: IndexedRecording,
    file: Path,
    channel: int | None,
    recogniser: Callable[[], "Recogniser"],
) -> None:
    from combo.corpus.bare_audio import read_bare_audio
    from combo.keyword_search.decoding import decode_recording

    with Faults() as faults:
        files = read_bare_audio(file, channel, faults)
    (audio,) = files
    lattice = decode_recording(recogniser(), audio)
    store.add(recording._replace(seconds=audio.recording.duration), lattice)


def _stamp(file: Path) -> str:
    try:
        status = file.stat()
    except OSError:  # Reading it will tell why.
        return ""
    return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


def _digest(file: Path) -> str:
    if not file.is_file():  # A pipe would never end.
        raise input_error(file, "is no plain file, or is a link that leads nowhere")
    try:
        return hash_file(file)
    except OSError as error:
        raise input_error(file, f"cannot be read ({error.strerror})") from error
