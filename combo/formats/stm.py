"""NIST's segment time marks, as TED-LIUM has them."""

import re

from combo.common import errors
from combo.common.errors import Fault
from combo.formats.base import Document, Format, Table, TableRow

_LINE = re.compile(r"(\S+)\s+(\S+)\s+(\S+)\s+(\S+)\s+(\S+)(?:\s+<[^<>\s]*,[^<>\s]*>)?(.*)")
_UNSCORED = "ignore_time_segment_in_scoring"


def read_stm(document: Document) -> list[Table]:
    document.require_at_most(len(document.lines), errors.TABLE_ROWS, "rows")
    table = Table(document.path, [], ["audio", "side", "speaker", "start", "end", "text"])
    for number, line in document.lines:
        if line.startswith(";;") or line.lower().endswith(_UNSCORED):
            continue
        if match := _LINE.fullmatch(line):
            table.rows.append(TableRow(number, [cell.strip() for cell in match.groups()]))
        else:
            cause = "expected `<recording> <channel> <speaker> <start> <end> <words>`"
            table.faults.append(Fault(f"{document.path}:{number}", cause))
    return [table]


STM = Format((".stm",), read_stm)
