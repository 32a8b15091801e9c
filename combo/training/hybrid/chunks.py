"""Utterances cut into chunks, in batches of one length, which so need no padding."""

import math
from typing import NamedTuple

import numpy as np

from combo.common.ragged import rows_of, splits_of

_JITTER = 0.25  # of a chunk, by which each cut moves from one epoch to the next
_FEWEST_STEPS = 2


class Chunks(NamedTuple):
    utterances: np.ndarray  # by their places
    firsts: np.ndarray  # frames
    length: int  # in frames, of a whole number of steps

    def part(self, chosen: slice) -> "Chunks":
        return Chunks(self.utterances[chosen], self.firsts[chosen], self.length)

    def times(self, subsampling: int) -> np.ndarray:
        """The frame in the middle of each step, and first of the step before the chunk."""
        return (
            self.firsts[:, None]
            + np.arange(-subsampling, self.length, subsampling)
            + subsampling // 2
        )


def epoch_of_chunks(
    lengths: np.ndarray,
    chunk_frames: float,
    batch_frames: float,
    subsampling: int,
    random: np.random.Generator,
) -> list[Chunks]:
    """Batches in a random order. Each chunk is trimmed at random to the shortest of its batch.

    It loses a few frames more, so that its steps can fall on any frames.
    """
    counts = np.ceil(lengths / chunk_frames).astype(np.int64)
    splits = splits_of(counts)
    owners = rows_of(splits)
    places = np.arange(len(owners)) - splits[owners]
    moved = places + (places > 0) * random.uniform(-_JITTER, _JITTER, len(places))
    firsts = (moved * lengths[owners] / counts[owners]).astype(np.int64)
    sizes = np.where(places + 1 < counts[owners], np.roll(firsts, -1), lengths[owners]) - firsts
    steps = (sizes + 1) // subsampling - 1

    order, batches = np.lexsort((random.random(len(steps)), -steps)), []
    order = order[steps[order] >= _FEWEST_STEPS]
    while len(order):
        chosen, order = np.split(order, [math.ceil(batch_frames / sizes[order[0]])])
        length = int(steps[chosen[-1]]) * subsampling
        shifts = random.integers(sizes[chosen] - length + 1)
        batches.append(Chunks(owners[chosen], firsts[chosen] + shifts, length))
    return [batches[index] for index in random.permutation(len(batches))]
