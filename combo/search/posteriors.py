"""The posterior of each word at each frame, summed over the lattice arcs that hold it there.

See Wessel, Schlüter, Macherey and Ney, "Confidence measures for large vocabulary continuous
speech recognition".
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from combo.common.jit import kernel
from combo.graphs.fsa import FINAL, pack_arcs
from combo.graphs.vocabulary import UNKNOWN_WORD
from combo.search.lattice import Lattice, Weights, forward_backward

# --- The posterior of each word at each frame, summed over the lattice arcs that hold it there.
#
# See Wessel, Schlüter, Macherey and Ney, "Confidence measures for large vocabulary continuous
# speech recognition".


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


# --- Confusion networks: a lattice's words gathered into a row of slots of rivals.
#
# See Mangu, Brill and Stolcke, "Finding consensus in speech recognition". Their clustering is
# cubic in the arcs. Here the words of a slot must share a frame, which takes one pass and keeps
# the same promises: no path has two words in a slot, and every path meets the slots in order.

_LEAST_POSTERIOR = 1e-12  # keeps the mean times of a word defined


@dataclass(frozen=True)
class ConfusionNetwork:
    """What a slot's posteriors lack of one is the posterior of no word."""

    slots: np.ndarray  # of each word, rising from zero with none left out
    words: TimedWords  # with fractional frames

    @staticmethod
    def gather(slots: np.ndarray, words: TimedWords) -> "ConfusionNetwork":
        """Add up the entries of each word in each slot, and average their times."""
        stride = int(words.labels.max(initial=0)) + 1
        keys, places = np.unique(slots * stride + words.labels, return_inverse=True)
        weights = words.posteriors.clip(_LEAST_POSTERIOR)
        totals = np.bincount(places, weights)
        starts, ends = (np.bincount(places, weights * times) / totals for times in words[1:3])
        return ConfusionNetwork(keys // stride, TimedWords(keys % stride, starts, ends, totals))

    @staticmethod
    def from_arcs(arcs: TimedWords) -> "ConfusionNetwork":
        """The network of a lattice's arcs. Pauses and unknown words count as no word."""
        words = arcs.take(arcs.labels > UNKNOWN_WORD).merged()
        return ConfusionNetwork.gather(assign_slots(words), words)

    @property
    def masses(self) -> np.ndarray:
        """The posterior that each slot holds a word at all."""
        return np.bincount(self.slots, self.words.posteriors)

    def consensus(self) -> TimedWords:
        """The likeliest word of each slot, unless no word is likelier."""
        order = np.lexsort((-self.words.posteriors, self.slots))
        best = self.words.take(order[np.diff(self.slots, prepend=-1) > 0])
        return best.take(best.posteriors > 1 - self.masses)


def assign_slots(words: TimedWords) -> np.ndarray:
    """The slot of each word. The surest words go first, and so lay out the slots."""
    peaks = FramePosteriors(words).peaks(words)
    order = np.lexsort((-words.posteriors, -peaks.round(9)))
    labels, starts, ends = (field.astype(np.int64) for field in words[:3])
    frames = _shared_frames(labels, starts, ends, order, int(ends.max(initial=0)))
    return np.unique(frames, return_inverse=True)[1]


@kernel
def _shared_frames(
    labels: np.ndarray, starts: np.ndarray, ends: np.ndarray, order: np.ndarray, num_frames: int
) -> np.ndarray:
    """For each word, a frame that all the words of its slot share.

    A slot owns the frames that its words share. A word joins a slot that owns some of its frames:
    one that has the same word if it can, and then the one whose first word overlaps it best.
    """
    owners = np.full(num_frames, -1)  # a slot goes by the number of its first word
    firsts, lasts, slots = starts.copy(), ends.copy(), np.empty_like(order)
    held = {(-1, -1)}  # slots and their labels; a first entry tells numba the types
    for word in order:
        start, end = starts[word], ends[word]
        slot, best, frame = word, 0.0, start
        while frame < end:
            other = owners[frame]
            if other < 0:
                frame += 1
                continue
            overlap = min(end, ends[other]) - max(start, starts[other])
            fit = overlap / (end - start + ends[other] - starts[other])
            fit += (other, labels[word]) in held
            if fit > best:
                slot, best = other, fit
            frame = lasts[other]
        owners[firsts[slot] : lasts[slot]] = -1
        firsts[slot], lasts[slot] = max(firsts[slot], start), min(lasts[slot], end)
        owners[firsts[slot] : lasts[slot]] = slots[word] = slot
        held.add((slot, labels[word]))
    return firsts[slots]


# --- Word graphs: lattices with one state for each time, and one arc for each word, start and end.
#
# After section 3 of Kosaka, Goto, Ito and Kato, "Lecture speech recognition by combining word
# graphs
# of various acoustic models".

Timed = TypeVar("Timed", Lattice, TimedWords)


def union(lattices: Sequence[Lattice]) -> Lattice:
    """Eqs. 11 and 12: the word graph of all the lattices' arcs. Its scores are zero.

    A word that ends at a time may be followed by any that starts then, whoever proposed it.
    """
    words = [
        TimedWords(lattice.labels, lattice.starts, lattice.ends, np.zeros(len(lattice.arcs)))
        for lattice in lattices
    ]
    return graph_of(distinct_words(words))


def distinct_words(lattices: Sequence[TimedWords]) -> TimedWords:
    """One entry for each word, start and end, with summed posteriors, in order of their starts."""
    words = TimedWords.joined(with_frames(lattices))
    takes_frames = words.starts < words.ends  # any other arc would be a loop
    return words.take(takes_frames | (words.labels == FINAL)).merged()


def with_frames(lattices: Sequence[Timed]) -> Sequence[Timed]:
    """Those that have frames, if any has. Another's final arc would end paths at their start."""
    return [each for each in lattices if each.ends.any()] or lattices


def graph_of(words: TimedWords, scores: np.ndarray | None = None) -> Lattice:
    """The word graph whose arcs are these :func:`distinct_words`."""
    times = np.unique(words.starts)  # of the states; the final one comes after them
    sources = np.searchsorted(times, words.starts)
    targets = np.where(words.labels == FINAL, len(times), np.searchsorted(times, words.ends))
    zeros = np.zeros(len(words.labels), np.float32)
    arcs = pack_arcs(sources, targets, words.labels, zeros if scores is None else scores)
    return Lattice(arcs, words.starts, words.ends, zeros, zeros)
