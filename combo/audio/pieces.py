"""Pieces of long cuts, in which they are handled so that memory does not grow with their length.

``speech`` finds the pieces that are recognised. :func:`split_at_pauses` makes those in which a long
transcript is aligned, which must cover all of the audio.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise
from math import ceil
from typing import NamedTuple, TypeVar

import numpy as np
from lhotse import MonoCut, SupervisionSegment
from lhotse.cut import Cut

from combo.audio.samples import read_audio, speaker_of

Value = TypeVar("Value")
LONG_SECONDS = 180.0  # A longer cut is recognised in pieces.
UNTIMED_SECONDS = 60.0  # A longer cut's transcript is aligned, and trained on, in pieces.
_BLOCK_SECONDS = 60.0  # the most audio of a long cut that is in memory at once
_STEP_SECONDS = 0.01  # the step at which energy is measured, to find pauses
_SHORTEST_PIECE_STEPS, _LONGEST_PIECE_STEPS = 2000, 4000  # the length of a piece, in steps
_PAUSE_STEPS = 30  # the width of the window that smooths the energy
_PIECE_SEPARATOR = "\0"  # It parts a piece's id from its start, as no user's id holds a null.


class Pauses(NamedTuple):
    """The pauses that were heard in a recording, in order."""

    times: np.ndarray  # seconds from the start of the cut
    strengths: np.ndarray  # as ``pauses.pause_strengths`` gives them


class Pieces(NamedTuple):
    """A cut, and the pieces in which it is recognised. An utterance is its own only piece."""

    whole: Cut
    pieces: list[Cut]
    pauses: Pauses | None = None  # unless nothing has listened for them

    @property
    def starts(self) -> dict[str, float]:
        """Return the second of the whole at which each piece starts, by id and in order."""
        return {piece.id: piece.start - self.whole.start for piece in self.pieces}

    @property
    def gaps(self) -> list[Cut]:
        """Return the rest of the whole, which has no speech, in pieces of at most a minute."""
        whole = self.whole
        if not self.pieces and not is_long(whole):
            return [whole]
        spans = zip(self.starts.values(), self.pieces, strict=True)
        edges = [edge for start, piece in spans for edge in (start, start + piece.duration)]
        gaps = []
        for start, end in np.reshape([0.0, *edges, whole.duration], (-1, 2)).tolist():
            if end - start > _STEP_SECONDS:
                times = np.linspace(start, end, ceil((end - start) / _BLOCK_SECONDS) + 1)
                gaps += [piece_of(whole, *span) for span in pairwise(times.tolist())]
        return gaps

    def filled(self) -> "Pieces":
        """Return the cut with its :attr:`gaps` among its pieces, which then cover all of it."""
        return Pieces(self.whole, sorted([*self.pieces, *self.gaps], key=lambda piece: piece.start))


def is_long(cut: Cut, untimed: bool = False) -> bool:
    """Return whether a cut is too long to recognise whole or, with ``untimed``, to align whole."""
    limit = UNTIMED_SECONDS if untimed else LONG_SECONDS
    return isinstance(cut, MonoCut) and cut.duration > limit


def is_piece(cut: Cut) -> bool:
    """Return whether a cut has the id that :func:`piece_of` gives by default."""
    return _PIECE_SEPARATOR in cut.id


def read_in_blocks(cut: Cut) -> Iterator[np.ndarray]:
    """Yield a cut's samples at their own rate, a minute at a time."""
    for start in np.arange(0, cut.duration, _BLOCK_SECONDS).tolist():
        duration = min(_BLOCK_SECONDS, cut.duration - start)
        block = replace(cut, start=cut.start + start, duration=duration)
        yield read_audio(block, cut.sampling_rate)


def split_at_pauses(cut: MonoCut) -> list[MonoCut]:
    """Split a cut where its audio is quietest, into pieces of 20 to 40 seconds.

    The last piece may be as short as 10 seconds.
    """
    energies, step_samples = [], cut.sampling_rate * _STEP_SECONDS
    for samples in read_in_blocks(cut):
        starts = np.arange(0, len(samples) - step_samples / 2, step_samples).astype(int)
        energies.append(np.add.reduceat(np.square(samples), starts))
    loudness = np.convolve(np.concatenate(energies), np.hanning(_PAUSE_STEPS), "same")
    edges = [0]
    while len(loudness) - edges[-1] > _LONGEST_PIECE_STEPS:
        first = edges[-1] + _SHORTEST_PIECE_STEPS
        end = min(edges[-1] + _LONGEST_PIECE_STEPS, len(loudness) - _SHORTEST_PIECE_STEPS // 2)
        edges.append(first + int(loudness[first:end].argmin()))
    times = [*(_STEP_SECONDS * edge for edge in edges), cut.duration]
    return [piece_of(cut, *span) for span in pairwise(times)]


def piece_of(
    cut: MonoCut, start: float, end: float, text: str | None = None, name: str | None = None
) -> MonoCut:
    """Return the span of ``cut`` from ``start`` to ``end``, in seconds from the cut's own start.

    If the cut has no speaker then nor has the piece, so it will be put in a speaker cluster.

    Args:
        text: The transcript of the piece.
        name: Its id. The default is one from which :func:`group_by_whole_cut` finds the cut and the
            start.
    """
    name = name or f"{cut.id}{_PIECE_SEPARATOR}{start:09.3f}"
    speaker = name if speaker_of(cut) == cut.id else speaker_of(cut)
    supervision = SupervisionSegment(
        name, cut.recording_id, 0, end - start, cut.channel, text, None, speaker
    )
    return replace(
        cut, id=name, start=cut.start + start, duration=end - start, supervisions=[supervision]
    )


def group_by_whole_cut(pieces: Mapping[str, Value]) -> dict[str, dict[float, Value]]:
    """Regroup values that are keyed by the ids of pieces, under the cuts that those came from.

    Returns:
        For the id of each whole cut, its pieces' values in order, by their start in seconds. A cut
        that was never split has one value, at zero.
    """
    by_cut: dict[str, dict[float, Value]] = {}
    for name, value in pieces.items():
        cut_id, _, start = name.partition(_PIECE_SEPARATOR)
        by_cut.setdefault(cut_id, {})[float(start or 0)] = value
    return {cut_id: dict(sorted(by_start.items())) for cut_id, by_start in by_cut.items()}
