"""Lists with a recording's name and its words on each line.

The name comes first, as in LibriSpeech, and may have two times after it. Or it comes last and in
brackets, as in Sphinx; or name and words are in brackets together, as in Festival.
"""

import re

from combo.corpus import limits
from combo.corpus.faults import Fault
from combo.corpus.formats.base import Document, Format, Table, TableRow
from combo.corpus.formats.prose import structure_in

_NAME_FIRST = re.compile(r"(?P<audio>\S+?)(?::?\s(?P<text>.*))?")
_FORMS = (
    re.compile(r"(?P<audio>\S+)\s+(?P<start>\d+\.\d+)\s+(?P<end>\d+\.\d+)(?P<text>\s.*)?"),
    re.compile(r'\(\s*(?P<audio>[^\s"]+)\s+"(?P<text>.*)"\s*\)'),
    re.compile(r"(?P<text>.*)\((?P<audio>[^\s()]+)\)"),
    _NAME_FIRST,
)
_KEYED_LINES_TRIED = 20


def read_keyed_lines(document: Document) -> list[Table]:
    document.require_at_most(document.text.count("\n"), limits.TABLE_ROWS, "rows")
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
