"""Praat TextGrid files."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from combo.common.files import atomic_file
from combo.scoring.hypotheses import Word, shifted
from combo.scoring.recordings import Annotated


def write_textgrid(
    path: Path, tiers: Mapping[str, Sequence[Word]], start: float, duration: float
) -> None:
    """Times count from ``start`` in ``tiers``, and from the start of the recording in the file."""
    from praatio.textgrid import IntervalTier, Textgrid

    first, last = round(start, 6), round(start + duration, 6)
    grid = Textgrid(first, last)
    for name, words in tiers.items():
        spans = [
            (round(w.start, 6), min(round(w.end, 6), last), w.text) for w in shifted(words, start)
        ]
        grid.addTier(IntervalTier(name, spans, first, last))
    with atomic_file(path) as temporary:
        grid.save(str(temporary), "long_textgrid", includeBlankSpaces=True)


def write_recording_textgrid(path: Path, recording: Annotated) -> None:
    tiers = {tier.name: tier.spans for tier in recording.tiers()}
    write_textgrid(path, tiers, 0.0, recording.duration)
