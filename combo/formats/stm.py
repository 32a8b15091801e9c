"""NIST's segment time marks (STM), as sclite reads them and TED-LIUM ships them.

A line is ``<recording> <channel> <speaker> <start> <end> [<labels>] <words>``, and one that starts
with ``;;`` is a comment. :func:`parse_stm_line` serves both corpora, which read an STM as a table,
and ``combo score``.
"""

import re
from typing import NamedTuple

from combo.common import errors
from combo.common.errors import InputError, input_error
from combo.formats.base import Document, Format, Table, TableRow

# This stands in place of the words of a segment that is neither scored nor trained on.
IGNORED_SEGMENT = re.compile("IGNORE_?TIME_?SEGMENT_?IN_?SCORING", re.IGNORECASE)

_LABELS_WITH_COMMA = re.compile(r"<[^\s<>]*,[^\s<>]*>\s*")  # as in <o,f0,male>
_ANY_LABELS = re.compile(r"<[^\s<>]*>(\s+|$)")


class StmSegment(NamedTuple):
    """The fields of one line, as they are written, without its labels."""

    recording: str
    channel: str
    speaker: str
    start: str
    end: str
    text: str


def parse_stm_line(place: str, line: str, like_sclite: bool = False) -> StmSegment:
    """Split a line that is not a comment into its fields.

    Args:
        place: The file and line number, for an error's message.
        line: The line, without spaces at its ends.
        like_sclite: Take any first word in angle brackets for labels. Otherwise labels must have
            a comma, so that a transcript can start with a marker such as ``<unk>``.

    >>> parse_stm_line("talk.stm:1", "talk 1 Ana 0.5 2.0 <o,f0,female> one two").text
    'one two'
    """
    fields = line.split(maxsplit=5)
    if len(fields) < 5:
        expected = "<recording> <channel> <speaker> <start> <end> [<labels>] <words>"
        raise input_error(place, f"expected {expected}")
    recording, channel, speaker, start, end = fields[:5]
    text = fields[5] if len(fields) > 5 else ""
    labels = (_ANY_LABELS if like_sclite else _LABELS_WITH_COMMA).match(text)
    if labels:
        text = text[labels.end() :]
    return StmSegment(recording, channel, speaker, start, end, text)


def read_stm(document: Document) -> list[Table]:
    """Return one table, with a row for each segment that is not marked as ignored."""
    document.require_at_most(len(document.lines), errors.TABLE_ROWS, "rows")
    table = Table(document.path, [], ["audio", "side", "speaker", "start", "end", "text"])
    for number, line in document.lines:
        if line.startswith(";;") or IGNORED_SEGMENT.search(line):
            continue
        try:
            segment = parse_stm_line(f"{document.path}:{number}", line)
        except InputError as error:
            table.faults.extend(error.faults)
        else:
            table.rows.append(TableRow(number, list(segment)))
    return [table]


STM = Format((".stm",), read_stm)
