"""The errors and warnings that a user can act on, and the limits on the size of their input.

The command line prints a :class:`ComboError` without a traceback. As in the Montreal Forced
Aligner's validator, :class:`Faults` collects everything that is wrong with the input, so that a
user learns of it all at once. What is odd but can still be used goes to :func:`report`.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

log = logging.getLogger(__name__)

MAX_ITEMS_SHOWN = 8  # the items of a list that a message spells out

# These are the largest inputs that combo reads. Each limit sits well above real use.
TEXT_BYTES = 2**30  # of one text file, after it is unzipped
LINE_CHARACTERS = 1_000_000
UTTERANCE_SECONDS = 12 * 3600
UTTERANCE_WORDS = 200_000
ALTERNATION_PAIRS = 10**8  # reference words times hypothesis words, in one scored utterance
TABLE_ROWS = 5_000_000
SHEET_CELLS = 50_000_000  # counting empty ones too, up to the last that is filled
ANNOTATIONS = 2_000_000  # of one file
TIERS = 500  # of one file, not counting empty ones
LEXICON_LINES = 5_000_000
PRONUNCIATION_PHONES = 500
DOWNLOAD_BYTES = 4 * 2**30  # of one download, and of what one archive unpacks to

_findings: ContextVar["list[Finding] | None"] = ContextVar("findings", default=None)


class ComboError(Exception):
    """A fault in the input, the settings or the installation. The message says what to do."""


def require(condition: object, message: str) -> None:
    """Raise :class:`ComboError` unless ``condition`` holds."""
    if not condition:
        raise ComboError(message)


def abridge(items: Sequence[object], separator: str = ", ") -> str:
    """Join the first few items for a message, and say how many more there are.

    >>> abridge(range(10))
    '0, 1, 2, 3, 4, 5, 6, 7, and 2 more'
    """
    shown = [str(item) for item in items[:MAX_ITEMS_SHOWN]]
    if len(items) > MAX_ITEMS_SHOWN:
        shown.append(f"and {len(items) - MAX_ITEMS_SHOWN} more")
    return separator.join(shown)


class Fault(NamedTuple):
    """One thing wrong with the input. ``place`` is ``file`` or ``file:line``."""

    place: str
    cause: str

    def __str__(self) -> str:
        # A file's name may have bytes that are no text, which no log could write.
        return f"{self.place}: {self.cause}".encode(errors="backslashreplace").decode()


class InputError(ComboError):
    """An error for broken input. It shows the first few faults, and ``faults`` has them all."""

    def __init__(self, *faults: Fault) -> None:
        super().__init__(*faults)
        self.faults = faults

    def __str__(self) -> str:
        if len(self.faults) == 1:
            return str(self.faults[0])
        return f"{len(self.faults)} faults in the input:\n  " + abridge(self.faults, "\n  ")


def input_error(place: object, cause: str) -> InputError:
    """Return the error for a single fault at ``place``, which is a file or ``file:line``."""
    return InputError(Fault(str(place), cause))


class Faults:
    """A collector of faults. As a context manager, it raises them together as the block ends.

    >>> with Faults() as faults:
    ...     faults.add("text:3", "has no words")
    Traceback (most recent call last):
    combo.common.errors.InputError: text:3: has no words
    """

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
    """A warning that :func:`collecting_findings` has collected, with the items it is about."""

    heading: str
    items: Sequence[object]


@contextmanager
def collecting_findings() -> Iterator[list[Finding]]:
    """Yield a list that collects whatever the block reports, in full, in place of the log."""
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
    is_one_a_line = isinstance(items[0], Fault)
    listing = ("\n  " + abridge(items, "\n  ")) if is_one_a_line else abridge(items)
    log.log(level, "%s (%d): %s", heading, len(items), listing)
    if len(items) > MAX_ITEMS_SHOWN:
        log.debug("%s, in full:\n  %s", heading, "\n  ".join(map(str, items)))
