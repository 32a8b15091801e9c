"""The files that libsndfile reads: WAV, FLAC, Ogg, AIFF, SPHERE and their like.

:class:`Seekable` reads any span of an open :class:`SoundFile` exactly. The rest of the module
finds what the decoders do not tell: that a file is truncated, that it holds more than its header
states, or that its floats are on the scale of integers. A frame here is libsndfile's, which is one
sample of every channel.
"""

import io
import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import soundfile

UNKNOWN_LENGTH = 2**63 - 1  # the frames that libsndfile reports if it cannot tell

_SHORT_SECONDS = 30  # A file of this length costs little to decode from its start.
_BLOCK_FRAMES = 2**16
_LONGEST_VORBIS_PAGE_FRAMES = 2**18  # A page has up to 255 packets.
_VORBIS_NEAR_SECONDS = 3  # Within this distance ahead, decoding takes the place of a seek.
LOUD_SAMPLE, LOUD_SHARE = 8.0, 0.01  # A recorder's floats pass 1, but not so far and so often.

# libsndfile shortens a WAV, AIFF or Ogg file that ends early, and says so only in its log.
_SHORT_OGG_SIGNS = ("lacks an end-of-stream bit", "Junk after the last page")
_SHORT_DATA = re.compile(r"^(?:data| SSND) : (\d+) \(should be (\d+)\)", re.MULTILINE)

# Most programs that write a WAV file to a pipe state this size or more. The others state a size
# within the margin of a multiple of a round one.
_STREAMED_BYTES = 0x7FFF0000
_ROUND_SIZES, _ROUND_MARGIN = (10**8, 2**28), 4096

# A WAV file's samples may be followed by another chunk, by a tag, or by some bytes of padding.
_CHUNK_NAME = re.compile(rb"[A-Za-z_][ -~]{3}")
_TAGS = (b"ID3", b"TAG", b"APETAGEX")
_STRAY_BYTES = 4096

_OGG_PAGE = b"OggS\0"
_LONGEST_OGG_PAGE_BYTES = 2**16
_SPHERE_FRAMES = re.compile(rb"^sample_count -i (\d+)", re.MULTILINE)
# This is a Xing header whose flags are odd, which means that a count of packets follows.
_MP3_PACKETS = re.compile(rb"(?:Xing|Info)\0\0\0[\1\3\5\7\11\13\15\17](.{4})", re.DOTALL)


class SoundFile(soundfile.SoundFile):
    """A ``soundfile.SoundFile`` that seeks only when it is told to."""

    def seekable(self) -> bool:
        """Return False, or soundfile would seek after each read, and fail in a damaged file."""
        return False

    @property
    def seeks_exactly(self) -> bool:
        """Return whether a seek changes no sample. Opus needs the state of earlier frames."""
        return self.subtype != "OPUS"

    @property
    def seeks_well(self) -> bool:
        """Return whether any span is read exactly and quickly. Telephone codecs cannot seek."""
        is_short = self.frames <= _SHORT_SECONDS * self.samplerate
        return super().seekable() and (self.seeks_exactly or is_short)

    def blocks_to_end(self, frames: int = _BLOCK_FRAMES) -> Iterator[np.ndarray]:
        """Yield the rest of the file, in float32 blocks of ``(frames, channels)``."""
        while len(block := self.read(frames, dtype="float32", always_2d=True)):
            yield block


class FloatScan(NamedTuple):
    """What only a scan shows of a file of floats. The defaults hold for a file of integers."""

    scale: float = 1.0  # the full scale, which is one or that of 16, 24 or 32-bit integers
    invalid_share: float = 0.0  # the share of the samples that are NaN or infinite


class Seekable:
    """The samples of an open file, of which any span can be read, at a full scale of one."""

    def __init__(self, file: SoundFile, scan: FloatScan) -> None:
        self.file, self.scale, self.invalid_share = file, scan.scale, scan.invalid_share
        self.rate, self.channels, self.frames = file.samplerate, file.channels, file.frames
        self._position = 0

    def read(self, start: int, count: int) -> np.ndarray:
        """Return at most ``count`` frames from ``start``, as float32 ``(frames, channels)``."""
        count = max(min(count, self.frames - start), 0)
        if count and start != self._position:
            self._seek(start)
        samples = self.file.read(count, dtype="float32", always_2d=True)
        if count:
            self._position = start + len(samples)
        return samples if self.scale == 1 else samples / np.float32(self.scale)

    def _seek(self, start: int) -> None:
        """Seek to a frame at which that is exact, and decode from there up to ``start``."""
        safe_frame = start if self.file.seeks_exactly else 0
        near_frames = 0
        if self.file.subtype == "VORBIS":
            # libsndfile lands some hundred samples off in the last page, or a little way ahead.
            safe_frame = min(start, max(self.frames - _LONGEST_VORBIS_PAGE_FRAMES, 0))
            near_frames = _VORBIS_NEAR_SECONDS * self.rate
        if not safe_frame - near_frames <= self._position <= start:
            self._position = self.file.seek(safe_frame)
        self.file.read(start - self._position, dtype="float32")


def scan_floats(file: SoundFile) -> FloatScan:
    """Find the scale of a newly opened file of floats by reading it all, and rewind it."""
    peak, loud, nonzero, invalid = 0.0, 0, 0, 0
    for block in file.blocks_to_end():
        magnitudes = np.abs(block[np.isfinite(block)])
        invalid += block.size - magnitudes.size
        peak = max(peak, float(magnitudes.max(initial=0.0)))
        loud += int(np.count_nonzero(magnitudes > LOUD_SAMPLE))
        nonzero += int(np.count_nonzero(magnitudes))
    file.seek(0)
    scale = 1.0
    if loud > LOUD_SHARE * nonzero:
        scale = next((2.0**bits for bits in (15, 23, 31) if peak <= 2.0 ** (bits + 1)), 1.0)
    return FloatScan(scale, invalid / max(file.frames * file.channels, 1))


def measure_length(file: SoundFile) -> tuple[int, float]:
    """Return how many frames can be read, and how many seconds of the stated length are missing.

    The seconds are infinite if the file breaks off at an unknown distance from its end.
    """
    frames, rate = file.frames, file.samplerate
    if sizes := _SHORT_DATA.search(file.extra_info):
        stated, present = int(sizes[1]), int(sizes[2])
        if stated <= present + 1 or _is_placeholder_size(stated):
            return frames, 0.0
        if not frames:
            return frames, math.inf
        return frames, (stated / present - 1) * frames / rate
    if all(sign in file.extra_info for sign in _SHORT_OGG_SIGNS):
        return frames, math.inf
    if file.format == "NIST":
        return frames, max(_sphere_frames(file) - frames, 0) / rate
    if not frames or not _is_truncated_flac(file):
        return frames, 0.0
    readable = _readable_frames(file)
    return readable, (frames - readable) / rate


def _is_placeholder_size(size: int) -> bool:
    """Return whether a stated size is one that a program writes before it knows the true one."""
    is_round = any((size + _ROUND_MARGIN) % unit <= 2 * _ROUND_MARGIN for unit in _ROUND_SIZES)
    return size >= _STREAMED_BYTES or (is_round and size > _ROUND_MARGIN)


def _is_truncated_flac(file: SoundFile) -> bool:
    if file.format != "FLAC":
        return False
    try:
        file.seek(file.frames - 1)
        return not len(file.read(1))
    except soundfile.SoundFileError:
        return True


def _readable_frames(broken: SoundFile) -> int:
    """Count the frames by opening the file again, as a decoder never recovers from a bad seek."""
    if not isinstance(broken.name, str):
        broken.name.seek(0)
    readable = 0
    with suppress(soundfile.SoundFileError), SoundFile(broken.name) as file:
        for block in file.blocks_to_end(1024):
            readable += len(block)
    return readable


def _sphere_frames(file: SoundFile) -> int:
    """Return the length that a SPHERE header states, which libsndfile silently overrules."""
    if not isinstance(file.name, str):
        return 0
    with Path(file.name).open("rb") as raw:
        match = _SPHERE_FRAMES.search(raw.read(1024))
    return int(match[1]) if match else 0


def stale_wav_size(file: BinaryIO) -> int | None:
    """Return the offset of a WAV file's data size if more samples follow it, or else None.

    A recorder that is stopped without warning leaves zero there, or the size that it last saved.
    """
    length = file.seek(0, os.SEEK_END)
    offset = file.seek(12)  # The first chunk follows "RIFF", a size and "WAVE".
    while len(chunk := file.read(8)) == 8:
        size = int.from_bytes(chunk[4:], "little")
        end = offset + 8 + size
        if chunk.startswith(b"data"):
            if length - end <= (_STRAY_BYTES if size else 0):
                return None
            # Not every program pads a chunk of an odd size.
            has_metadata = any(_is_metadata(file, start, length) for start in {end, end + size % 2})
            return None if has_metadata else offset + 4
        offset = file.seek(end + size % 2)
    return None


def _is_metadata(file: BinaryIO, offset: int, length: int) -> bool:
    file.seek(offset)
    head = file.read(8)
    fits = offset + int.from_bytes(head[4:], "little") <= length
    return head.startswith(_TAGS) or (fits and bool(_CHUNK_NAME.match(head)))


class OpenEndedWav(io.RawIOBase):
    """A view of a WAV file whose data size, at ``offset``, means "up to the end of the file"."""

    def __init__(self, file: BinaryIO, offset: int) -> None:
        self._file, self._offset = file, offset

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        start = self._file.tell()
        data = bytearray(self._file.read(len(buffer)))
        for index in range(self._offset - start, self._offset - start + 4):
            if 0 <= index < len(data):
                data[index] = 0xFF
        buffer[: len(data)] = data
        return len(data)

    def close(self) -> None:
        self._file.close()
        super().close()


def is_chained_ogg(file: BinaryIO) -> bool:
    """Return whether an Ogg file ends in another stream than its first, as joined files do."""
    file.seek(14)  # Bytes 14 to 18 of a page hold the serial number of its stream.
    first_serial = file.read(4)
    length = file.seek(0, os.SEEK_END)
    file.seek(max(length - _LONGEST_OGG_PAGE_BYTES, 0))
    tail = file.read()
    page = tail.rfind(_OGG_PAGE, 0, -18)
    return page >= 0 and tail[page + 14 : page + 18] != first_serial


def stated_mp3_packets(file: BinaryIO) -> int:
    """Return the number of packets that an MP3 file's Xing header states, or 0 without one."""
    file.seek(0)
    head, start = file.read(10), 0
    if head.startswith(b"ID3"):  # A tag comes first. Its size has seven bits in each byte.
        digits = reversed(head[6:10])
        start = 10 + sum(digit << (7 * power) for power, digit in enumerate(digits))
    file.seek(start)
    stated = _MP3_PACKETS.search(file.read(80))
    return int.from_bytes(stated[1], "big") if stated else 0
