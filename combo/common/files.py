"""Files that are safe against a kill, a full disk and other threads.

:func:`atomic_file` and :func:`atomic_folder` write under a temporary name and then rename, so that
a reader sees the old content or the new, and never a part. :class:`AppendOnlyFile` holds data that
is too large for memory, and leaves nothing behind. Both go through :func:`explaining_full_disk`,
which turns a full disk into an error that says where to make room.
"""

import errno
import glob
import hashlib
import os
import shutil
import tempfile
import threading
import uuid
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any
from urllib.parse import quote

from combo.common.errors import ComboError

_LONGEST_STEM = 150  # in bytes, which leaves room for a suffix and for a temporary name
_BLOB_BLOCK_BYTES = 2**22  # A blob is read in blocks of this size, and a smaller one is in memory.


@contextmanager
def explaining_full_disk(path: Path) -> Iterator[None]:
    """Raise an error that names ``path`` if the block fills the disk, as the OS names none."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        is_temporary = path.is_relative_to(tempfile.gettempdir())
        advice = " Make room there, or set TMPDIR to another folder." if is_temporary else ""
        raise ComboError(f"{path} cannot be written: {error.strerror}.{advice}") from error


@contextmanager
def atomic_file(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which replaces ``path`` if the block succeeds."""
    temporary = _temporary_sibling(path, "partial")
    with explaining_full_disk(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """Yield an empty folder, which replaces ``path`` and all in it if the block succeeds."""
    temporary, old = _temporary_sibling(path, "partial"), _temporary_sibling(path, "old")
    with explaining_full_disk(path):
        temporary.mkdir(parents=True)
        try:
            yield temporary
            if path.exists():
                path.rename(old)
            temporary.rename(path)
            shutil.rmtree(old, ignore_errors=True)
        finally:
            shutil.rmtree(temporary, ignore_errors=True)


def user_cache_folder() -> Path:
    """Return the folder in which combo keeps a user's downloads and search indexes."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "combo"


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_file(path) as temporary:
        temporary.write_bytes(text.encode())


def remove_leftovers(folder: Path, name: str | None = None) -> None:
    """Delete what killed writers left in ``folder`` of the file ``name``, or of any file.

    The caller must make sure that no other process is writing those files.
    """
    stem = "*" if name is None else glob.escape(name)
    for suffix in ("partial", "old"):
        for path in folder.glob(f".{stem}.{'[0-9a-f]' * 8}.{suffix}"):
            if path.is_dir():
                shutil.rmtree(path, ignore_errors=True)
            else:
                path.unlink(missing_ok=True)


def _temporary_sibling(path: Path, suffix: str) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.{suffix}")


def file_stems(names: Iterable[str]) -> list[str]:
    """Turn users' ids into file names that differ, are not hidden, and stay in their folder.

    >>> file_stems(["../a", "take", "Take"])
    ['%2Fa', 'take', 'Take+2']
    """
    stems: list[str] = []
    taken = set()
    for name in names:
        escaped = "".join(quote(char, safe=" ") if char.isascii() else char for char in name)
        encoded = escaped.lstrip(".").encode(errors="replace")
        stem = encoded[:_LONGEST_STEM].decode(errors="ignore") or "_"
        if stem.casefold() in taken:  # Some file systems ignore case.
            stem += f"+{len(stems)}"
        taken.add(stem.casefold())
        stems.append(stem)
    return stems


def hash_file(path: Path) -> str:
    """Return the SHA-256 of a file's bytes."""
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(2**20):
            digest.update(block)
    return digest.hexdigest()


class TemporaryFolder:
    """A folder that is deleted when this object is, or at exit."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="combo-"))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


class AppendOnlyFile:
    """A temporary file that only grows, and that several threads may append to and read.

    The file has no name, so it goes when this object does, or when the process is killed.

    Args:
        folder: Where the file takes its room. The default is the system's temporary folder.
        file: An open file to use in place of a new one. It is closed with this object.
    """

    def __init__(self, folder: Path | None = None, file: IO[bytes] | None = None) -> None:
        self._folder = folder
        # With a buffer, the bytes of a failed write would be tried again at each later read.
        self._file: Any = file or tempfile.TemporaryFile(buffering=0, dir=folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._lock = threading.Lock()
        self.size: int = self._file.seek(0, os.SEEK_END)

    def append(self, *buffers: bytes | memoryview) -> int:
        """Write contiguous buffers end to end, and return the offset of the first in bytes.

        Raises:
            ComboError: If the disk is full. What was appended before can still be read.
        """
        with self._lock, explaining_full_disk(self._folder or Path(tempfile.gettempdir())):
            offset = self._file.seek(self.size)
            for buffer in buffers:
                view = memoryview(buffer)
                written = self._file.write(view)
                while written < view.nbytes:  # A short write gives no reason. The next one does.
                    written += self._file.write(view.cast("B")[written:])
            self._file.flush()
            self.size = self._file.tell()
        return offset

    def read(self, first: int, end: int) -> bytes:
        """Return the bytes from offset ``first`` up to ``end``."""
        with self._lock:
            self._file.seek(first)
            return self._file.read(end - first)

    def read_into(self, offset: int, *buffers: memoryview) -> None:
        """Fill the buffers, one after another, with the bytes from ``offset`` on."""
        with self._lock:
            self._file.seek(offset)
            for buffer in buffers:
                self._file.readinto(buffer)


class Blob:
    """Bytes that may be too many for memory, with a checksum by which they can be stored.

    A new blob stays in memory while it is small, and then moves to a nameless file in ``folder``.
    """

    def __init__(self, folder: Path | None = None, file: IO[bytes] | None = None) -> None:
        if file is None:
            directory = None if folder is None else str(folder)
            file = tempfile.SpooledTemporaryFile(_BLOB_BLOCK_BYTES, dir=directory)  # noqa: SIM115
        self._file = AppendOnlyFile(folder, file)
        self._hash = hashlib.sha256()
        self._lock = threading.Lock()  # so that the hash sees the bytes in the file's order
        for block in self.blocks():
            self._hash.update(block)

    @staticmethod
    def open(path: Path) -> "Blob":
        """Return a read-only blob of a file's bytes."""
        return Blob(file=path.open("rb"))

    @staticmethod
    def of(data: bytes) -> "Blob":
        """Return a new blob that holds ``data``."""
        blob = Blob()
        blob.append(data)
        return blob

    @property
    def size(self) -> int:
        return self._file.size

    @property
    def digest(self) -> str:
        """Return the first 16 hexadecimal digits of the SHA-256 of the bytes."""
        return self._hash.hexdigest()[:16]

    def append(self, data: bytes) -> None:
        """Add ``data`` at the end."""
        with self._lock:
            self._file.append(data)
            self._hash.update(data)

    def read(self, first: int, end: int) -> bytes:
        """Return the bytes from offset ``first`` up to ``end``."""
        return self._file.read(first, end)

    def blocks(self) -> Iterator[bytes]:
        """Yield all the bytes, a few megabytes at a time."""
        for first in range(0, self.size, _BLOB_BLOCK_BYTES):
            yield self.read(first, first + _BLOB_BLOCK_BYTES)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the bytes themselves, since another process cannot open a nameless file."""
        return Blob.of, (self.read(0, self.size),)
