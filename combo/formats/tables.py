"""Tables whose cells are parted by tabs, bars, semicolons or commas."""

import csv
import datetime
import json
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from typing import IO, Any

from combo.common import errors
from combo.common.errors import Fault, input_error
from combo.formats.base import Document, Format, Table, TableRow
from combo.formats.plain_text import structure_in

# --- Tables whose cells are parted by tabs, bars, semicolons or commas.

_DELIMITERS = "\t|;,"  # of two that fit equally, the one less likely in a sentence comes first
_LINES_TRIED = 50
_QUOTED = re.compile(r'"[^"]*"')
_EXCEL_HINT = re.compile(r"sep=(.)\n")


def read_delimited(document: Document) -> list[Table]:
    document.require_at_most(document.text.count("\n"), errors.TABLE_ROWS, "rows")
    lines = document.text.split("\n")
    if hint := _EXCEL_HINT.match(document.text):
        lines[0] = ""
    delimiter = hint[1] if hint else _find_delimiter(lines)
    if delimiter is None and document.suffix == ".txt":
        return []
    delimiter = delimiter or ","
    csv.field_size_limit(max(csv.field_size_limit(), errors.LINE_CHARACTERS))
    is_padded = _is_padded(lines, delimiter)
    try:
        rows = list(_quoted_rows(lines, delimiter, is_padded))
    except csv.Error:  # quotes are part of the text, as in Common Voice
        rows = [TableRow(n, _cells(line, delimiter)) for n, line in enumerate(lines, start=1)]
    rows = [row for row in rows if any(map(str.strip, row.cells))]
    if delimiter in ",;" and not is_padded:
        _join_clauses(rows, delimiter)
    for row in rows:
        row.cells[:] = map(str.strip, row.cells)
    return [Table(document.path, rows, delimiter=delimiter)]


def _find_delimiter(lines: list[str]) -> str | None:
    """The first that is in nearly as many lines as any other, and about as often in each."""
    opening = _QUOTED.sub("", "\n".join(filter(str.strip, lines[:_LINES_TRIED]))).split("\n")
    scores = {}
    for delimiter in _DELIMITERS:
        counts = Counter(line.count(delimiter) for line in opening if delimiter in line)
        scores[delimiter] = counts.total() + max(counts.values(), default=0)
    best = max(scores.values())
    return next(each for each in _DELIMITERS if scores[each] > 0.7 * best) if best else None


def _is_padded(lines: list[str], delimiter: str) -> bool:
    """Whether a space follows the delimiter that ends the first cell, in most lines."""
    rests = [line.partition(delimiter)[2] for line in lines[:_LINES_TRIED] if delimiter in line]
    return 2 * sum(rest.startswith(" ") for rest in rests) >= len(rests)


def _join_clauses(rows: list[TableRow], delimiter: str) -> None:
    """In a row of too many cells, a comma with a space after it is punctuation left unquoted."""
    opening = [cells for _, cells in rows[:_LINES_TRIED] if len(cells) > 1]
    width = max((sum(not cell.startswith(" ") for cell in cells) for cells in opening), default=0)
    for _, cells in rows:
        spaced = [index for index in range(2, len(cells)) if cells[index].startswith(" ")]
        for index in reversed(spaced[: max(len(cells) - width, 0)]):
            cells[index - 1] += delimiter + cells.pop(index)


def _quoted_rows(lines: list[str], delimiter: str, is_padded: bool) -> Iterator[TableRow]:
    """Rows by the rules of CSV, in which a quoted cell may have several lines."""
    reader = csv.reader(
        (line + "\n" for line in lines),
        delimiter=delimiter,
        skipinitialspace=is_padded,
        strict=True,
    )
    first = 1
    for cells in reader:
        has_breaks = reader.line_num > first
        if has_breaks and delimiter in "\t|" and any(delimiter in cell for cell in cells):
            raise csv.Error("a stray quote has swallowed rows")
        yield TableRow(first, cells)
        first = reader.line_num + 1


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' in line and delimiter not in "\t|":
        try:
            return next(csv.reader([line], delimiter=delimiter, strict=True))
        except csv.Error:
            pass
    return line.split(delimiter)


DELIMITED = Format((".csv", ".tsv", ".psv", ".txt"), read_delimited)


# --- Tables in JSON: an object on each line, as NeMo and Hugging Face have, or a list of objects.
#
# That covers the segments of Whisper, WhisperX, whisper.cpp and the pipeline of transformers.

_MOST_COLUMNS = 200
_SEGMENTS = ("segments", "chunks", "transcription", "utterances")
_LABEL_STUDIO = "this is Label Studio's full export. Export the project as JSON-MIN or CSV"


def read_json(document: Document) -> list[Table]:
    columns: dict[str, int] = {}
    table = Table(document.path, [])
    for number, item in _objects(document, table.faults):
        if isinstance(item.get("annotations"), list) and isinstance(item.get("data"), dict):
            raise input_error(document.path, _LABEL_STUDIO)
        cells = [""] * len(columns)
        for name, value in _fields(item):
            if name in columns:
                cells[columns[name]] = value
            elif len(columns) < _MOST_COLUMNS:
                columns[name] = len(cells)
                cells.append(value)
        table.rows.append(TableRow(number, cells))
    table.header = list(columns)
    return [table]


def _objects(document: Document, faults: list[Fault]) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each object after its line or, in a file that is one JSON value, after its number."""
    try:
        whole = _parse(document.text)
    except json.JSONDecodeError as error:
        if not document.text.lstrip().partition("\n")[0].rstrip().endswith("}"):
            faults.append(Fault(f"{document.path}:{error.lineno}", f"not valid JSON ({error.msg})"))
            return
    else:
        yield from enumerate(_records(whole), start=1)
        return
    document.require_at_most(document.text.count("\n"), errors.TABLE_ROWS, "rows")
    for number, line in document.lines:
        try:
            if isinstance(item := _parse(line), dict):
                yield number, item
            else:
                faults.append(Fault(f"{document.path}:{number}", "expected a JSON object"))
        except json.JSONDecodeError as error:
            faults.append(Fault(f"{document.path}:{number}", f"not valid JSON ({error.msg})"))


def _parse(text: str) -> Any:
    """Numbers stay as they are written."""
    try:
        return _DECODER.decode(text)
    except RecursionError:
        raise json.JSONDecodeError("nested too deeply", text, 0) from None


def _records(whole: Any) -> list[dict[str, Any]]:
    """The objects of a list, of an object that holds a list, or of one that holds them by id."""
    if isinstance(whole, dict):
        lists = {key: each for key, each in whole.items() if isinstance(each, list) and each}
        lists = {key: each for key, each in lists.items() if isinstance(each[0], dict)}
        found = [lists[key] for key in _SEGMENTS if key in lists][:1] or list(lists.values())
        if len(whole) > 1 and all(isinstance(each, dict) for each in whole.values()):
            return [{"id": key, **each} for key, each in whole.items()]
        is_a_row = "audio_filepath" in whole or "file_name" in whole
        whole = found[0] if len(found) == 1 and not is_a_row else [whole]
    return [each for each in whole if isinstance(each, dict)] if isinstance(whole, list) else []


def _fields(item: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """An object inside another gives columns such as ``audio.path``."""
    for name, value in item.items():
        if isinstance(value, str):
            yield name, value.strip()
        elif name == "timestamp" and isinstance(value, list) and len(value) == 2:
            yield from (("start_s", str(value[0])), ("end_s", str(value[1] or "-1")))
        elif name == "offsets" and isinstance(value, dict):
            yield from (("start_ms", str(value.get("from"))), ("end_ms", str(value.get("to"))))
        elif isinstance(value, dict):
            yield from ((f"{name}.{k}", v.strip()) for k, v in value.items() if isinstance(v, str))


_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)

JSON = Format((".jsonl", ".json", ".ndjson"), read_json)


# --- Workbooks of Excel and LibreOffice. Each sheet is a table.

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^<>]*?\br="([A-Z]{1,3})(\d{1,9})"[^<>]*(?<!/)>')


def read_spreadsheet(document: Document) -> list[Table]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        _check_size(document)
        with document.path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in book.sheet_names
        }
    except (CalamineError, zipfile.BadZipFile, zlib.error, OSError, RuntimeError) as error:
        raise input_error(document.path, f"cannot be read as a spreadsheet ({error})") from None
    tables = []
    for name, values in sheets.items():
        rows = (TableRow(n, list(map(_text, row))) for n, row in enumerate(values, start=1))
        filled = [row for row in rows if any(row.cells)]
        tables.append(Table(document.path, filled, sheet=name if len(sheets) > 1 else ""))
    return tables


def _check_size(document: Document) -> None:
    """A small file can unpack to a huge one, or have one cell far from all the others."""
    if not zipfile.is_zipfile(document.path):
        return
    with zipfile.ZipFile(document.path) as archive:
        size = sum(member.file_size for member in archive.infolist())
        document.require_at_most(size, errors.TEXT_BYTES, "bytes, unpacked")
        for name in archive.namelist():
            if "worksheets/" in name:
                with archive.open(name) as sheet:
                    document.require_at_most(_area(sheet), errors.SHEET_CELLS, "cells in a sheet")


def _area(sheet: IO[bytes]) -> int:
    """How many cells lie above and to the left of the last that are filled."""
    height, columns, tail = 0, {b"A"}, b""
    while block := sheet.read(2**20):
        cells = _FILLED_CELL.findall(tail + block)
        columns.update(letters for letters, _ in cells)
        height = max([height, *(int(row) for _, row in cells)])
        tail = block[-200:]
    last = max(columns, key=lambda letters: (len(letters), letters))
    return height * sum((letter - 64) * 26**place for place, letter in enumerate(last[::-1]))


def _text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds():.3f}"
    return str(value).strip()


SPREADSHEET = Format((".xlsx", ".xlsm", ".xls", ".ods"), read_spreadsheet)


# --- Lists with a recording's name and its words on each line.
#
# The name comes first, as in LibriSpeech, and may have two times after it. Or it comes last and in
# brackets, as in Sphinx; or name and words are in brackets together, as in Festival.

_NAME_FIRST = re.compile(r"(?P<audio>\S+?)(?::?\s(?P<text>.*))?")
_FORMS = (
    re.compile(r"(?P<audio>\S+)\s+(?P<start>\d+\.\d+)\s+(?P<end>\d+\.\d+)(?P<text>\s.*)?"),
    re.compile(r'\(\s*(?P<audio>[^\s"]+)\s+"(?P<text>.*)"\s*\)'),
    re.compile(r"(?P<text>.*)\((?P<audio>[^\s()]+)\)"),
    _NAME_FIRST,
)
_KEYED_LINES_TRIED = 20


def read_keyed_lines(document: Document) -> list[Table]:
    document.require_at_most(document.text.count("\n"), errors.TABLE_ROWS, "rows")
    opening = [line for _, line in document.lines[:_KEYED_LINES_TRIED]]
    form = next((each for each in _FORMS if all(map(each.fullmatch, opening))), _NAME_FIRST)
    if document.path.name.endswith(".trans.txt"):
        form = _NAME_FIRST
    header, rows = list(form.groupindex), []
    for number, line in document.lines:
        if match := form.fullmatch(line) or _NAME_FIRST.fullmatch(line):
            cells = match.groupdict("")
            rows.append(TableRow(number, [cells.get(name, "").strip() for name in header]))
    table = Table(document.path, rows, header)
    texts = (row.cells[header.index("text")] for row in rows[:_KEYED_LINES_TRIED])
    if structure := structure_in("\n".join(texts)):
        cause = f"has {structure} among its words. Save it as a table with a header"
        table.faults.append(Fault(str(document.path), cause))
    return [table]


KEYED_LINES = Format((".txt", ".trn", ".transcription", ".data"), read_keyed_lines)
