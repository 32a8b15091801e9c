"""Long recordings in pieces, so that memory does not grow with their length."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import TypeVar

import numpy as np
from lhotse import MonoCut, SupervisionSegment
from lhotse.cut import Cut

from combo.corpus.audio import read_audio, speaker_of

Value = TypeVar("Value")

LONG_SECONDS = 180.0  # a longer cut is recognised in pieces
UNTIMED_SECONDS = 60.0  # a longer cut's transcript is aligned, and trained on, in pieces
_SHORTEST, _LONGEST = 2000, 4000  # of a piece, in steps
_STEP, _PAUSE_STEPS = 0.01, 30
_BLOCK_SECONDS = 60.0  # of audio in memory
_MARK = "\0"  # in the id of a piece. No user's id holds a null.


def is_long(cut: Cut, untimed: bool = False) -> bool:
    """Too long to recognise whole or, with ``untimed``, to align whole."""
    limit = UNTIMED_SECONDS if untimed else LONG_SECONDS
    return isinstance(cut, MonoCut) and cut.duration > limit


def blocks(cut: Cut) -> Iterator[np.ndarray]:
    """A cut's samples at their own rate, a minute at a time."""
    for start in np.arange(0, cut.duration, _BLOCK_SECONDS).tolist():
        duration = min(_BLOCK_SECONDS, cut.duration - start)
        yield read_audio(
            replace(cut, start=cut.start + start, duration=duration), cut.sampling_rate
        )


def at_pauses(cut: MonoCut) -> list[MonoCut]:
    """Pieces of 20 to 40 seconds, which part where the audio is quietest."""
    energies, step = [], cut.sampling_rate * _STEP
    for samples in blocks(cut):
        starts = np.arange(0, len(samples) - step / 2, step).astype(int)
        energies.append(np.add.reduceat(np.square(samples), starts))
    loudness = np.convolve(np.concatenate(energies), np.hanning(_PAUSE_STEPS), "same")
    edges = [0]
    while len(loudness) - edges[-1] > _LONGEST:
        first = edges[-1] + _SHORTEST
        end = min(edges[-1] + _LONGEST, len(loudness) - _SHORTEST // 2)
        edges.append(first + int(loudness[first:end].argmin()))
    times = [*(_STEP * edge for edge in edges), cut.duration]
    return [piece(cut, *span) for span in pairwise(times)]


def piece(
    cut: MonoCut, start: float, end: float, text: str | None = None, name: str | None = None
) -> MonoCut:
    """A span of ``cut``. If that has no speaker, nor has the piece: it is grouped by its voice."""
    name = name or f"{cut.id}{_MARK}{start:09.3f}"
    speaker = name if speaker_of(cut) == cut.id else speaker_of(cut)
    said = SupervisionSegment(
        name, cut.recording_id, 0, end - start, cut.channel, text, None, speaker
    )
    return replace(cut, id=name, start=cut.start + start, duration=end - start, supervisions=[said])


def in_pieces(cuts: Iterable[Cut]) -> list[Cut]:
    """``cuts`` as they are recognised. The pieces of a long one have no transcript."""
    return [each for cut in cuts for each in (at_pauses(cut) if is_long(cut) else [cut])]


def by_origin(pieces: Mapping[str, Value]) -> dict[str, dict[float, Value]]:
    """Values by the id of a whole cut, and then in order by their start in it."""
    wholes: dict[str, dict[float, Value]] = {}
    for name, value in pieces.items():
        whole, _, start = name.partition(_MARK)
        wholes.setdefault(whole, {})[float(start or 0)] = value
    return {whole: dict(sorted(own.items())) for whole, own in wholes.items()}
