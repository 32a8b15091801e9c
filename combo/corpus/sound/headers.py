"""What the headers of WAV, Ogg and MP3 files state, where their decoders do not tell."""

import io
import os
import re
from typing import Any, BinaryIO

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
