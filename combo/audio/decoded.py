"""Recordings that are decoded whole, because no span of them can be read exactly and quickly.

MP3, long Opus files, telephone codecs and the sound tracks of videos are of this kind. Their
segments are mostly read one after another, so a decoded recording is cached for a while. A short
one stays in memory. A long one goes into a nameless temporary file, so that memory does not grow
with its length, and nothing is left behind if the process is killed.
"""

import os
import shutil
import tempfile
import threading
import weakref
from bisect import bisect_right
from collections.abc import Callable, Hashable, Iterable

import numpy as np

from combo.common.files import AppendOnlyFile

_SHORT_SECONDS = 30  # A shorter recording stays in memory, and costs little to decode again.
_SHORT_RECORDINGS_CACHED = 8
_FILE_BYTES = 8 * 2**30  # The temporary file is replaced at this size, or a quarter of the room.
_LONGEST_HOURS = 48


class DecodedRecording:
    """All the samples of a recording. Several threads may read it at once.

    Args:
        rate: The sample rate, in hertz.
        channels: The number of channels.
        blocks: The samples in order, each as float32 ``(frames, channels)``.

    Attributes:
        frames: The number of samples in each channel.
        missing_seconds: How much shorter the audio is than its file states.
        oddities: What else a user should be warned of, though the audio can be used.
    """

    def __init__(self, rate: int, channels: int, blocks: Iterable[np.ndarray]) -> None:
        self.rate, self.channels, self.frames = rate, channels, 0
        self.missing_seconds = 0.0
        self.oddities: list[str] = []
        self._invalid_samples = 0
        self._file: AppendOnlyFile | None = None
        self._starts = [0]  # the first frame of each block, and the end of the last
        self._blocks: list[np.ndarray | int] = []  # the samples, or their offset in the file
        for block in blocks:
            self._append(block)

    @property
    def invalid_share(self) -> float:
        """Return the share of the samples that are NaN or infinite."""
        return self._invalid_samples / max(self.frames * self.channels, 1)

    @property
    def is_in_memory(self) -> bool:
        return self._file is None

    def read(self, start: int, count: int) -> np.ndarray:
        """Return at most ``count`` frames from ``start``, as float32 ``(frames, channels)``."""
        count = max(min(count, self.frames - start), 0)
        samples = np.empty((count, self.channels), np.float32)
        index, filled = bisect_right(self._starts, start) - 1, 0
        while filled < count:
            block = self._blocks[index]
            skipped = start + filled - self._starts[index]
            part = samples[filled : self._starts[index + 1] - start]
            if isinstance(block, np.ndarray):
                part[:] = block[skipped : skipped + len(part)]
            elif self._file is not None:
                self._file.read_into(block + skipped * samples.strides[0], part.data)
            index += 1
            filled += len(part)
        return samples

    def _append(self, block: np.ndarray) -> None:
        self._invalid_samples += block.size - int(np.count_nonzero(np.isfinite(block)))
        self.frames += len(block)
        if self.frames > _LONGEST_HOURS * 3600 * self.rate:
            raise ValueError(f"it is over the limit of {_LONGEST_HOURS} hours")
        if self._file is None and self.frames > _SHORT_SECONDS * self.rate:
            self._file = _cache.current_file()
            self._blocks = [self._file.append(np.asarray(held).tobytes()) for held in self._blocks]
        self._starts.append(self.frames)
        self._blocks.append(block if self._file is None else self._file.append(block.tobytes()))


def decoded_once(key: Hashable, decode: Callable[[], DecodedRecording]) -> DecodedRecording:
    """Return the recording that is cached under ``key``, or else ``decode`` and cache it.

    Threads that ask for one key at the same time wait for a single decoding, and share it.
    """
    return _cache.get(key, decode)


class _RecordingCache:
    """The last few short recordings, and the long ones that are in the current temporary file."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self._lock = threading.Lock()
        self._decoding_locks: weakref.WeakValueDictionary = weakref.WeakValueDictionary()
        self._short: dict[Hashable, DecodedRecording] = {}
        self._long: dict[Hashable, DecodedRecording] = {}
        self._file: AppendOnlyFile | None = None
        self._file_limit = 0  # in bytes

    def current_file(self) -> AppendOnlyFile:
        """Return the file for the next long recording. A full one is dropped for a new one."""
        with self._lock:
            if self._file is None or self._file.size > self._file_limit:
                self._file = AppendOnlyFile()
                free_bytes = shutil.disk_usage(tempfile.gettempdir()).free
                self._file_limit = min(_FILE_BYTES, free_bytes // 4)
                # The newest recording stays, since another thread may be in the middle of it.
                self._long = dict(list(self._long.items())[-1:])
            return self._file

    def get(self, key: Hashable, decode: Callable[[], DecodedRecording]) -> DecodedRecording:
        with self._lock:
            decoding_lock = self._decoding_locks.setdefault(key, threading.Lock())
        with decoding_lock:
            recording = self._long.get(key) or self._short.get(key)
            if recording is None:
                recording = decode()
                self._add(key, recording)
        return recording

    def _add(self, key: Hashable, recording: DecodedRecording) -> None:
        with self._lock:
            recordings = self._short if recording.is_in_memory else self._long
            recordings[key] = recording
            if len(self._short) > _SHORT_RECORDINGS_CACHED:
                oldest = next(iter(self._short))
                del self._short[oldest]


_cache = _RecordingCache()
if hasattr(os, "register_at_fork"):
    # A parent and its child would otherwise write over each other in the temporary file.
    os.register_at_fork(after_in_child=_cache.clear)
