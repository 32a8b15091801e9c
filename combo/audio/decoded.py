"""Decoded recordings."""

import errno
import os
import shutil
import tempfile
import threading
import weakref
from bisect import bisect_right
from collections.abc import Callable, Hashable, Iterable

import numpy as np

from combo.common.errors import ComboError

# --- Recordings in which one cannot seek exactly and quickly, decoded once and kept for a while.
#
# A long one goes into a nameless temporary file, so memory does not grow with its length, and
# nothing is left behind if the process is killed.

_SHORT_SECONDS = 30  # a shorter recording stays in memory, and costs little to decode again
_SHORT_KEPT = 8
_SPOOL_BYTES = 8 * 2**30  # or a quarter of the free space, if that is less
_LONGEST_HOURS = 48


class _Spool:
    """A temporary file of samples that only grows. It is deleted with this object."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._lock = threading.Lock()
        self._size = 0
        self._room = min(_SPOOL_BYTES, shutil.disk_usage(tempfile.gettempdir()).free // 4)

    @property
    def is_full(self) -> bool:
        return self._size > self._room

    def append(self, block: np.ndarray) -> int:
        """Write ``block``, and give its offset in bytes."""
        with self._lock:
            offset = self._file.seek(self._size)
            try:
                if self._file.write(block.tobytes()) < block.nbytes:
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            except OSError as error:
                raise ComboError(
                    f"Decoded audio cannot be written in {tempfile.gettempdir()} "
                    f"({error.strerror}). Set TMPDIR to a folder with more room."
                ) from None
            self._size += block.nbytes
        return offset

    def read(self, offset: int, samples: np.ndarray) -> None:
        """Fill ``samples`` from ``offset``."""
        with self._lock:
            self._file.seek(offset)
            self._file.readinto(samples.data)


class DecodedRecording:
    """All the samples of a recording. Safe to read from several threads."""

    def __init__(self, rate: int, channels: int, blocks: Iterable[np.ndarray]) -> None:
        self.rate, self.channels, self.frames = rate, channels, 0
        self.missing_seconds = 0.0  # of the length that the file states
        self._invalid = 0
        self.oddities: list[str] = []  # what else a user should hear of
        self.spool: _Spool | None = None
        self._starts = [0]
        self._blocks: list[np.ndarray | int] = []  # samples, or their offset in the spool
        for block in blocks:
            self._append(block)

    @property
    def invalid_share(self) -> float:
        """The share of the samples that are NaN or infinite."""
        return self._invalid / max(self.frames * self.channels, 1)

    def _append(self, block: np.ndarray) -> None:
        self._invalid += block.size - int(np.count_nonzero(np.isfinite(block)))
        self.frames += len(block)
        if self.frames > _LONGEST_HOURS * 3600 * self.rate:
            raise ValueError(f"it is over the limit of {_LONGEST_HOURS} hours")
        if self.spool is None and self.frames > _SHORT_SECONDS * self.rate:
            self.spool = _kept.spool()
            self._blocks = [self.spool.append(np.asarray(each)) for each in self._blocks]
        self._starts.append(self.frames)
        self._blocks.append(block if self.spool is None else self.spool.append(block))

    def read(self, start: int, count: int) -> np.ndarray:
        """At most ``count`` frames from ``start``, as float32 ``(frames, channels)``."""
        samples = np.empty((max(min(count, self.frames - start), 0), self.channels), np.float32)
        index, done = bisect_right(self._starts, start) - 1, 0
        while done < len(samples):
            skipped = start + done - self._starts[index]
            part, block = samples[done : self._starts[index + 1] - start], self._blocks[index]
            if isinstance(block, np.ndarray):
                part[:] = block[skipped : skipped + len(part)]
            elif self.spool is not None:
                self.spool.read(block + skipped * samples.strides[0], part)
            index, done = index + 1, done + len(part)
        return samples


class _Kept:
    """The last few short recordings, and the long ones of the current spool."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._lock = threading.Lock()
        self._decoding: weakref.WeakValueDictionary = weakref.WeakValueDictionary()  # locks
        self._short: dict[Hashable, DecodedRecording] = {}
        self._long: dict[Hashable, DecodedRecording] = {}
        self._spool: _Spool | None = None

    def spool(self) -> _Spool:
        with self._lock:
            if self._spool is None or self._spool.is_full:
                # The newest recording stays, since another thread may be in the middle of it.
                self._spool, self._long = _Spool(), dict(list(self._long.items())[-1:])
            return self._spool

    def get(self, key: Hashable, decode: Callable[[], DecodedRecording]) -> DecodedRecording:
        with self._lock:
            own_lock = self._decoding.setdefault(key, threading.Lock())
        with own_lock:
            if (found := self._long.get(key) or self._short.get(key)) is None:
                found = decode()
                with self._lock:
                    (self._short if found.spool is None else self._long)[key] = found
                    if len(self._short) > _SHORT_KEPT:
                        del self._short[next(iter(self._short))]
        return found


_kept = _Kept()
if hasattr(os, "register_at_fork"):  # or parent and child would write over each other
    os.register_at_fork(after_in_child=_kept.forget)


def decoded_once(key: Hashable, decode: Callable[[], DecodedRecording]) -> DecodedRecording:
    """What ``decode`` gives, or gave lately for ``key``. Other threads wait, and share it."""
    return _kept.get(key, decode)
