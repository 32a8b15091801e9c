"""Tables: delimited text, JSON, workbooks, and lines of a recording's name and its words.

Each reader gives rows of trimmed strings, and a header if the format has one. What the columns
mean is decided in ``combo.corpus.columns``.
"""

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
from combo.common.text import CONTROL_CHARACTER, split_rows
from combo.formats.base import Document, Format, Table, TableRow
from combo.formats.plain_text import structure_in

LIBRISPEECH_LIST = ".trans.txt"  # how the names of LibriSpeech's lists of transcripts end

_DELIMITERS = "\t|;,"  # Of two that fit equally, the one less likely in a sentence comes first.
_DELIMITED_LINES_TRIED = 50
_QUOTED = re.compile(r'"[^"]*"')
_EXCEL_HINT = re.compile(r"sep=(.)\n")

_JSON_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
_MOST_JSON_COLUMNS = 200
_SEGMENT_KEYS = ("segments", "chunks", "transcription", "utterances")
_LABEL_STUDIO = "this is Label Studio's full export. Export the project as JSON-MIN or CSV"

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^<>]*?\br="([A-Z]{1,3})(\d{1,9})"[^<>]*(?<!/)>')

_NAME_FIRST = re.compile(r"(?P<audio>\S+?)(?::?\s(?P<text>.*))?")
# A name and two times first; Festival's form; Sphinx's form; and LibriSpeech's.
_KEYED_FORMS = (
    re.compile(r"(?P<audio>\S+)\s+(?P<start>\d+\.\d+)\s+(?P<end>\d+\.\d+)(?P<text>\s.*)?"),
    re.compile(r'\(\s*(?P<audio>[^\s"]+)\s+"(?P<text>.*)"\s*\)'),
    re.compile(r"(?P<text>.*)\((?P<audio>[^\s()]+)\)"),
    _NAME_FIRST,
)
_KEYED_LINES_TRIED = 20


def read_delimited(document: Document) -> list[Table]:
    """Return the table of a file whose cells are parted by tabs, bars, semicolons or commas."""
    document.require_at_most(document.text.count("\n"), errors.TABLE_ROWS, "rows")
    lines = document.text.split("\n")
    if hint := _EXCEL_HINT.match(document.text):
        lines[0] = ""
    delimiter = hint[1] if hint else _find_delimiter(lines)
    if delimiter is None and document.suffix == ".txt":
        return []
    delimiter = delimiter or ","
    is_padded = _is_padded(lines, delimiter)
    rows = [
        TableRow(index + 1, cells)
        for index, cells in split_rows(lines, delimiter, skip_spaces=is_padded)
        if any(map(str.strip, cells))
    ]
    if delimiter in ",;" and not is_padded:
        _join_clauses(rows, delimiter)
    for row in rows:
        row.cells[:] = map(str.strip, row.cells)
    return [Table(document.path, rows, delimiter=delimiter)]


def read_json(document: Document) -> list[Table]:
    """Return a table with a row for each JSON object, and a column for each of their fields.

    The file has an object on each line, as NeMo and Hugging Face write, or is one value that holds
    the objects. That covers the segments of Whisper, WhisperX, whisper.cpp and the pipeline of
    transformers.
    """
    columns: dict[str, int] = {}
    table = Table(document.path, [])
    for number, record in _numbered_records(document, table.faults):
        if isinstance(record.get("annotations"), list) and isinstance(record.get("data"), dict):
            raise input_error(document.path, _LABEL_STUDIO)
        cells = [""] * len(columns)
        for name, value in _fields(record):
            if name in columns:
                cells[columns[name]] = value
            elif len(columns) < _MOST_JSON_COLUMNS:
                columns[name] = len(cells)
                cells.append(value)
        table.rows.append(TableRow(number, cells))
        if control := CONTROL_CHARACTER.search("".join(cells)):  # An escape can hide one.
            cause = f"control character U+{ord(control[0]):04X}. Remove it"
            table.faults.append(Fault(f"{document.path}:{number}", cause))
    table.header = list(columns)
    return [table]


def read_spreadsheet(document: Document) -> list[Table]:
    """Return a table for each sheet of a workbook of Excel or LibreOffice."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        _check_workbook_size(document)
        with document.path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in book.sheet_names
        }
    except (CalamineError, zipfile.BadZipFile, zlib.error, OSError, RuntimeError) as error:
        raise input_error(document.path, f"cannot be read as a spreadsheet ({error})") from None
    tables = []
    for name, sheet in sheets.items():
        rows = (
            TableRow(number, list(map(_cell_text, values)))
            for number, values in enumerate(sheet, start=1)
        )
        filled = [row for row in rows if any(row.cells)]
        tables.append(Table(document.path, filled, sheet=name if len(sheets) > 1 else ""))
    return tables


def read_keyed_lines(document: Document) -> list[Table]:
    """Return the table of a list that has a recording's name and its words on each line.

    The name comes first, as in LibriSpeech, and may have two times after it. Or it comes last and
    in brackets, as in Sphinx; or name and words are in brackets together, as in Festival.
    """
    document.require_at_most(document.text.count("\n"), errors.TABLE_ROWS, "rows")
    form = _keyed_form(document)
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


DELIMITED = Format((".csv", ".tsv", ".psv", ".txt"), read_delimited)
JSON = Format((".jsonl", ".json", ".ndjson"), read_json)
SPREADSHEET = Format((".xlsx", ".xlsm", ".xls", ".ods"), read_spreadsheet)
KEYED_LINES = Format((".txt", ".trn", ".transcription", ".data"), read_keyed_lines)


def _find_delimiter(lines: list[str]) -> str | None:
    """Return the first delimiter that is in nearly as many lines as any other, and as evenly."""
    opening = "\n".join(filter(str.strip, lines[:_DELIMITED_LINES_TRIED]))
    unquoted = _QUOTED.sub("", opening).split("\n")
    scores = {}
    for delimiter in _DELIMITERS:
        lines_by_count = Counter(line.count(delimiter) for line in unquoted if delimiter in line)
        scores[delimiter] = lines_by_count.total() + max(lines_by_count.values(), default=0)
    best = max(scores.values())
    return next((delimiter for delimiter, score in scores.items() if score > 0.7 * best), None)


def _is_padded(lines: list[str], delimiter: str) -> bool:
    """Return whether a space follows the delimiter that ends the first cell, in most lines."""
    opening = lines[:_DELIMITED_LINES_TRIED]
    rests = [line.partition(delimiter)[2] for line in opening if delimiter in line]
    return 2 * sum(rest.startswith(" ") for rest in rests) >= len(rests)


def _join_clauses(rows: list[TableRow], delimiter: str) -> None:
    """Join, in rows of too many cells, those that unquoted punctuation has parted.

    Such a comma or semicolon has a space after it, which a true delimiter lacks in this file.
    """
    opening = [cells for _, cells in rows[:_DELIMITED_LINES_TRIED] if len(cells) > 1]
    width = max((sum(not cell.startswith(" ") for cell in cells) for cells in opening), default=0)
    for _, cells in rows:
        clauses = [index for index in range(2, len(cells)) if cells[index].startswith(" ")]
        excess = max(len(cells) - width, 0)
        for index in reversed(clauses[:excess]):
            cells[index - 1] += delimiter + cells.pop(index)


def _numbered_records(
    document: Document, faults: list[Fault]
) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yield each object after its line or, in a file that is one JSON value, after its number."""
    try:
        whole = _parse_json(document.text)
    except json.JSONDecodeError as error:
        first_line = document.text.lstrip().partition("\n")[0]
        if first_line.rstrip().endswith("}"):
            yield from _json_lines(document, faults)
        else:
            faults.append(Fault(f"{document.path}:{error.lineno}", f"not valid JSON ({error.msg})"))
    else:
        yield from enumerate(_records_in(whole), start=1)


def _json_lines(document: Document, faults: list[Fault]) -> Iterator[tuple[int, dict[str, Any]]]:
    document.require_at_most(document.text.count("\n"), errors.TABLE_ROWS, "rows")
    for number, line in document.lines:
        try:
            record = _parse_json(line)
        except json.JSONDecodeError as error:
            faults.append(Fault(f"{document.path}:{number}", f"not valid JSON ({error.msg})"))
            continue
        if isinstance(record, dict):
            yield number, record
        else:
            faults.append(Fault(f"{document.path}:{number}", "expected a JSON object"))


def _parse_json(text: str) -> Any:
    """Return a JSON value whose numbers are strings, as they are written."""
    try:
        return _JSON_DECODER.decode(text)
    except RecursionError:
        raise json.JSONDecodeError("nested too deeply", text, 0) from None


def _records_in(value: Any) -> list[dict[str, Any]]:
    """Return the objects of a list, of an object that holds a list, or of one that has them by id.

    Any other object is itself the one record.
    """
    if isinstance(value, list):
        return [item for item in value if isinstance(item, dict)]
    if not isinstance(value, dict):
        return []
    if len(value) > 1 and all(isinstance(item, dict) for item in value.values()):
        return [{"id": key, **item} for key, item in value.items()]
    if "audio_filepath" in value or "file_name" in value:  # a manifest of one line
        return [value]
    keys = [key for key, item in value.items() if _is_list_of_objects(item)]
    keys = [key for key in _SEGMENT_KEYS if key in keys][:1] or keys
    return _records_in(value[keys[0]]) if len(keys) == 1 else [value]


def _is_list_of_objects(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def _fields(record: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield each column's name and cell. An inner object gives columns such as ``audio.path``."""
    for name, value in record.items():
        if isinstance(value, str):
            yield name, value.strip()
        elif name == "timestamp" and isinstance(value, list) and len(value) == 2:  # transformers
            yield "start_s", str(value[0])
            yield "end_s", str(value[1] or "-1")
        elif name == "offsets" and isinstance(value, dict):  # whisper.cpp
            yield "start_ms", str(value.get("from"))
            yield "end_ms", str(value.get("to"))
        elif isinstance(value, dict):
            for key, inner in value.items():
                if isinstance(inner, str):
                    yield f"{name}.{key}", inner.strip()


def _check_workbook_size(document: Document) -> None:
    """Refuse a small file that unpacks to a huge one, or has one cell far from all the others."""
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
    """Return how many cells of a sheet's XML lie above and to the left of the last filled ones."""
    height, columns, tail = 0, {b"A"}, b""
    while block := sheet.read(2**20):
        cells = _FILLED_CELL.findall(tail + block)
        columns.update(letters for letters, _ in cells)
        height = max([height, *(int(row) for _, row in cells)])
        tail = block[-200:]  # A cell's tag may lie across two blocks.
    return height * max(map(_column_number, columns))


def _column_number(letters: bytes) -> int:
    """Return the number of a column, which is 1 for A and 27 for AA."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number


def _cell_text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds():.3f}"
    return str(value).strip()


def _keyed_form(document: Document) -> re.Pattern[str]:
    """Return the first form that all the opening lines have."""
    if not document.path.name.endswith(LIBRISPEECH_LIST):
        opening = [line for _, line in document.lines[:_KEYED_LINES_TRIED]]
        for form in _KEYED_FORMS:
            if all(map(form.fullmatch, opening)):
                return form
    return _NAME_FIRST
