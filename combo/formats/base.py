"""What a format is given, and what it gives back.

A :class:`Format` parses a :class:`Document` into transcripts or tables. A :class:`Transcript` is
of one recording, and has tiers of timed annotations, as in ELAN and Praat. A :class:`Table` is
rows of cells whose meaning is not yet known.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

from combo.common.errors import Fault, input_error
from combo.common.text import iterate_lines, read_text

PLAIN_SUFFIXES = (".txt", ".lab")  # These say nothing of the format, so the content must.
HTK_SECONDS = 1e-7  # HTK counts time in units of 100 ns.

_NUMBER = re.compile(r"(\d{1,15}([.,]\d*)?|\.\d+)([eE][-+]?\d{1,2})?( ?s)?")
_CLOCK = re.compile(r"(?:(\d{1,4}):)?(\d{1,4}):(\d{1,2}(?:[.,]\d+)?)")


@dataclass
class Document:
    """A user's file. It is decoded once, however many formats look at it."""

    path: Path
    encoding: str | None
    suffix: str  # in small letters, and without .gz

    @cached_property
    def text(self) -> str:
        return read_text(self.path, self.encoding)

    @cached_property
    def lines(self) -> list[tuple[int, str]]:
        """Return the number, from 1, and the trimmed text of each line that is not blank."""
        return list(iterate_lines(self.text, self.path))

    def require_at_most(self, count: int, limit: int, things: str) -> None:
        """Raise an input error if the file has more than ``limit`` of ``things``."""
        if count > limit:
            raise input_error(self.path, f"over the limit of {limit:,} {things}. Split the file")


class Annotation(NamedTuple):
    """Some text, and when it is said. An ``end`` of None is the end of the recording."""

    start: float
    end: float | None
    text: str
    line: int
    speaker: str | None = None
    key: str = ""  # what finds its text in an ELAN file or a TextGrid, unless several texts make it


@dataclass(eq=False)
class Tier:
    """One layer of annotations. In a format that has no layers, it has no name."""

    name: str
    annotations: list[Annotation]
    participant: str | None = None
    kind: str = ""  # ELAN's linguistic type
    faults: list[Fault] = field(default_factory=list)  # These count only if the tier is read.
    parent: str | None = None  # the name of the tier that it depends on
    is_symbolic: bool = False  # Its annotations have no times but those of their parents.
    has_vocabulary: bool = False  # ELAN allows it only the values of a controlled vocabulary.
    is_drafted: bool = False  # combo made it, for the phrases of a draft.


class MediaLink(NamedTuple):
    """A recording that a transcript names, by paths that may be those of another computer."""

    paths: Sequence[str]
    offset: float = 0.0  # seconds into the recording at which the transcript's time starts


@dataclass
class Transcript:
    """What is said in one recording. Without times, it has one tier of one annotation."""

    path: Path
    tiers: list[Tier]
    links: list[MediaLink] = field(default_factory=list)
    is_timed: bool = True
    in_seconds: bool = True  # If not, the times are counts, and the audio must show their unit.
    is_model_labelled: bool = False  # A training run wrote it, and nobody has corrected it.


class TableRow(NamedTuple):
    """The cells of a row, and the number of the line on which it starts."""

    line: int
    cells: list[str]


@dataclass
class Table:
    """Rows of trimmed text. Without a ``header``, the first rows may hold one, and a title."""

    path: Path
    rows: list[TableRow]
    header: list[str] | None = None
    sheet: str = ""  # its name, in a workbook that has several
    delimiter: str | None = None  # if one that was left unquoted can have split a cell
    faults: list[Fault] = field(default_factory=list)  # These count only if the table is used.

    @property
    def name(self) -> str:
        """Return what messages call the table."""
        return f"{self.path}[{self.sheet}]" if self.sheet else str(self.path)


Parsed = TypeVar("Parsed", Transcript, Table)


@dataclass(frozen=True)
class Format(Generic[Parsed]):
    """A file format, with the suffixes that its files may have.

    ``parse`` returns an empty list for a file of another format, and raises an input error for a
    broken file of its own.
    """

    suffixes: tuple[str, ...]
    parse: Callable[[Document], list[Parsed]]

    def read(self, document: Document) -> list[Parsed]:
        """Return what the file holds, or an empty list if it is not in this format."""
        return self.parse(document) if document.suffix in self.suffixes else []


def parse_time(text: str) -> float | None:
    """Return the value of a time as people and programs write it, or None for other text.

    >>> [parse_time(text) for text in ("61.5", "61,5", "1:01.5", "00:01:01,500", "soon")]
    [61.5, 61.5, 61.5, 61.5, None]
    """
    if _NUMBER.fullmatch(text):
        return float(text.removesuffix("s").replace(",", "."))
    if clock := _CLOCK.fullmatch(text):
        hours, minutes, seconds = (float(part.replace(",", ".")) for part in clock.groups("0"))
        return round(3600 * hours + 60 * minutes + seconds, 9)
    return None


def is_time(text: str) -> bool:
    """Return whether :func:`parse_time` can read ``text``."""
    return parse_time(text) is not None


def is_count(text: str) -> bool:
    """Return whether a time is a whole number, which may count seconds, milliseconds or samples."""
    return text.isdecimal()
