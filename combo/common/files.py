"""Temporary folders, and atomic writes: a reader sees the old content or the new, never a part."""

import errno
import glob
import hashlib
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

# --- Temporary folders, and atomic writes: a reader sees the old content or the new, never a part.

_LONGEST_STEM = 150  # bytes, which leaves room for a suffix and for a temporary name


def _sibling(path: Path, suffix: str) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.{suffix}")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name ``path`` in the error of a full disk, which names no file by itself."""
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
    temporary = _sibling(path, "partial")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """Yield an empty folder, which replaces ``path`` and all in it if the block succeeds."""
    temporary, old = _sibling(path, "partial"), _sibling(path, "old")
    with writing(path):
        temporary.mkdir(parents=True)
        try:
            yield temporary
            if path.exists():
                path.rename(old)
            temporary.rename(path)
            shutil.rmtree(old, ignore_errors=True)
        finally:
            shutil.rmtree(temporary, ignore_errors=True)


def remove_leftovers(folder: Path, name: str | None = None) -> None:
    """Delete what killed writers left of ``name``, or of any file. None may be writing now."""
    stem = "*" if name is None else glob.escape(name)
    for suffix in ("partial", "old"):
        for path in folder.glob(f".{stem}.{'[0-9a-f]' * 8}.{suffix}"):
            if path.is_dir():
                shutil.rmtree(path, ignore_errors=True)
            else:
                path.unlink(missing_ok=True)


def file_stems(names: Iterable[str]) -> list[str]:
    """Users' ids as file names that differ, are not hidden, and stay in their folder."""
    stems: list[str] = []
    taken = set()
    for name in names:
        plain = "".join(quote(c, safe=" ") if c.isascii() else c for c in name).lstrip(".")
        stem = plain.encode(errors="replace")[:_LONGEST_STEM].decode(errors="ignore") or "_"
        stem += f"+{len(stems)}" * (stem.casefold() in taken)  # some file systems ignore case
        taken.add(stem.casefold())
        stems.append(stem)
    return stems


class TemporaryFolder:
    """A folder that is deleted when this object is, or at exit."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="combo-"))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


def hash_file(path: Path) -> str:
    """Return the SHA-256 of a file's bytes."""
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(2**20):
            digest.update(block)
    return digest.hexdigest()


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_file(path) as temporary:
        temporary.write_bytes(text.encode())


# --- Bytes that may be too many for memory.

_BLOCK = 2**22  # fewer bytes than this stay in memory


class Blob:
    """Bytes in a file. A new one has no name, and goes when this does or the process is killed."""

    def __init__(self, folder: Path | None = None, file: IO[bytes] | None = None) -> None:
        self._folder = folder
        place = None if folder is None else str(folder)
        self._file = file or tempfile.SpooledTemporaryFile(_BLOCK, dir=place)  # noqa: SIM115
        self._hash, self._lock = hashlib.sha256(), threading.Lock()
        weakref.finalize(self, self._file.close)
        while block := self._file.read(_BLOCK):
            self._hash.update(block)
        self.size = self._file.tell()

    @staticmethod
    def open(path: Path) -> "Blob":
        """To be read only."""
        return Blob(file=path.open("rb"))

    @staticmethod
    def of(data: bytes) -> "Blob":
        (blob := Blob()).append(data)
        return blob

    @property
    def digest(self) -> str:
        return self._hash.hexdigest()[:16]

    def append(self, data: bytes) -> None:
        with self._lock, writing(self._folder or Path(tempfile.gettempdir())):
            self._file.seek(self.size)
            self.size += self._file.write(data)
            self._file.flush()
            self._hash.update(data)

    def read(self, first: int, end: int) -> bytes:
        with self._lock:
            self._file.seek(first)
            return self._file.read(end - first)

    def blocks(self) -> Iterator[bytes]:
        return (self.read(first, first + _BLOCK) for first in range(0, self.size, _BLOCK))

    def __reduce__(self) -> tuple[Any, ...]:
        """For another process."""
        return Blob.of, (self.read(0, self.size),)
