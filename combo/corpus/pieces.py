"""Long recordings in pieces, so that memory does not grow with their length."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from lhotse import MonoCut, SupervisionSegment
from lhotse.cut import Cut

from combo.corpus.audio import read_audio, speaker_of

LONG_SECONDS = 180.0  # a longer cut is taken in pieces
_SHORTEST, _LONGEST = 2000, 4000  # of a piece, in steps
_STEP, _PAUSE_STEPS = 0.01, 30
_BLOCK_SECONDS = 60.0  # of audio in memory


def is_long(cut: Cut) -> bool:
    return isinstance(cut, MonoCut) and cut.duration > LONG_SECONDS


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


def piece(cut: MonoCut, start: float, end: float, text: str | None = None) -> MonoCut:
    """A span of ``cut``. With no speaker given, every few minutes count as a new one."""
    name, speaker = f"{cut.id}\0{start:.3f}", speaker_of(cut)  # no user's id holds a null
    if speaker == cut.id:
        turns = round(cut.duration / LONG_SECONDS)
        speaker += f"\0{int(turns * start / cut.duration):05d}"
    said = SupervisionSegment(
        name, cut.recording_id, 0, end - start, cut.channel, text, None, speaker
    )
    return replace(cut, id=name, start=cut.start + start, duration=end - start, supervisions=[said])
