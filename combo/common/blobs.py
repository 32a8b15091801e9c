"""Bytes that may be too many for memory."""

import hashlib
import tempfile
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from combo.common.files import writing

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
