"""The posterior of each word at each frame, summed over the lattice arcs that hold it there.

See Wessel, Schlüter, Macherey and Ney, "Confidence measures for large vocabulary continuous
speech recognition".
"""

from typing import NamedTuple

import numpy as np

from combo.search.lattice import Lattice, Weights
from combo.search.paths import forward_backward


class TimedWords(NamedTuple):
    """Words that take at least one frame each, with their posteriors. Each field is (words,)."""

    labels: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    posteriors: np.ndarray

    def take(self, chosen: np.ndarray) -> "TimedWords":
        return TimedWords(*(field[chosen] for field in self))


def arc_words(lattice: Lattice, weights: Weights, scale: float = 1.0) -> TimedWords:
    """One entry for each arc. A ``scale`` below one flattens the posteriors.

    The final arcs are among them and take no frame, so a caller selects the arcs that it needs.
    """
    _, posteriors = forward_backward(lattice, scale * lattice.weighted(weights))
    return TimedWords(lattice.labels, lattice.starts, lattice.ends, posteriors)


class FramePosteriors:
    """A step function on an axis that lays the words' time lines end to end.

    Its size follows the arcs, not frames times words. It answers for any of the words that it
    was made from.
    """

    def __init__(self, words: TimedWords) -> None:
        self._stride = int(words.ends.max(initial=0)) + 1
        self._steps, places = np.unique(self._keys(words), return_inverse=True)
        changes = np.concatenate([words.posteriors, -words.posteriors])
        self._levels = np.bincount(places, changes).cumsum()

    def peaks(self, words: TimedWords) -> np.ndarray:
        """Each word's highest posterior over its frames, which is Wessel's C_max."""
        spans = zip(*self._spans(words).tolist(), strict=True)
        return np.array([self._levels[first:end].max() for first, end in spans]).clip(0, 1)

    def sums(self, words: TimedWords) -> np.ndarray:
        """The expected number of each word's frames at which it is right."""
        areas = np.concatenate([[0], np.cumsum(self._levels[:-1] * np.diff(self._steps))])
        first, end = self._spans(words)
        return areas[end] - areas[first]

    def _keys(self, words: TimedWords) -> np.ndarray:
        origins = words.labels.astype(np.int64) * self._stride
        return np.concatenate([origins + words.starts, origins + words.ends])

    def _spans(self, words: TimedWords) -> np.ndarray:
        return np.searchsorted(self._steps, self._keys(words)).reshape(2, -1)
