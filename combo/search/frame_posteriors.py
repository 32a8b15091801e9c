"""The posterior of each word at each frame, summed over the lattice arcs that hold it there.

See Wessel, Schlüter, Macherey and Ney, "Confidence measures for large vocabulary continuous
speech recognition".
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from combo.common.jit import kernel
from combo.search.lattice import Lattice, Weights
from combo.search.paths import forward_backward


class TimedWords(NamedTuple):
    """Words with their frames and posteriors. Each field is (words,)."""

    labels: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    posteriors: np.ndarray

    def take(self, chosen: np.ndarray) -> "TimedWords":
        return TimedWords(*(field[chosen] for field in self))

    def weighted(self, weight: float) -> "TimedWords":
        return self._replace(posteriors=weight * self.posteriors)

    @staticmethod
    def joined(parts: Iterable["TimedWords"]) -> "TimedWords":
        return TimedWords(*map(np.concatenate, zip(*parts, strict=True)))

    def merged(self) -> "TimedWords":
        """One entry for each word with the same frames, in order of their starts."""
        ordered = self.take(np.lexsort((self.labels, self.ends, self.starts)))
        firsts = np.flatnonzero(np.diff(ordered[:3], prepend=-2).any(axis=0))
        return ordered.take(firsts)._replace(posteriors=np.add.reduceat(ordered.posteriors, firsts))


def arc_words(lattice: Lattice, weights: Weights, scale: float = 1.0) -> TimedWords:
    """One entry for each arc. A ``scale`` below one flattens the posteriors.

    The final arcs are among them and take no frame, so a caller selects the arcs that it needs.
    """
    _, posteriors = forward_backward(lattice, scale * lattice.weighted(weights))
    return TimedWords(lattice.labels, lattice.starts, lattice.ends, posteriors)


class FramePosteriors:
    """A step function on an axis that lays the words' time lines end to end.

    Its size follows the arcs, not frames times words. It answers for any of the words that it
    was made from, each of which must take a frame.
    """

    def __init__(self, words: TimedWords) -> None:
        self._stride = int(words.ends.max(initial=0)) + 1
        self._steps, places = np.unique(self._keys(words), return_inverse=True)
        changes = np.concatenate([words.posteriors, -words.posteriors])
        self._levels = np.bincount(places, changes).cumsum()

    def peaks(self, words: TimedWords) -> np.ndarray:
        """Each word's highest posterior over its frames, which is Wessel's C_max."""
        return _maxima(self._levels, *self._spans(words))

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


@kernel
def _maxima(values: np.ndarray, firsts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    maxima = np.full(len(firsts), -np.inf)
    for span in range(len(firsts)):
        for value in values[firsts[span] : ends[span]]:  # an array's max() would import SciPy
            maxima[span] = max(maxima[span], value)
    return maxima
