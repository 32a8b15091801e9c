"""What transcripts and tables say of recordings, before utterances get their ids."""

import statistics
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from combo.corpus.faults import InputError
from combo.corpus.sound.sources import Header, file_source, probe

_HTK_SECONDS = 1e-7
_SHORTEST_TYPICAL = 0.03  # seconds: a phone


class Passage(NamedTuple):
    """Some speech and its text. It is the whole of the recording unless it ``is_timed``."""

    audio: Path | None
    place: str
    text: str | None
    name: str | None = None  # its id, if a table gives one or the audio is missing
    speaker: str | None = None
    start: float = 0.0
    end: float | None = None
    is_timed: bool = False
    is_row: bool = False  # of a table
    tier: str | None = None  # whose name may be the speaker's
    split: str | None = None  # as a table names it


def sample_of(texts: Iterable[str]) -> str:
    """The start of a tier's or a column's text, for a message."""
    shown = (" ".join(text.split())[:40] for text in islice(texts, 2))
    return '("' + " | ".join(shown) + '")'


def header_of(audio: Path) -> Header | None:
    """``None`` for audio that cannot be read, which is reported with its utterances."""
    try:
        return probe(file_source(audio))
    except InputError:
        return None


def time_unit(spans: Sequence[tuple[float, float]], audio: Path) -> float:
    """The seconds in one count of times that are whole numbers.

    That is the largest of a second, a millisecond, a sample and HTK's 100 ns that fits the audio.
    """
    if (header := header_of(audio)) is None:
        return 1.0
    last = max((end for _, end in spans), default=0)
    typical = statistics.median([end - start for start, end in spans] or [0])
    for unit in (1.0, 0.001, 1 / header.rate, _HTK_SECONDS):
        if last * unit <= 1.5 * header.frames / header.rate + 1:
            return unit if typical * unit >= _SHORTEST_TYPICAL else 1.0
    return 1.0
