"""Praat TextGrid files."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from praatio.textgrid import IntervalTier, Textgrid

from combo.scoring.hypotheses import Word, shifted


def write_textgrid(
    path: Path, tiers: Mapping[str, Sequence[Word]], start: float, duration: float
) -> None:
    """Times count from ``start`` in ``tiers``, and from the start of the recording in the file."""
    first, last = round(start, 6), round(start + duration, 6)
    grid = Textgrid(first, last)
    for name, words in tiers.items():
        spans = [
            (round(w.start, 6), min(round(w.end, 6), last), w.text) for w in shifted(words, start)
        ]
        grid.addTier(IntervalTier(name, spans, first, last))
    grid.save(str(path), "long_textgrid", includeBlankSpaces=True)
