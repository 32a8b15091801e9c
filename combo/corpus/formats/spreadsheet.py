"""Workbooks of Excel and LibreOffice. Each sheet is a table."""

import datetime
import re
import zipfile
import zlib
from typing import IO

from combo.corpus import limits
from combo.corpus.faults import refusal
from combo.corpus.formats.base import Document, Format, Table, TableRow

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
        raise refusal(document.path, f"cannot be read as a spreadsheet ({error})") from None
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
        document.require_at_most(size, limits.TEXT_BYTES, "bytes, unpacked")
        for name in archive.namelist():
            if "worksheets/" in name:
                with archive.open(name) as sheet:
                    document.require_at_most(_area(sheet), limits.SHEET_CELLS, "cells in a sheet")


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
