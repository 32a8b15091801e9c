"""The one place where users' text files are decoded and cut into lines."""

import codecs
import gzip
import math
import re
import zlib
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from combo.common import errors
from combo.common.errors import ComboError, Faults, input_error

_LARGEST_NUMBER = 1e12

LFS_POINTER = b"version https://git-lfs"
LFS_ADVICE = "this is a Git LFS pointer, not the file itself. Run `git lfs pull`"

_BLOCK = 2**20
_GZIP_MAGIC = b"\x1f\x8b"
_BYTE_ORDER_MARKS = {  # UTF-32 comes first, since its mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL_CHARACTER = re.compile("[\x00-\x08\x0e-\x1f\x7f-\x84\x86-\x9f]")


class Row(NamedTuple):
    """What follows the id on a line of a table, and where the line is."""

    value: str
    place: str


def read_text(path: Path, encoding: str | None = None, controls: str = "") -> str:
    """A text file, gzipped or not, with ``\\n`` line ends and no byte-order marks.

    ``encoding`` applies only to a file that is not Unicode, so that a corpus can mix the two.
    Control characters are refused, other than the ``controls`` that the file's format uses.
    """
    check_encoding(encoding)
    text = _decode(_read_bytes(path), path, encoding).replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\ufeff", "").removesuffix("\x1a")  # DOS ends files with Ctrl-Z
    found = (each for each in _CONTROL_CHARACTER.finditer(text) if each[0] not in controls)
    if control := next(found, None):
        number = text.count("\n", 0, control.start()) + 1
        raise input_error(
            f"{path}:{number}",
            f"control character U+{ord(control[0]):04X}. Either this is not a text file, or "
            "corpus.encoding (for score, fuse and graph, encoding) must name its encoding",
        )
    return text


def read_lines(path: Path, encoding: str | None = None) -> list[tuple[int, str]]:
    """The lines that are not blank, trimmed, each after its line number."""
    return split_lines(read_text(path, encoding), path)


def split_lines(text: str, path: Path) -> list[tuple[int, str]]:
    """What :func:`read_lines` gives, for a file that has been read already."""
    return list(iterate_lines(text, path))


def iterate_lines(text: str, path: Path) -> Iterator[tuple[int, str]]:
    """The same one by one, for a text whose lines would not fit in memory."""
    for number, line in enumerate(chain.from_iterable(_blocks_of_lines(text)), start=1):
        if len(line) > errors.LINE_CHARACTERS:
            cause = f"the line is over the limit of {errors.LINE_CHARACTERS:,} characters"
            raise input_error(f"{path}:{number}", cause)
        if line := line.strip():
            yield number, line


def _blocks_of_lines(text: str) -> Iterator[list[str]]:
    start = 0
    while (end := text.find("\n", start + _BLOCK)) >= 0:
        yield text[start:end].split("\n")
        start = end + 1
    yield text[start:].split("\n")


def read_table(path: Path, encoding: str | None, faults: Faults) -> dict[str, Row]:
    """The ``<id> <value>`` lines of a file. A repeated id is a fault."""
    table: dict[str, Row] = {}
    for number, line in read_lines(path, encoding):
        key = line.split(maxsplit=1)[0]
        row = Row(line[len(key) :].strip(), f"{path}:{number}")
        if key in table:
            faults.add(row.place, f"the id {key} is repeated from {table[key].place}")
        else:
            table[key] = row
    return table


def _read_bytes(path: Path) -> bytes:
    data = bytearray()
    too_large = f"over the limit of {errors.TEXT_BYTES:,} bytes of text"
    try:
        if path.stat().st_size > errors.TEXT_BYTES:
            raise input_error(path, too_large)
        with path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == _GZIP_MAGIC else file
            while block := stream.read(_BLOCK):
                data += block
                if len(data) > errors.TEXT_BYTES:
                    raise input_error(path, too_large)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise input_error(path, f"the gzip file is truncated or damaged ({error})") from None
    except OSError as error:
        raise input_error(path, f"cannot be read ({error.strerror})") from None
    if data.startswith(LFS_POINTER):
        raise input_error(path, LFS_ADVICE)
    return bytes(data)


def _decode(data: bytes, path: Path, encoding: str | None) -> str:
    marked = _marked_encoding(data)
    candidates = [marked] if marked else ["utf-8", *([encoding] if encoding else [])]
    if encoding and not marked and b"\x1b" in data:  # ISO 2022 passes for UTF-8, but has escapes
        candidates = [encoding]
    for name in candidates:
        try:
            return data.decode(name)
        except UnicodeDecodeError as error:
            number = len(data[: error.start + 1].splitlines())
    raise input_error(
        f"{path}:{number}",
        f"not valid {name}. Save the file as UTF-8, or name its code page, as in "
        "corpus.encoding=cp1252 (for score, fuse and graph, encoding=cp1252)",
    )


def _marked_encoding(data: bytes) -> str | None:
    """The encoding shown by a byte-order mark, or by the zero bytes of unmarked UTF-16."""
    for mark, name in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return name
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > min(len(data), 4096) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def check_encoding(encoding: str | None) -> None:
    """Refuse a name that is not a text encoding."""
    try:
        "a".encode(encoding or "utf-8")
    except (LookupError, UnicodeError):
        raise ComboError(
            f"The encoding {encoding!r} is unknown. Examples: cp1252, cp1251, gb18030, shift_jis."
        ) from None


def number(place: str, name: str, text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not abs(value) < _LARGEST_NUMBER:
        raise input_error(place, f"{name} must be a number such as 0.25, not {text}")
    return value
