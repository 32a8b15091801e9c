"""The files that libsndfile reads: WAV, FLAC, Ogg, AIFF, SPHERE and their like."""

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

# --- What the headers of WAV, Ogg and MP3 files state, where their decoders do not tell.

_STREAMED_BYTES = 0x7FFF0000  # most programs that write to a pipe declare this size or more
_ROUND_SIZES, _ROUND_MARGIN = (10**8, 2**28), 4096  # and the others a multiple of one of these
_CHUNK_NAME = re.compile(rb"[A-Za-z_][ -~]{3}")
_TAGS = (b"ID3", b"TAG", b"APETAGEX")
_STRAY_BYTES = 4096  # which may follow a WAV file's samples as padding
_LONGEST_OGG_PAGE = 2**16
_OGG_PAGE = b"OggS\0"
_MP3_PACKETS = re.compile(rb"(?:Xing|Info)\0\0\0[\1\3\5\7\11\13\15\17](.{4})", re.DOTALL)


def is_placeholder(size: int) -> bool:
    """Return whether a stated size is one that a program writes before it knows the true one."""
    is_round = any((size + _ROUND_MARGIN) % unit <= 2 * _ROUND_MARGIN for unit in _ROUND_SIZES)
    return size >= _STREAMED_BYTES or (is_round and size > _ROUND_MARGIN)


def stale_wav_size(file: BinaryIO) -> int | None:
    """Return the offset of a WAV file's data size, if more samples follow than it states.

    A recorder that is stopped without warning leaves zero there, or the size that it last saved.
    """
    length, offset = file.seek(0, os.SEEK_END), file.seek(12)
    while len(chunk := file.read(8)) == 8:
        size = int.from_bytes(chunk[4:], "little")
        end = offset + 8 + size
        if chunk.startswith(b"data"):
            if length - end <= (_STRAY_BYTES if size else 0):
                return None
            # Not every program pads a chunk of an odd size.
            has_metadata = any(_is_metadata(file, at, length) for at in {end, end + size % 2})
            return None if has_metadata else offset + 4
        offset = file.seek(end + size % 2)
    return None


def _is_metadata(file: BinaryIO, offset: int, length: int) -> bool:
    file.seek(offset)
    head = file.read(8)
    fits = offset + int.from_bytes(head[4:], "little") <= length
    return head.startswith(_TAGS) or (fits and bool(_CHUNK_NAME.match(head)))


class OpenEndedWav(io.RawIOBase):
    """A WAV file whose data size, at ``offset``, reads as "up to the end of the file"."""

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
    file.seek(14)
    first_serial = file.read(4)
    file.seek(max(file.seek(0, os.SEEK_END) - _LONGEST_OGG_PAGE, 0))
    tail = file.read()
    page = tail.rfind(_OGG_PAGE, 0, -18)
    return page >= 0 and tail[page + 14 : page + 18] != first_serial


def stated_mp3_packets(file: BinaryIO) -> int:
    """Return the number of packets that an MP3 file's Xing header states, or 0 without one."""
    file.seek(0)
    head, start = file.read(10), 0
    if head.startswith(b"ID3"):  # a tag, whose size has seven bits in a byte
        start = 10 + sum(byte << 7 * place for place, byte in enumerate(head[:5:-1]))
    file.seek(start)
    stated = _MP3_PACKETS.search(file.read(80))
    return int.from_bytes(stated[1], "big") if stated else 0


# --- The files that libsndfile reads: WAV, FLAC, Ogg, AIFF, SPHERE and their like.

UNKNOWN_LENGTH = 2**63 - 1

# libsndfile shortens a WAV, AIFF or Ogg file that ends early, and says so only in its log.
_SHORT_OGG = ("lacks an end-of-stream bit", "Junk after the last page")
_SHORT_DATA = re.compile(r"^(?:data| SSND) : (\d+) \(should be (\d+)\)", re.MULTILINE)
_SPHERE_FRAMES = re.compile(rb"^sample_count -i (\d+)", re.MULTILINE)
_SHORT_SECONDS = 30  # which cost little to decode from their start
_BLOCK_FRAMES = 2**16
_LONGEST_PAGE, _NEAR_SECONDS = 2**18, 3  # of Ogg Vorbis, whose page has up to 255 packets
_LOUD, _LOUD_SHARE = 8.0, 0.01  # a recorder's floats go above 1, but not so far and so often


class SoundFile(soundfile.SoundFile):
    """One that seeks only when it is told to."""

    def seekable(self) -> bool:
        """Or soundfile seeks after each read, which fails at the end of a damaged file."""
        return False

    @property
    def seeks_exactly(self) -> bool:
        """After a seek, Opus lacks the state that earlier frames leave in the decoder."""
        return self.subtype != "OPUS"

    @property
    def seeks_well(self) -> bool:
        """Whether any span is had exactly and quickly. Telephone codecs cannot seek at all."""
        is_short = self.frames <= _SHORT_SECONDS * self.samplerate
        return super().seekable() and (self.seeks_exactly or is_short)

    def blocks_to_end(self, frames: int = _BLOCK_FRAMES) -> Iterator[np.ndarray]:
        while len(block := self.read(frames, dtype="float32", always_2d=True)):
            yield block


class Floats(NamedTuple):
    """What only a scan shows of a file of floats. The defaults hold for a file of integers."""

    scale: float = 1.0  # or that of 16, 24 or 32-bit integers
    invalid_share: float = 0.0  # of the samples, which are NaN or infinite


class Seekable:
    """The samples of an open file, divided by the scale of its floats."""

    def __init__(self, file: SoundFile, floats: Floats) -> None:
        self.file, self.scale, self.invalid_share = file, floats.scale, floats.invalid_share
        self.rate, self.channels, self.frames = file.samplerate, file.channels, file.frames
        self._position = 0

    def read(self, start: int, count: int) -> np.ndarray:
        """At most ``count`` frames from ``start``, as float32 ``(frames, channels)``."""
        count = max(min(count, self.frames - start), 0)
        if count and start != self._position:
            self._seek(start)
        samples = self.file.read(count, dtype="float32", always_2d=True)
        self._position = start + len(samples) if count else self._position
        return samples if self.scale == 1 else samples / np.float32(self.scale)

    def _seek(self, start: int) -> None:
        """Seek to a place that is safe, and decode from there."""
        safe, near = start if self.file.seeks_exactly else 0, 0
        if self.file.subtype == "VORBIS":
            # libsndfile lands some hundred samples off in the last page, or a little way ahead.
            safe, near = min(start, max(self.frames - _LONGEST_PAGE, 0)), _NEAR_SECONDS * self.rate
        if not safe - near <= self._position <= start:
            self._position = self.file.seek(safe)
        self.file.read(start - self._position, dtype="float32")


def scan_floats(file: SoundFile) -> Floats:
    """Read all of a newly opened file of floats, and go back to its start."""
    peak, loud, sounding, invalid = 0.0, 0, 0, 0
    for block in file.blocks_to_end():
        sizes = np.abs(block[np.isfinite(block)])
        invalid += block.size - sizes.size
        peak = max(peak, float(sizes.max(initial=0.0)))
        loud += int(np.count_nonzero(sizes > _LOUD))
        sounding += int(np.count_nonzero(sizes))
    file.seek(0)
    scale = 1.0
    if loud > _LOUD_SHARE * sounding:
        scale = next((2.0**bits for bits in (15, 23, 31) if peak <= 2.0 ** (bits + 1)), 1.0)
    return Floats(scale, invalid / max(file.frames * file.channels, 1))


def measure(file: SoundFile) -> tuple[int, float]:
    """How many frames can be read, and how many seconds of the stated length are missing.

    Those are infinite if the file breaks off at an unknown distance from its end.
    """
    frames, rate = file.frames, file.samplerate
    if sizes := _SHORT_DATA.search(file.extra_info):
        stated, present = int(sizes[1]), int(sizes[2])
        if stated <= present + 1 or is_placeholder(stated):
            return frames, 0.0
        return frames, (stated / present - 1) * frames / rate if frames else math.inf
    if all(sign in file.extra_info for sign in _SHORT_OGG):
        return frames, math.inf
    if file.format == "NIST":
        return frames, max(_sphere_frames(file) - frames, 0) / rate
    if not frames or not _is_short_flac(file):
        return frames, 0.0
    readable = _readable_frames(file)
    return readable, (frames - readable) / rate


def _readable_frames(broken: SoundFile) -> int:
    """A decoder does not recover from a failed seek, so this opens the file again."""
    if not isinstance(broken.name, str):
        broken.name.seek(0)
    readable = 0
    with suppress(soundfile.SoundFileError), SoundFile(broken.name) as file:
        for block in file.blocks_to_end(1024):
            readable += len(block)
    return readable


def _is_short_flac(file: SoundFile) -> bool:
    if file.format != "FLAC":
        return False
    try:
        file.seek(file.frames - 1)
        return not len(file.read(1))
    except soundfile.SoundFileError:
        return True


def _sphere_frames(file: SoundFile) -> int:
    """What a SPHERE header states, which libsndfile overrules without a word."""
    if not isinstance(file.name, str):
        return 0
    with Path(file.name).open("rb") as raw:
        found = _SPHERE_FRAMES.search(raw.read(1024))
    return int(found[1]) if found else 0
