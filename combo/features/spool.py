"""Arrays that are kept on disk for the many passes of training that would make them again.

They are a front end's output, and the graphs of the transcripts.
"""

import logging
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path

import numpy as np

log = logging.getLogger(__name__)

_SPARE_BYTES = 2**31  # of the disk, which results need more

Arrays = Sequence[np.ndarray]


class Spool:
    """Each owner has a file with no name, which goes when it does, or when the process is killed.

    An owner must not change.
    """

    def __init__(self, folder: Path) -> None:
        self.folder, self._lock = folder, threading.Lock()
        self._files: weakref.WeakKeyDictionary[object, _File] = weakref.WeakKeyDictionary()

    def get(
        self, owner: object, key: Hashable, compute: Callable[[], Arrays], at_once: bool = False
    ) -> Arrays:
        """Return what ``compute`` gives. It is kept ``at_once``, or else if asked for twice."""
        with self._lock:
            if owner not in self._files:
                self._files[owner] = _File(self.folder)
            file = self._files[owner]
        if key in file.places:
            return file.read(key)
        arrays = compute()
        if (at_once or key in file.seen) and shutil.disk_usage(self.folder).free > _SPARE_BYTES:
            file.write(key, arrays)
        file.seen.add(key)
        return arrays


class _File:
    def __init__(self, folder: Path) -> None:
        self.seen: set[Hashable] = set()
        self.places: dict[Hashable, tuple[int, list[tuple[tuple[int, ...], np.dtype]]]] = {}
        self._file = tempfile.TemporaryFile(buffering=0, dir=folder)  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def write(self, key: Hashable, arrays: Arrays) -> None:
        with self._lock:
            try:
                offset = self._file.seek(0, 2)
                written = sum(self._file.write(np.ascontiguousarray(each).data) for each in arrays)
                if written == sum(array.nbytes for array in arrays):
                    self.places[key] = offset, [(array.shape, array.dtype) for array in arrays]
            except OSError as error:
                log.debug("Arrays will be made again, as they cannot be kept: %s", error)

    def read(self, key: Hashable) -> Arrays:
        offset, forms = self.places[key]
        arrays = [np.empty(shape, dtype) for shape, dtype in forms]
        with self._lock:
            self._file.seek(offset)
            for array in arrays:
                self._file.readinto(array.data)
        return arrays
