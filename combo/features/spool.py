"""A front end's output, kept on disk for the many passes of training that would repeat it."""

import logging
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Hashable
from pathlib import Path

import torch
from torch import Tensor

log = logging.getLogger(__name__)

_SPARE_BYTES = 2**31  # of the disk, which results need more


class Spool:
    """Each owner has a file with no name, which goes when it does, or when the process is killed.

    Values are kept only once they have been asked for twice. Their owner must not change.
    """

    def __init__(self, folder: Path) -> None:
        self.folder, self._lock = folder, threading.Lock()
        self._files: weakref.WeakKeyDictionary[object, _File] = weakref.WeakKeyDictionary()

    def get(self, owner: object, key: Hashable, compute: Callable[[], Tensor]) -> Tensor:
        """``compute`` gives float32 values on the CPU."""
        with self._lock:
            if owner not in self._files:
                self._files[owner] = _File(self.folder)
            file = self._files[owner]
        if key in file.places:
            return file.read(key)
        values = compute()
        if key in file.seen and shutil.disk_usage(self.folder).free > _SPARE_BYTES:
            file.write(key, values)
        file.seen.add(key)
        return values


class _File:
    def __init__(self, folder: Path) -> None:
        self.seen: set[Hashable] = set()
        self.places: dict[Hashable, tuple[int, torch.Size]] = {}
        self._file = tempfile.TemporaryFile(buffering=0, dir=folder)  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def write(self, key: Hashable, values: Tensor) -> None:
        array = values.contiguous().numpy()
        with self._lock:
            try:
                offset = self._file.seek(0, 2)
                if self._file.write(array.data) == array.nbytes:
                    self.places[key] = offset, values.shape
            except OSError as error:
                log.debug("Frames will be made again, as they cannot be kept: %s", error)

    def read(self, key: Hashable) -> Tensor:
        offset, shape = self.places[key]
        values = torch.empty(shape, dtype=torch.float32)
        with self._lock:
            self._file.seek(offset)
            self._file.readinto(values.numpy().data)
        return values
