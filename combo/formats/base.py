"""What a format is given, and what it gives back."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

from combo.common.errors import Fault, input_error
from combo.common.text import read_text, split_lines

# --- What a format is given, and what it gives back.

PLAIN_SUFFIXES = (".txt", ".lab")  # these say nothing of the format, so the content must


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
        """The lines that are not blank, trimmed, each after its number."""
        return split_lines(self.text, self.path)

    def require_at_most(self, count: int, limit: int, things: str) -> None:
        if count > limit:
            raise input_error(self.path, f"over the limit of {limit:,} {things}. Split the file")


class Annotation(NamedTuple):
    """Some text, and when it is said. An ``end`` of ``None`` is the end of the recording."""

    start: float
    end: float | None
    text: str
    line: int
    speaker: str | None = None


@dataclass(eq=False)
class Tier:
    """One layer of annotations. In a format that has no layers, it has no name."""

    name: str
    annotations: list[Annotation]
    participant: str | None = None
    kind: str = ""  # ELAN's linguistic type
    faults: list[Fault] = field(default_factory=list)  # these count only if the tier is read


class MediaLink(NamedTuple):
    """A recording that a transcript names, by paths that may be those of another computer."""

    paths: Sequence[str]
    offset: float = 0.0  # seconds into the recording at which the transcript's time starts


@dataclass
class Transcript:
    """What is said in one recording."""

    path: Path
    tiers: list[Tier]
    links: list[MediaLink] = field(default_factory=list)
    is_timed: bool = True
    in_seconds: bool = True  # if not, the times are counts, and the audio must show of what


class TableRow(NamedTuple):
    line: int
    cells: list[str]


@dataclass
class Table:
    """Rows of trimmed text. Without a ``header``, the first rows may hold one, and a title."""

    path: Path
    rows: list[TableRow]
    header: list[str] | None = None
    sheet: str = ""
    delimiter: str | None = None  # if one that was left unquoted can have split a cell
    faults: list[Fault] = field(default_factory=list)  # these count only if the table is used

    @property
    def name(self) -> str:
        return f"{self.path}[{self.sheet}]" if self.sheet else str(self.path)


Content = TypeVar("Content", Transcript, Table)


@dataclass(frozen=True)
class Format(Generic[Content]):
    """``parse`` gives nothing for a file of another format, and refuses a broken one of its own."""

    suffixes: tuple[str, ...]
    parse: Callable[[Document], list[Content]]

    def read(self, document: Document) -> list[Content]:
        return self.parse(document) if document.suffix in self.suffixes else []


# --- Times, as people and programs write them.

_NUMBER = re.compile(r"(\d{1,15}([.,]\d*)?|\.\d+)([eE][-+]?\d{1,2})?( ?s)?")
_CLOCK = re.compile(r"(?:(\d{1,4}):)?(\d{1,4}):(\d{1,2}(?:[.,]\d+)?)")


def parse_time(text: str) -> float | None:
    """The value of ``61.5``, ``61,5``, ``1:01.5`` or ``00:01:01,500``. Of other text, ``None``."""
    if _NUMBER.fullmatch(text):
        return float(text.removesuffix("s").replace(",", "."))
    if clock := _CLOCK.fullmatch(text):
        hours, minutes, seconds = (float(part.replace(",", ".")) for part in clock.groups("0"))
        return round(3600 * hours + 60 * minutes + seconds, 9)
    return None


def is_count(text: str) -> bool:
    """Whether a time is a whole number, which may count seconds, milliseconds or samples."""
    return text.isdecimal()
