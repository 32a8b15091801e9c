"""Finds known audio inside other recordings, at any offset and in any encoding.

``overlap`` compares whole utterances of like lengths. This module serves recordings that are not
cut, of which a few seconds may be a copy.

It follows Haitsma and Kalker, "A highly robust audio fingerprinting system". Each frame has a code
of 32 bits, which say how the energy moves between neighbouring bands. A codec or a change of gain
flips few of them. Frames that agree in most bits of their codes are looked up in a sorted table,
and are a match if the frames around them mostly agree too.
"""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from lhotse.cut import Cut
from numpy.lib.stride_tricks import sliding_window_view

from combo.audio.pieces import read_in_blocks
from combo.audio.resampling import resample
from combo.common.parallel import parallel_map
from combo.common.ragged import expand, splits_of

_RATE = 4000  # in Hz, so that even a telephone's copy has all the bands
_WINDOW, _SHIFT = 512, 32  # samples
_BAND_EDGES = np.round(np.geomspace(300, 1900, 34) * _WINDOW / _RATE).astype(int)  # in bins
_LAG = 6  # frames, across which a change is measured
_QUIET = 1e-3  # A frame under this share of its cut's loud ones is a codec's noise in a copy.

_KEY_BITS = 20  # of a code, which must all agree for two frames to be compared
_MOST_NAMESAKES = 50  # A key that more known frames have is that of silence or of a tone.
_CONTEXT = np.arange(-60, 61, 3)  # the frames around a frame that are compared, about a second
_MIN_COMPARED = 8  # of those that must be loud and lie within both cuts
_MAX_BIT_ERRORS = 0.22  # Other speech has about a half, and a poor codec under a fifth.
_REACH = 30.0  # seconds. A match stands for at most this much of a known cut on either side.
_BLOCK_FRAMES = 2**13  # that are looked up at once

_BIT_COUNTS = np.array([byte.bit_count() for byte in range(256)], np.uint8)


class Match(NamedTuple):
    """A span of a recording, in seconds from its start, that holds audio of a known cut."""

    start: float
    end: float
    known: int  # the index of that cut


class Fingerprint(NamedTuple):
    """The code of each frame of a cut, as uint32, and whether it is loud enough to be trusted."""

    codes: np.ndarray
    is_loud: np.ndarray

    @staticmethod
    def of(cut: Cut) -> "Fingerprint":
        """Read a cut of any length, a block at a time."""
        energies = np.concatenate(list(_band_energies(cut)))
        slopes = np.pad(np.diff(energies, axis=1), [(_LAG // 2, _LAG // 2), (0, 0)])
        bits = slopes[_LAG:] > slopes[:-_LAG]
        codes = np.packbits(bits, axis=1, bitorder="little").view(np.uint32)[:, 0]
        levels = energies.sum(1)
        return Fingerprint(codes, levels > _QUIET * np.quantile(levels, 0.9))


class FingerprintIndex:
    """The codes of some known cuts, to be looked for in other recordings."""

    def __init__(self, cuts: Sequence[Cut]) -> None:
        codes, are_loud = zip(*parallel_map(Fingerprint.of, cuts, "Fingerprints"), strict=True)
        self._splits = splits_of([len(of_cut) for of_cut in codes])
        self._codes, self._is_loud = np.concatenate(codes), np.concatenate(are_loud)
        frames = np.flatnonzero(self._is_loud)
        keys = _keys(self._codes[frames])
        counts = np.bincount(keys, minlength=2**_KEY_BITS)
        counts[counts > _MOST_NAMESAKES] = 0
        order = keys.argsort(kind="stable")
        self._frames = frames[order[counts[keys[order]] > 0]]  # sorted by key
        self._key_splits = splits_of(counts)

    def find(self, recording: Fingerprint) -> list[Match]:
        """Return the spans of a recording that hold any of the known audio, in order."""
        codes = recording.codes
        spans: dict[tuple[int, int], tuple[int, int]] = {}  # by known cut and offset, in seconds
        for first in range(0, len(codes), _BLOCK_FRAMES):
            block = np.arange(first, min(first + _BLOCK_FRAMES, len(codes)))
            for cut, offset, start, end in self._matches(codes, block):
                key = cut, round(offset * _SHIFT / _RATE)
                earlier_start, earlier_end = spans.get(key, (start, end))
                spans[key] = min(start, earlier_start), max(end, earlier_end)
        seconds = _SHIFT / _RATE
        return sorted(
            Match(seconds * max(start, 0), seconds * min(end, len(codes)), cut)
            for (cut, _), (start, end) in spans.items()
        )

    def _matches(self, codes: np.ndarray, block: np.ndarray) -> Iterator[tuple[int, ...]]:
        """Yield the known cut, the offset and the span in ``codes`` of each match of a block."""
        rows, entries = expand(self._key_splits, _keys(codes[block]))
        frames, known = block[rows], self._frames[entries]
        cuts = np.searchsorted(self._splits, known, "right") - 1
        firsts, ends = self._splits[cuts], self._splits[cuts + 1]

        ours, theirs = frames[:, None] + _CONTEXT, known[:, None] + _CONTEXT
        compared = (ours >= 0) & (ours < len(codes))
        compared &= (theirs >= firsts[:, None]) & (theirs < ends[:, None])
        compared &= self._is_loud.take(theirs, mode="clip")
        differences = codes.take(ours, mode="clip") ^ self._codes.take(theirs, mode="clip")
        errors = _BIT_COUNTS[(differences * compared).view(np.uint8)].sum(1)
        counts = compared.sum(1)
        is_match = (counts >= _MIN_COMPARED) & (errors <= _MAX_BIT_ERRORS * 32 * counts)

        offsets, reach = frames - known, round(_REACH * _RATE / _SHIFT)
        starts = np.maximum(firsts + offsets, frames - reach)
        stops = np.minimum(ends + offsets, frames + reach)
        yield from np.column_stack([cuts, offsets, starts, stops])[is_match].tolist()


def _keys(codes: np.ndarray) -> np.ndarray:
    return (codes >> (32 - _KEY_BITS)).astype(np.int64)


def _band_energies(cut: Cut) -> Iterator[np.ndarray]:
    """Yield the energies, (frames, 33), a block at a time. Frame 0 is centred on the start."""
    half, window = np.zeros(_WINDOW // 2, np.float32), np.hanning(_WINDOW).astype(np.float32)
    waiting = half
    blocks = (
        resample(block, cut.sampling_rate, _RATE, zero_crossings=6) for block in read_in_blocks(cut)
    )
    for block in chain(blocks, [half]):
        waiting = np.concatenate([waiting, block])
        if len(waiting) >= _WINDOW:
            frames = sliding_window_view(waiting, _WINDOW)[::_SHIFT]
            power = np.square(abs(np.fft.rfft(frames * window)[:, : _BAND_EDGES[-1]]))
            yield np.add.reduceat(power, _BAND_EDGES[:-1], axis=1).astype(np.float32)
            waiting = waiting[_SHIFT * len(frames) :]
