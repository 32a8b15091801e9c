"""The errors that a user can mend. The command line prints them without a traceback."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

log = logging.getLogger(__name__)

# --- The errors that a user can mend. The command line prints them without a traceback.

SHOWN = 8  # items of a list that a message spells out


class ComboError(Exception):
    """A fault in the input, the settings or the installation. The message says what to do."""


def require(condition: object, message: str) -> None:
    """Raise :class:`ComboError` unless ``condition`` holds."""
    if not condition:
        raise ComboError(message)


def abridge(items: Sequence[object], separator: str = ", ") -> str:
    """Return the first few items, and how many more there are."""
    shown = [str(item) for item in items[:SHOWN]]
    if len(items) > SHOWN:
        shown.append(f"and {len(items) - SHOWN} more")
    return separator.join(shown)


# --- Collects what is wrong with the input, so that a user hears of all of it at once.


class Fault(NamedTuple):
    """One thing wrong with the input. ``place`` is ``file`` or ``file:line``."""

    place: str
    cause: str

    def __str__(self) -> str:
        return f"{self.place}: {self.cause}"


class InputError(ComboError):
    """Broken input. The message shows the first faults, and ``faults`` holds them all."""

    def __init__(self, *faults: Fault) -> None:
        super().__init__(*faults)
        self.faults = faults

    def __str__(self) -> str:
        if len(self.faults) == 1:
            return str(self.faults[0])
        return f"{len(self.faults)} faults in the input:\n  " + abridge(self.faults, "\n  ")


def input_error(place: object, cause: str) -> InputError:
    """The error for a single fault."""
    return InputError(Fault(str(place), cause))


class Faults:
    """A list of faults. As a context manager, it raises them together when the block ends."""

    def __init__(self) -> None:
        self.found: list[Fault] = []

    def add(self, place: object, cause: str) -> None:
        """Record a fault and carry on."""
        self.found.append(Fault(str(place), cause))

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Record the faults that the block raises, and carry on after it."""
        try:
            yield
        except InputError as error:
            self.found.extend(error.faults)

    def __enter__(self) -> "Faults":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, InputError):
            self.found.extend(error.faults)
        elif error is not None:
            return
        if self.found:
            raise InputError(*dict.fromkeys(self.found)) from None


class Finding(NamedTuple):
    heading: str
    items: Sequence[object]


_findings: ContextVar[list[Finding] | None] = ContextVar("findings", default=None)


@contextmanager
def gathering() -> Iterator[list[Finding]]:
    """Keep what the block would :func:`report`, whole, in place of logging it."""
    findings: list[Finding] = []
    token = _findings.set(findings)
    try:
        yield findings
    finally:
        _findings.reset(token)


def report(heading: str, items: Sequence[object], level: int = logging.WARNING) -> None:
    """Log the count and the first few of ``items``, if any. The debug log gets the whole list."""
    if not items:
        return
    if (findings := _findings.get()) is not None:
        findings.append(Finding(heading, items))
        return
    listing = "\n  " + abridge(items, "\n  ") if isinstance(items[0], Fault) else abridge(items)
    log.log(level, "%s (%d): %s", heading, len(items), listing)
    if len(items) > SHOWN:
        log.debug("%s, in full:\n  %s", heading, "\n  ".join(map(str, items)))


# --- The largest input that combo reads. Each limit sits well above real use.

TEXT_BYTES = 2**30  # of one text file, after gzip
LINE_CHARACTERS = 1_000_000
UTTERANCE_SECONDS = 12 * 3600
UTTERANCE_WORDS = 200_000
ALTERNATION_PAIRS = 10**8  # reference words times hypothesis words, in one scored utterance
TABLE_ROWS = 5_000_000
SHEET_CELLS = 50_000_000  # empty ones too, up to the last that is filled
ANNOTATIONS = 2_000_000  # of one file
TIERS = 500  # of one file, not counting empty ones
LEXICON_LINES = 5_000_000
PRONUNCIATION_PHONES = 500
DOWNLOAD_BYTES = 4 * 2**30  # of one download, and of what one archive unpacks to
