"""Text files that declare no format: the words of one recording, with times or without.

Timed text has a start, an end and a label on each line, and no header. That covers ELAN's
tab-delimited export, Audacity's labels, TIMIT's transcripts and HTK's labels. Any other text is
one utterance, unless :func:`structure_in` finds times, fields or markup among its words.
"""

import re
from collections import defaultdict
from itertools import pairwise, takewhile
from typing import NamedTuple

from combo.common import errors
from combo.common.errors import input_error
from combo.common.text import split_cells
from combo.formats.base import (
    HTK_SECONDS,
    PLAIN_SUFFIXES,
    Annotation,
    Document,
    Format,
    MediaLink,
    Tier,
    Transcript,
    is_count,
    is_time,
    parse_time,
)

_CLOCK = r"\d{1,2}(:\d\d){1,2}([.,]\d+)?"
# How files of other formats begin.
_OPENINGS = {
    "markup": re.compile(r"<\?xml|<!doctype|<html|<tei\b|<trans\b|\{\\rtf|\[script info]", re.I),
    "JSON's fields": re.compile(r'\[?\s*\{\s*"|\[\s*"[^"]*"\s*[,\]]'),
    "CHAT's headers": re.compile(r"@(UTF8|Begin)\b"),
}
# What a line may have other than words, in how many lines at least, and in what share of them.
_SIGNS = (
    ("backslash codes, as Toolbox writes", re.compile(r"^\\\w+(\s|$)"), 1, 0.0),
    ("times", re.compile(rf"[\[(<#]{_CLOCK}|\d:\d\d:\d\d|\d\.\d+s? ?--?> ?\d"), 1, 0.02),
    ("times", re.compile(rf"^{_CLOCK}\b|\b{_CLOCK}\W?$"), 2, 0.2),
    ("times", re.compile(r"^\W?\d+\.\d+\b|\d\.\d+\b.{1,200}\b\d+\.\d"), 2, 0.5),
    ("fields", re.compile(r'\t|\d"?([,;|])"?[\d.:]+"?\1"?[^\d\s]'), 1, 0.5),
    ("fields", re.compile(r'[;|]"?\d|\d"?[;|]\S|\d,[^\s\d]|[^\s\d],\d'), 2, 0.5),
    ("names or fields", re.compile(r"^[^\sa-z:][^\s:]{0,30}( [^\sa-z:]\S{0,30}){0,2}: "), 2, 0.5),
)

_LINES_TRIED = 20  # from which a text is judged to be timed
# Whole numbers are times only if some line spans so many counts. Smaller ones are spoken numbers.
_FEWEST_COUNTS, _FEWEST_COUNTS_OF_LONE_LINE = 200, 4000
_FEWEST_HTK_COUNTS = 1e6  # at the end of a .lab file, which is a tenth of a second
# This matches Audacity's frequencies, HTK's last line, and a comment, but not a spreadsheet's #N/A.
_NOT_A_LABEL = re.compile(r'\\\t|\.$|"?#(?![A-Z/0]+[!?]?\t)')
_HTK_SCORE = re.compile(r"(?<=\S) -\d+\.\d+$")
_FRAMES = re.compile(r"\d+:\d\d:\d\d:\d\d")  # ELAN's SMPTE form, which stands beside another
_DELIMITED_TIMES = re.compile(r'\d\.\d{1,9}"?([;,|])"?[\d:]{1,12}\.\d{1,9}"?\1(?! )')
_LETTER = re.compile(r"[^\W\d_]")


def read_plain_text(document: Document) -> list[Transcript]:
    """Return all of a file's text as one utterance with no times."""
    text = "\n".join(line for _, line in document.lines)
    tier = Tier("", [Annotation(0.0, None, text, line=0)])
    return [Transcript(document.path, [tier], is_timed=False)]


def structure_in(text: str) -> str | None:
    """Return what a text has other than words, with a sample. For prose, return None.

    >>> structure_in("[00:01] one two")
    "times ('[00:01] one two')"
    """
    lines = [line.strip() for line in text.split("\n") if line.strip()]
    for kind, pattern in _OPENINGS.items():
        if pattern.match(text.lstrip()):
            return f"{kind} ({lines[0][:60]!r})"
    for kind, pattern, fewest, share in _SIGNS:
        matching = list(filter(pattern.search, lines))
        if len(matching) >= max(fewest, share * len(lines)):
            return f"{kind} ({matching[0][:60]!r})"
    return None


def read_timed_text(document: Document) -> list[Transcript]:
    """Return the transcript of a file of labels, or one for each file of an ELAN export.

    A file with several columns of text gives nothing, and is left to be read as a table.
    """
    lines = [(number, line) for number, line in document.lines if not _NOT_A_LABEL.match(line)]
    if not _is_timed([line for _, line in lines[:_LINES_TRIED]]):
        return []
    document.require_at_most(len(lines), errors.ANNOTATIONS, "annotations")
    labels = {}
    for number, line in lines:
        label = _parse_label(line)
        if label is None:
            cause = f"expected a start, an end and text, as in the other lines, not {line[:60]}"
            raise input_error(f"{document.path}:{number}", cause)
        if len(label.texts) > 1:
            return []
        labels[number] = label

    are_counts = all(label.has_counts for label in labels.values())
    last_end = max(label.end for label in labels.values())
    is_htk = are_counts and document.suffix == ".lab" and last_end >= _FEWEST_HTK_COUNTS
    unit = HTK_SECONDS if is_htk else 1.0
    by_source: dict[str, dict[tuple[str, str], list[Annotation]]] = defaultdict(dict)
    for number, label in labels.items():
        start, end = round(label.start * unit, 7), round(label.end * unit, 7)
        text = _HTK_SCORE.sub("", label.text) if is_htk else label.text
        tier, participant, *_ = [*label.names, "", ""]
        annotation = Annotation(start, end, text, number)
        by_source[label.source].setdefault((tier, participant), []).append(annotation)
    return [
        Transcript(
            document.path,
            [Tier(name, annotations, who or None) for (name, who), annotations in tiers.items()],
            [MediaLink([source.removesuffix(".eaf")])] if source else [],
            in_seconds=is_htk or not are_counts,
        )
        for source, tiers in by_source.items()
    ]


PLAIN_TEXT = Format(PLAIN_SUFFIXES, read_plain_text)
TIMED_TEXT = Format((*PLAIN_SUFFIXES, ".tsv"), read_timed_text)


class _LabelledSpan(NamedTuple):
    """One line of timed text."""

    names: list[str]  # the cells before the times: a tier, and then a participant
    written_start: str
    written_end: str
    texts: list[str]  # the filled cells after the times
    has_cells: bool = False  # and not only spaces between its parts
    source: str = ""  # the ELAN file, in an export of several

    @property
    def start(self) -> float:
        return parse_time(self.written_start) or 0.0

    @property
    def end(self) -> float:
        return parse_time(self.written_end) or 0.0

    @property
    def text(self) -> str:
        return " ".join(self.texts)

    @property
    def has_counts(self) -> bool:
        return is_count(self.written_start + self.written_end)


def _is_timed(lines: list[str]) -> bool:
    """Return whether the lines have times, and not merely numbers that somebody says."""
    labels = [label for label in map(_parse_label, lines) if label and label.start <= label.end]
    are_counts = all(label.has_counts for label in labels)
    are_in_order = all(a.start < a.end and a.end <= b.start for a, b in pairwise(labels))
    may_be_verses = are_counts and not are_in_order  # numbered by chapter and verse
    has_text_cells = any(label.has_cells and _LETTER.search(label.text) for label in labels)
    if any(label.names for label in labels) or (has_text_cells and not may_be_verses):
        return _parse_label(lines[0]) is not None or not _may_be_header(lines[0])
    if 2 * len(labels) <= len(lines) or not any(label.text or label.has_cells for label in labels):
        return False
    if not are_counts:  # One or two lines such as "2.5 3 litres" are speech.
        return len(labels) > 2 or not any(is_count(label.written_end) for label in labels)
    longest = max(label.end - label.start for label in labels)
    fewest = _FEWEST_COUNTS_OF_LONE_LINE if len(labels) == 1 else _FEWEST_COUNTS
    return are_in_order and longest >= fewest


def _may_be_header(line: str) -> bool:
    cells = re.split("[\t;,|]", line)
    return len(cells) > 2 and not any(map(is_time, cells))


def _parse_label(line: str) -> _LabelledSpan | None:
    """Return the parts of a line, or None if it lacks a start and an end."""
    cells = [cell.strip() for cell in split_cells(line, _delimiter_of(line))]
    for first in range(min(len(cells) - 1, 3)):  # A tier and a participant may come first.
        times = list(takewhile(_is_any_time, cells[first:]))
        if len(times) > 1 and not _starts_with_numbered_name(times):
            return _label_from_cells(cells[:first], times, cells[first + len(times) :])
    parts = line.split(maxsplit=2)
    if len(parts) < 2 or not (is_time(parts[0]) and is_time(parts[1])):
        return None
    return _LabelledSpan([], parts[0], parts[1], parts[2].split("\t") if len(parts) > 2 else [])


def _delimiter_of(line: str) -> str:
    """Return a tab or, in a line that has none, whatever parts two times with fractions."""
    times = None if "\t" in line else _DELIMITED_TIMES.search(line)
    return times[1] if times else "\t"


def _is_any_time(cell: str) -> bool:
    return is_time(cell) or _FRAMES.fullmatch(cell) is not None


def _starts_with_numbered_name(times: list[str]) -> bool:
    """Return whether the first of these cells is a participant such as 7, unlike the times."""
    first, *others = times
    is_unlike = len(others) > 1 and _form(first) not in map(_form, others)
    return is_unlike and is_count(first) and first != "0"


def _label_from_cells(names: list[str], times: list[str], rest: list[str]) -> _LabelledSpan:
    # ELAN can write the start, the end and the duration, each in up to four forms. The end is
    # where the form of the start comes again.
    forms = list(map(_form, times))
    forms_per_time = forms.index(forms[0], 1) if len(times) > 3 and forms[0] in forms[1:] else 1
    ends_in_other_number = (
        len(times) > 2 * forms_per_time and forms[-1] != forms[forms_per_time - 1]
    )
    if not rest and ends_in_other_number:
        rest = times[-1:]  # The text is a number.
    source = next((cell for cell in rest[1:] if cell.endswith(".eaf")), "")
    texts = [cell for cell in (rest[:1] if source else rest) if cell]
    return _LabelledSpan(names, times[0], times[forms_per_time], texts, True, source)


def _form(time: str) -> tuple[int, bool]:
    """Return what tells apart a clock time, seconds with a fraction, and milliseconds."""
    return time.count(":"), is_count(time)
