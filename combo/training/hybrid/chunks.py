"""Utterances cut into chunks, in batches of a few shapes, which need no padding.

A batch has chunks of one length, which is that of a bucket, and each bucket has one number of
chunks. So a GPU can record the update of each shape once, and replay it.
"""

import math
from typing import NamedTuple

import numpy as np

from combo.common.ragged import rows_of, splits_of

_JITTER = 0.25  # of a chunk, by which each cut moves from one epoch to the next
_FEWEST_STEPS = 2
_BUCKET_RATIO = 2**0.25  # of each bucket's length to the next shorter one's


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
    """Cut utterances of these ``lengths`` anew, and return their batches in a random order.

    Each chunk takes the length of the nearest bucket that its utterance can hold. So, as in Kaldi,
    neighbours overlap a little or leave a small gap.
    """
    owners, firsts, sizes = _cut(lengths, chunk_frames, random)
    # A chunk leaves a few frames of its utterance spare, so that its steps can fall on any frames.
    most_steps = (lengths[owners] + 1) // subsampling - 1
    steps = np.minimum(math.sqrt(_BUCKET_RATIO) * sizes / subsampling, most_steps).astype(np.int64)
    longest_first = np.lexsort((random.random(len(steps)), -steps))
    waiting = longest_first[steps[longest_first] >= _FEWEST_STEPS]

    batches, waiting_steps = [], steps[waiting]
    while len(waiting):
        count, bucket = _next_shape(waiting_steps, batch_frames / subsampling)
        chosen, waiting, waiting_steps = waiting[:count], waiting[count:], waiting_steps[count:]
        length = bucket * subsampling
        spare = sizes[chosen] - length
        shifts = random.integers(np.minimum(spare, 0), np.maximum(spare, 0) + 1)
        starts = (firsts[chosen] + shifts).clip(0, lengths[owners[chosen]] - length)
        batches.append(Chunks(owners[chosen], starts, length))
    return [batches[index] for index in random.permutation(len(batches))]


def _cut(
    lengths: np.ndarray, chunk_frames: float, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the utterance, the first frame and the size of pieces that cover the utterances."""
    counts = np.ceil(lengths / chunk_frames).astype(np.int64)
    splits = splits_of(counts)
    owners = rows_of(splits)
    places = np.arange(len(owners)) - splits[owners]
    moved = places + (places > 0) * random.uniform(-_JITTER, _JITTER, len(places))
    firsts = (moved * lengths[owners] / counts[owners]).astype(np.int64)
    ends = np.where(places + 1 < counts[owners], np.roll(firsts, -1), lengths[owners])
    return owners, firsts, ends - firsts


def _next_shape(steps: np.ndarray, batch_steps: float) -> tuple[int, int]:
    """Return how many of the waiting chunks make the next batch, and the steps of each.

    ``steps`` are the most that each may have, in falling order. Chunks that are too few to fill a
    batch of their own bucket join the next one. Those that would lose half of their length by that
    make a smaller batch.
    """
    bucket = _bucket_within(steps[0])
    while 2 * bucket > steps[0]:
        count = math.ceil(batch_steps / bucket)
        if count <= len(steps) and steps[count - 1] >= bucket:
            return count, bucket
        if bucket == _FEWEST_STEPS:
            break
        bucket = _bucket_within(bucket - 1)
    count = int(np.count_nonzero(_BUCKET_RATIO**2 * steps >= steps[0]))
    return count, _bucket_within(steps[count - 1])


def _bucket_within(steps: int) -> int:
    """Return the longest bucket that has at most so many steps."""
    buckets = np.rint(_FEWEST_STEPS * _BUCKET_RATIO ** np.arange(80))
    return int(buckets[buckets <= steps][-1])
