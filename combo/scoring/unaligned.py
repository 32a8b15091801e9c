"""The list of the stretches in which a transcript and its audio differ."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from combo.corpus.faults import Fault, report
from combo.scoring.hypotheses import Word

if TYPE_CHECKING:
    from lhotse import MonoCut

NO_TEXT = "(sound that the transcript lacks)"

_LOGGED_CHARACTERS = 100


def report_unaligned(path: Path, stretches: Iterable[tuple["MonoCut", Sequence[Word]]]) -> str:
    """Log the first few, and return the text for ``path``. Times count from a cut's start."""
    listed = [
        Fault(cut.place, f"{cut.id}, {each.start:.2f} to {each.end:.2f} s: {each.text or NO_TEXT}")
        for cut, own in stretches
        for each in own
    ]
    brief = [Fault(place, _shortened(cause)) for place, cause in listed]
    report(f"Stretches where text and audio do not fit, all listed in {path}", brief)
    return "".join(f"{fault}\n" for fault in listed)


def _shortened(text: str) -> str:
    return text if len(text) <= _LOGGED_CHARACTERS else f"{text[:_LOGGED_CHARACTERS]} ..."
