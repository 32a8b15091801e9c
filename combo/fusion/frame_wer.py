"""Minimum frame-WER decoding of one or several systems' lattices.

See Wessel, Schlüter and Ney, "Explicit word error minimization using word hypothesis posterior
probabilities", and Hoffmeister, Klein, Schlüter and Ney, "Frame based system combination and a
comparison with weighted ROVER and CNC".
"""

from collections.abc import Sequence

import numpy as np

from combo.common.jit import kernel
from combo.graphs.vocabulary import NO_WORD, UNKNOWN_WORD
from combo.search.frame_posteriors import FramePosteriors, TimedWords


def minimum_frame_wer(
    systems: Sequence[TimedWords], shares: Sequence[float], alpha: float
) -> TimedWords:
    """The chain of words and pauses, from any of the systems, with the least expected error.

    A word costs its expected number of wrong frames over ``1 + alpha * (frames - 1)``, under the
    systems' posteriors averaged with ``shares``. The result's posteriors are the words' peaks.
    """
    num_frames = max(int(arcs.ends.max()) for arcs in systems)
    union = TimedWords.joined(
        _padded(arcs, num_frames).weighted(share)
        for arcs, share in zip(systems, shares, strict=True)
    )
    labels = np.where(union.labels > UNKNOWN_WORD, union.labels, NO_WORD)
    words = union._replace(labels=labels).take(union.ends > union.starts).merged()
    frames, lengths = FramePosteriors(words), words.ends - words.starts
    costs = (lengths - frames.sums(words)) / (1 + alpha * (lengths - 1))
    best = words.take(_cheapest_chain(words.starts, words.ends, costs, num_frames))
    return best._replace(posteriors=frames.peaks(best))


def _padded(arcs: TimedWords, num_frames: int) -> TimedWords:
    """With a pause after a lattice that is shorter than the others, or empty."""
    pause = (NO_WORD, int(arcs.ends.max()), num_frames, 1.0)
    return TimedWords(*map(np.append, arcs, pause))


@kernel
def _cheapest_chain(
    starts: np.ndarray, ends: np.ndarray, costs: np.ndarray, num_frames: int
) -> np.ndarray:
    """Words come in order of their starts, and any may follow one that ends there."""
    totals, arriving = np.full(num_frames + 1, np.inf), np.zeros(num_frames + 1, np.int64)
    totals[0] = 0.0
    for word in range(len(costs)):
        total = totals[starts[word]] + costs[word]
        if total < totals[ends[word]]:
            totals[ends[word]], arriving[ends[word]] = total, word
    chain, place, frame = np.empty(num_frames, np.int64), num_frames, num_frames
    while frame > 0 and np.isfinite(totals[frame]):
        place -= 1
        chain[place] = arriving[frame]
        frame = starts[chain[place]]
    return chain[place:]
