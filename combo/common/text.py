"""The one place where users' text files are decoded, and cut into lines and cells.

A file may be gzipped, and in any Unicode encoding. A code page is never guessed: the user names
it. Every error gives the file and, where there is one, the line.
"""

import codecs
import csv
import gzip
import math
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from combo.common import errors
from combo.common.errors import ComboError, Faults, input_error

LFS_POINTER = b"version https://git-lfs"
LFS_ADVICE = "this is a Git LFS pointer, not the file itself. Run `git lfs pull`"
CONTROL_CHARACTER = re.compile("[\x00-\x08\x0e-\x1f\x7f-\x84\x86-\x9f]")

_LARGEST_NUMBER = 1e12
_BLOCK = 2**20  # bytes that are read, or characters that are cut into lines, at a time
_GZIP_MAGIC = b"\x1f\x8b"
_BYTE_ORDER_MARKS = {  # UTF-32 comes first, since its mark begins with UTF-16's.
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}


class KeyedLine(NamedTuple):
    """What follows the id on a line of a Kaldi table, and that line's ``file:line``."""

    value: str
    place: str


class Verbatim(NamedTuple):
    """The text of a file, and the encoding that gives its very bytes again."""

    text: str
    encoding: str


def read_text(path: Path, encoding: str | None = None, controls: str = "") -> str:
    """Return the text of a file, with ``\\n`` line ends and no byte-order marks.

    Args:
        path: The file, which may be gzipped.
        encoding: A code page. It applies only to a file that is not Unicode, so that a corpus
            can mix the two.
        controls: The control characters that the file's format uses.

    Raises:
        InputError: If the file cannot be read or decoded, or has other control characters.
    """
    text = read_verbatim(path, encoding).text.replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\ufeff", "").removesuffix("\x1a")  # DOS ends files with Ctrl-Z.
    for control in CONTROL_CHARACTER.finditer(text):
        if control[0] not in controls:
            line = text.count("\n", 0, control.start()) + 1
            raise input_error(
                f"{path}:{line}",
                f"control character U+{ord(control[0]):04X}. Either this is not a text file, or "
                "corpus.encoding (for a verb with no corpus, encoding) must name its encoding",
            )
    return text


def read_verbatim(path: Path, encoding: str | None = None) -> Verbatim:
    """Decode a file as :func:`read_text` does, but keep its line ends and any byte-order mark."""
    check_encoding(encoding)
    return _decode(_read_bytes(path), path, encoding)


def read_lines(path: Path, encoding: str | None = None) -> list[tuple[int, str]]:
    """Return the number, from 1, and the trimmed text of each line that is not blank."""
    return list(iterate_lines(read_text(path, encoding), path))


def iterate_lines(text: str, path: Path) -> Iterator[tuple[int, str]]:
    """Yield the lines of ``text`` as :func:`read_lines` gives them, without holding them all.

    ``path`` is only for the error about a line that is too long.
    """
    for line_number, line in enumerate(chain.from_iterable(_blocks_of_lines(text)), start=1):
        if len(line) > errors.LINE_CHARACTERS:
            cause = f"the line is over the limit of {errors.LINE_CHARACTERS:,} characters"
            raise input_error(f"{path}:{line_number}", cause)
        if trimmed := line.strip():
            yield line_number, trimmed


def read_kaldi_table(path: Path, encoding: str | None, faults: Faults) -> dict[str, KeyedLine]:
    """Return the ``<id> <value>`` lines of a file by id. A repeated id is added to ``faults``."""
    table: dict[str, KeyedLine] = {}
    for line_number, line in read_lines(path, encoding):
        key = line.split(maxsplit=1)[0]
        row = KeyedLine(line[len(key) :].strip(), f"{path}:{line_number}")
        if key in table:
            faults.add(row.place, f"the id {key} is repeated from {table[key].place}")
        else:
            table[key] = row
    return table


def split_cells(line: str, delimiter: str, skip_spaces: bool = False) -> list[str]:
    """Return the cells of one line of CSV. Quotation marks that break its rules are text.

    With ``skip_spaces``, a quoted cell may have spaces before it.

    >>> split_cells('a,"b, c"', ",")
    ['a', 'b, c']
    >>> split_cells('a,"b" c', ",")
    ['a', '"b" c']
    """
    if '"' in line:
        with suppress(csv.Error):
            return next(_csv_rows([line], delimiter, skip_spaces))[1]
    return line.split(delimiter)


def split_rows(
    lines: Sequence[str], delimiter: str, skip_spaces: bool = False
) -> list[tuple[int, list[str]]]:
    """Return each row of CSV as the index of its first line, and its cells.

    A quoted cell may run over several lines, but only if the whole file keeps to the rules of
    CSV. Otherwise each line is a row, since some quotation marks must be text, as they are in
    Common Voice's sentences and in X-SAMPA.
    """
    try:
        return list(_csv_rows(lines, delimiter, skip_spaces))
    except csv.Error:
        return list(enumerate(split_cells(line, delimiter, skip_spaces) for line in lines))


def parse_number(place: str, name: str, text: str) -> float:
    """Return the finite number in ``text``, or raise an error about ``name`` at ``place``."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if math.isnan(value) or abs(value) >= _LARGEST_NUMBER:
        raise input_error(place, f"{name} must be a number such as 0.25, not {text}")
    return value


def check_encoding(encoding: str | None) -> None:
    """Raise :class:`ComboError` if ``encoding`` is not the name of a text encoding."""
    try:
        "a".encode(encoding or "utf-8")
    except (LookupError, UnicodeError):
        raise ComboError(
            f"The encoding {encoding!r} is unknown. Examples: cp1252, cp1251, gb18030, shift_jis."
        ) from None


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


def _decode(data: bytes, path: Path, encoding: str | None) -> Verbatim:
    if marked := _marked_encoding(data):
        candidates = [marked]
    elif not encoding:
        candidates = ["utf-8"]
    elif b"\x1b" in data:  # ISO 2022 would pass for UTF-8, but its escapes give it away.
        candidates = [encoding]
    else:
        candidates = ["utf-8", encoding]
    for name in candidates:
        try:
            return Verbatim(data.decode(name), name)
        except UnicodeDecodeError as error:
            line = len(data[: error.start + 1].splitlines())
    raise input_error(
        f"{path}:{line}",
        f"not valid {name}. Save the file as UTF-8, or name its code page, as in "
        "corpus.encoding=cp1252 (for a verb with no corpus, encoding=cp1252)",
    )


def _marked_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark shows, or the zero bytes of unmarked UTF-16."""
    for mark, name in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return name
    opening = data[:4096]
    even_zeros, odd_zeros = opening[0::2].count(0), opening[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(opening) / 20:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return None


def _blocks_of_lines(text: str) -> Iterator[list[str]]:
    start = 0
    while (end := text.find("\n", start + _BLOCK)) >= 0:
        yield text[start:end].split("\n")
        start = end + 1
    yield text[start:].split("\n")


def _csv_rows(
    lines: Sequence[str], delimiter: str, skip_spaces: bool
) -> Iterator[tuple[int, list[str]]]:
    """Yield rows as :func:`split_rows` returns them, and raise ``csv.Error`` at a stray quote."""
    csv.field_size_limit(max(csv.field_size_limit(), errors.LINE_CHARACTERS))
    reader = csv.reader(
        (line + "\n" for line in lines),
        delimiter=delimiter,
        skipinitialspace=skip_spaces,
        strict=True,
    )
    first = 0
    for cells in reader:
        has_breaks = reader.line_num > first + 1
        # No sentence has a tab or a bar, so a cell with one and a line break is several rows.
        if has_breaks and delimiter in "\t|" and any(delimiter in cell for cell in cells):
            raise csv.Error("a stray quote has swallowed rows")
        yield first, cells
        first = reader.line_num


def format_columns(rows: Sequence[Sequence[str]], texts: int) -> str:
    """Lay out a table whose first ``texts`` columns are aligned left, and its figures right.

    >>> print(format_columns([["system", "WER"], ["sat", "12.50"]], texts=1))
    system    WER
    sat     12.50
    """
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = [
            cell.ljust(width) if column < texts else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        lines.append("  ".join(cells))
    return "\n".join(lines)
