"""A text file that holds all the words of one recording, with no times."""

import csv
import re
from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

from combo.common import errors
from combo.common.errors import input_error
from combo.formats.base import (
    PLAIN_SUFFIXES,
    Annotation,
    Document,
    Format,
    MediaLink,
    Tier,
    Transcript,
    is_count,
    parse_time,
)

# --- A text file that holds all the words of one recording, with no times.


def read_plain_text(document: Document) -> list[Transcript]:
    text = "\n".join(line for _, line in document.lines)
    tier = Tier("", [Annotation(0.0, None, text, line=0)])
    return [Transcript(document.path, [tier], is_timed=False)]


PLAIN_TEXT = Format(PLAIN_SUFFIXES, read_plain_text)


# --- Tells plain words from a text that has times, fields or markup, which is never read as words.

_CLOCK = r"\d{1,2}(:\d\d){1,2}([.,]\d+)?"
_OPENINGS = {
    "markup": re.compile(r"<\?xml|<!doctype|<html|<tei\b|<trans\b|\{\\rtf|\[script info]", re.I),
    "JSON's fields": re.compile(r'\[?\s*\{\s*"|\[\s*"[^"]*"\s*[,\]]'),
    "CHAT's headers": re.compile(r"@(UTF8|Begin)\b"),
}
# What a line may have, in how many lines at least, and in what share of them at least.
_SIGNS = (
    ("backslash codes, as Toolbox writes", re.compile(r"^\\\w+(\s|$)"), 1, 0.0),
    ("times", re.compile(rf"[\[(<#]{_CLOCK}|\d:\d\d:\d\d|\d\.\d+s? ?--?> ?\d"), 1, 0.02),
    ("times", re.compile(rf"^{_CLOCK}\b|\b{_CLOCK}\W?$"), 2, 0.2),
    ("times", re.compile(r"^\W?\d+\.\d+\b|\d\.\d+\b.{1,200}\b\d+\.\d"), 2, 0.5),
    ("fields", re.compile(r'\t|\d"?([,;|])"?[\d.:]+"?\1"?[^\d\s]'), 1, 0.5),
    ("fields", re.compile(r'[;|]"?\d|\d"?[;|]\S|\d,[^\s\d]|[^\s\d],\d'), 2, 0.5),
    ("names or fields", re.compile(r"^[^\sa-z:][^\s:]{0,30}( [^\sa-z:]\S{0,30}){0,2}: "), 2, 0.5),
)


def structure_in(text: str) -> str | None:
    """Return what a text has other than words, with a sample. For prose, return ``None``."""
    lines = [line.strip() for line in text.split("\n") if line.strip()]
    for kind, pattern in _OPENINGS.items():
        if pattern.match(text.lstrip()):
            return f"{kind} ({lines[0][:60]!r})"
    for kind, pattern, fewest, share in _SIGNS:
        found = list(filter(pattern.search, lines))
        if len(found) >= max(fewest, share * len(lines)):
            return f"{kind} ({found[0][:60]!r})"
    return None


# --- Lines that each have a start, an end and some text, with no header.
#
# That covers ELAN's tab-delimited export, Audacity's labels, TIMIT's transcripts and HTK's labels.

_HTK_SECONDS = 1e-7
_FEWEST_COUNTS = 4000  # between the times of a lone line. Smaller numbers are spoken ones
_LINES_TRIED = 20
_NOT_A_LABEL = re.compile(r'\\\t|"?#|\.$')  # Audacity's frequencies, a comment, or HTK's last line
_HTK_SCORE = re.compile(r"(?<=\S) -\d+\.\d+$")
_FRAMES = re.compile(r"\d+:\d\d:\d\d:\d\d")  # ELAN's SMPTE form, which stands beside another
_DELIMITED_TIMES = re.compile(r'\d\.\d{1,9}"?([;,|])"?[\d:]{1,12}\.\d{1,9}"?\1(?! )')
_LETTER = re.compile(r"[^\W\d_]")


class _Line(NamedTuple):
    before: list[str]  # a tier, and then a participant
    start: str
    end: str
    text: str
    has_cells: bool = False  # and not only spaces between its parts
    source: str = ""  # the ELAN file, in an export of several


def read_timed_text(document: Document) -> list[Transcript]:
    lines = [each for each in document.lines if not _NOT_A_LABEL.match(each[1])]
    if not _is_timed([line for _, line in lines[:_LINES_TRIED]]):
        return []
    document.require_at_most(len(lines), errors.ANNOTATIONS, "annotations")
    parsed = {}
    for number, text in lines:
        if (line := _parse(text)) is None:
            cause = f"expected a start, an end and text, as in the other lines, not {text[:60]}"
            raise input_error(f"{document.path}:{number}", cause)
        if "\t" in line.text:  # several columns of text, among which a table's rule must choose
            return []
        parsed[number] = line
    are_counts = all(is_count(line.start + line.end) for line in parsed.values())
    is_htk = are_counts and document.suffix == ".lab" and max(map(_end, parsed.values())) >= 1e6
    unit = _HTK_SECONDS if is_htk else 1.0
    tiers: dict[str, dict[tuple[str, ...], list[Annotation]]] = defaultdict(dict)
    for number, line in parsed.items():
        span = round(_start(line) * unit, 7), round(_end(line) * unit, 7)
        text = _HTK_SCORE.sub("", line.text) if is_htk else line.text
        key = (*line.before, "", "")[:2]
        tiers[line.source].setdefault(key, []).append(Annotation(*span, text, number))
    return [
        Transcript(
            document.path,
            [Tier(name, each, who or None) for (name, who), each in own.items()],
            [MediaLink([source.removesuffix(".eaf")])] if source else [],
            in_seconds=is_htk or not are_counts,
        )
        for source, own in tiers.items()
    ]


def _is_timed(texts: list[str]) -> bool:
    """Whether the lines have times, which are not merely numbers that somebody says."""
    lines = [line for text in texts if (line := _parse(text)) and _start(line) <= _end(line)]
    is_in_order = all(_start(a) < _end(a) <= _start(b) for a, b in pairwise(lines))
    may_be_verses = not is_in_order and all(is_count(line.start + line.end) for line in lines)
    has_labels = any(line.has_cells and _LETTER.search(line.text) for line in lines)
    if any(line.before for line in lines) or (has_labels and not may_be_verses):
        return _parse(texts[0]) is not None or not _may_be_header(texts[0])
    if 2 * len(lines) <= len(texts) or not any(line.text or line.has_cells for line in lines):
        return False
    if not all(is_count(line.start + line.end) for line in lines):
        return not any(is_count(line.end) for line in lines) or len(lines) > 2
    longest = max(_end(line) - _start(line) for line in lines)
    return is_in_order and longest >= (_FEWEST_COUNTS if len(lines) == 1 else 200)


def _may_be_header(line: str) -> bool:
    cells = re.split("[\t;,|]", line)
    return len(cells) > 2 and all(parse_time(cell) is None for cell in cells)


def _cells(line: str) -> list[str]:
    """Parted by tabs, or by whatever else parts two times with fractions."""
    delimiter = "\t"
    if delimiter not in line and (found := _DELIMITED_TIMES.search(line)):
        delimiter = found[1]
    is_quoted = line.startswith('"') and len(line) < csv.field_size_limit()
    cells = next(csv.reader([line], delimiter=delimiter)) if is_quoted else line.split(delimiter)
    return [cell.strip() for cell in cells]


def _parse(line: str) -> _Line | None:
    cells = _cells(line)
    are_times = [parse_time(cell) is not None or bool(_FRAMES.fullmatch(cell)) for cell in cells]
    for first in range(min(len(cells) - 1, 3)):
        count = [*are_times[first:], False].index(False)
        is_a_name = count > 2 and _form(cells[first]) not in map(_form, cells[first + 1 :][:count])
        if count > 1 and not (is_a_name and is_count(cells[first]) and cells[first] != "0"):
            return _from_cells(cells[:first], cells[first:][:count], cells[first + count :])
    start, end, text = [*line.split(maxsplit=2), "", ""][:3]
    if parse_time(start) is None or parse_time(end) is None:
        return None
    return _Line([], start, end, text)


def _from_cells(before: list[str], times: list[str], after: list[str]) -> _Line:
    """ELAN can write the start, the end and the duration, each in up to four forms."""
    forms = list(map(_form, times))
    width = forms.index(forms[0], 1) if forms[0] in forms[1:] and len(times) > 3 else 1
    if not after and len(times) > 2 * width and forms[-1] != forms[width - 1]:
        after = times[-1:]  # the text is a number
    sources = [cell for cell in after[1:] if cell.endswith(".eaf")]
    text = after[0] if sources else "\t".join(after).strip()
    return _Line(before, times[0], times[width], text, True, sources[0] if sources else "")


def _form(time: str) -> tuple[int, bool]:
    return time.count(":"), is_count(time)


def _start(line: _Line) -> float:
    return parse_time(line.start) or 0.0


def _end(line: _Line) -> float:
    return parse_time(line.end) or 0.0


TIMED_TEXT = Format((*PLAIN_SUFFIXES, ".tsv"), read_timed_text)
