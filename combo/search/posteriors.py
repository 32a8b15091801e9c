"""What the posteriors of a lattice's words give: confidences, confusion networks, word graphs.

All three start from :class:`TimedWords`, the arcs of a lattice without its states.

- :class:`FramePosteriors` is the posterior of each word at each frame, summed over the arcs that
  hold it there. See Wessel, Schlüter, Macherey and Ney, "Confidence measures for large vocabulary
  continuous speech recognition".
- A :class:`ConfusionNetwork` gathers the words into a row of slots of competitors, which Kaldi
  calls a sausage. See Mangu, Brill and Stolcke, "Finding consensus in speech recognition".
- A word graph (:func:`union`) is a lattice with one state for each time, and one arc for each word,
  start and end. It follows section 3 of Kosaka, Goto, Ito and Kato, "Lecture speech recognition by
  combining word graphs of various acoustic models".
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from combo.common.jit import kernel
from combo.graphs.fsa import FINAL, pack_arcs
from combo.graphs.vocabulary import UNKNOWN_WORD
from combo.search.lattice import Lattice, Weights, forward_backward

_POSTERIOR_FLOOR = 1e-12  # keeps the mean times of a word defined


class TimedWords(NamedTuple):
    """Words with their first frames, their ends and their posteriors. Each field is (words,)."""

    labels: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    posteriors: np.ndarray

    def take(self, chosen: np.ndarray) -> "TimedWords":
        """Return the words that a mask or an array of indices chooses."""
        return TimedWords(*(field[chosen] for field in self))

    def weighted(self, weight: float) -> "TimedWords":
        """Return these words with their posteriors multiplied by ``weight``."""
        return self._replace(posteriors=weight * self.posteriors)

    @staticmethod
    def joined(parts: Iterable["TimedWords"]) -> "TimedWords":
        """Return the words of one part after another's."""
        return TimedWords(*map(np.concatenate, zip(*parts, strict=True)))

    def merged(self) -> "TimedWords":
        """Add up the entries with the same word, start and end, and sort them by their starts."""
        ordered = self.take(np.lexsort((self.labels, self.ends, self.starts)))
        keys = (ordered.labels, ordered.starts, ordered.ends)
        firsts = np.flatnonzero(np.diff(keys, prepend=-2).any(axis=0))  # no key is ever -2
        return ordered.take(firsts)._replace(posteriors=np.add.reduceat(ordered.posteriors, firsts))


_Timed = TypeVar("_Timed", Lattice, TimedWords)


def arc_words(lattice: Lattice, weights: Weights, scale: float = 1.0) -> TimedWords:
    """Return each arc of ``lattice`` with its posterior, as ``lattice-arc-post`` does.

    ``scale`` multiplies all scores, so one below 1 flattens the posteriors. Pauses are among the
    results, and so are the final arcs, which take no frame. A caller selects those that it needs.
    """
    _, posteriors = forward_backward(lattice, scale * lattice.weighted(weights))
    return TimedWords(lattice.labels, lattice.starts, lattice.ends, posteriors)


class FramePosteriors:
    """The posterior of each word at each frame.

    It is a step function on an axis that lays the time lines of all labels end to end, so its size
    follows the arcs, and not frames times words. It answers for any of the words that it was made
    from, each of which must take a frame.
    """

    def __init__(self, words: TimedWords) -> None:
        self._stride = int(words.ends.max(initial=0)) + 1
        self._steps, step_indices = np.unique(self._keys(words), return_inverse=True)
        # A word's posterior is added at its start, and taken off again at its end.
        changes = np.concatenate([words.posteriors, -words.posteriors])
        self._levels = np.bincount(step_indices, changes).cumsum()

    def peaks(self, words: TimedWords) -> np.ndarray:
        """Return each word's highest posterior over its frames, which is Wessel's C_max."""
        return _maxima(self._levels, *self._spans(words))

    def sums(self, words: TimedWords) -> np.ndarray:
        """Return the expected number of each word's frames at which it is right."""
        areas = np.concatenate([[0], np.cumsum(self._levels[:-1] * np.diff(self._steps))])
        first, end = self._spans(words)
        return areas[end] - areas[first]

    def _keys(self, words: TimedWords) -> np.ndarray:
        """Return where on the axis all the words start, and then where they end."""
        origins = words.labels.astype(np.int64) * self._stride
        return np.concatenate([origins + words.starts, origins + words.ends])

    def _spans(self, words: TimedWords) -> np.ndarray:
        """Return the steps at which the words start and end, (2, words)."""
        return np.searchsorted(self._steps, self._keys(words)).reshape(2, -1)


@dataclass(frozen=True)
class ConfusionNetwork:
    """A row of slots, in each of which some words compete.

    What a slot's posteriors lack of one is the posterior of no word.

    Attributes:
        slots: The slot of each word. They rise from zero, with none left out.
        words: One entry for each word of each slot. Its times are means, and so fractional.
    """

    slots: np.ndarray
    words: TimedWords

    @staticmethod
    def gather(slots: np.ndarray, words: TimedWords) -> "ConfusionNetwork":
        """Add up the entries of each word in each slot, and average their times."""
        stride = int(words.labels.max(initial=0)) + 1
        keys, entries = np.unique(slots * stride + words.labels, return_inverse=True)
        weights = words.posteriors.clip(_POSTERIOR_FLOOR)
        totals = np.bincount(entries, weights)
        starts = np.bincount(entries, weights * words.starts) / totals
        ends = np.bincount(entries, weights * words.ends) / totals
        return ConfusionNetwork(keys // stride, TimedWords(keys % stride, starts, ends, totals))

    @staticmethod
    def from_arcs(arcs: TimedWords) -> "ConfusionNetwork":
        """Return the network of a lattice's arcs. Pauses and unknown words count as no word."""
        words = arcs.take(arcs.labels > UNKNOWN_WORD).merged()
        return ConfusionNetwork.gather(assign_slots(words), words)

    @property
    def masses(self) -> np.ndarray:
        """Return the posterior that each slot holds a word at all."""
        return np.bincount(self.slots, self.words.posteriors)

    def consensus(self) -> TimedWords:
        """Return the likeliest word of each slot, unless it is likelier to hold no word."""
        order = np.lexsort((-self.words.posteriors, self.slots))
        best = self.words.take(order[np.diff(self.slots, prepend=-1) > 0])
        return best.take(best.posteriors > 1 - self.masses)


def assign_slots(words: TimedWords) -> np.ndarray:
    """Return the slot of each word in a confusion network.

    Mangu's clustering is cubic in the arcs. Here the words of a slot must share a frame, which
    takes one pass and keeps the same promises: no path has two words in a slot, and every path
    meets the slots in order. The surest words go first, and so lay out the slots.
    """
    peaks = FramePosteriors(words).peaks(words)
    order = np.lexsort((-words.posteriors, -peaks.round(9)))
    labels, starts, ends = (field.astype(np.int64) for field in words[:3])
    frames = _shared_frames(labels, starts, ends, order, int(ends.max(initial=0)))
    return np.unique(frames, return_inverse=True)[1]


def union(lattices: Sequence[Lattice]) -> Lattice:
    """Return the word graph of all the lattices' arcs (Kosaka's Eqs. 11 and 12).

    A word that ends at a time may be followed by any that starts then, whichever lattice proposed
    it. The scores are zero.
    """
    words = [
        TimedWords(lattice.labels, lattice.starts, lattice.ends, np.zeros(len(lattice.arcs)))
        for lattice in lattices
    ]
    return word_graph_of(distinct_words(words))


def distinct_words(lattices: Sequence[TimedWords]) -> TimedWords:
    """Return the arcs of the lattices' word graph, in the order of their starts.

    There is one for each word, start and end, with the sum of the posteriors that it has.
    """
    words = TimedWords.joined(with_frames(lattices))
    takes_frames = words.starts < words.ends  # any other arc would be a loop
    return words.take(takes_frames | (words.labels == FINAL)).merged()


def with_frames(lattices: Sequence[_Timed]) -> Sequence[_Timed]:
    """Return the lattices that have frames, or all of them if none has.

    The final arc of one without frames would let the paths of a word graph end at their start.
    """
    return [lattice for lattice in lattices if lattice.ends.any()] or lattices


def word_graph_of(words: TimedWords, scores: np.ndarray | None = None) -> Lattice:
    """Return the word graph whose arcs are these :func:`distinct_words`.

    ``scores`` gives their graph scores, which are otherwise zero, as the acoustic ones are.
    """
    times = np.unique(words.starts)  # of the states; the final one comes after them
    sources = np.searchsorted(times, words.starts)
    targets = np.where(words.labels == FINAL, len(times), np.searchsorted(times, words.ends))
    zeros = np.zeros(len(words.labels), np.float32)
    arcs = pack_arcs(sources, targets, words.labels, zeros if scores is None else scores)
    return Lattice(arcs, words.starts, words.ends, zeros, zeros)


@kernel
def _maxima(values: np.ndarray, firsts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the maximum of each span ``values[first:end]``."""
    maxima = np.full(len(firsts), -np.inf)
    for span in range(len(firsts)):
        for value in values[firsts[span] : ends[span]]:  # an array's max() would import SciPy
            maxima[span] = max(maxima[span], value)
    return maxima


@kernel
def _shared_frames(
    labels: np.ndarray, starts: np.ndarray, ends: np.ndarray, order: np.ndarray, num_frames: int
) -> np.ndarray:
    """Return, for each word, a frame that all the words of its slot share.

    A slot owns the frames that its words share. Words are taken in ``order``, and each joins a slot
    that owns some of its frames: one that has the same word if it can, and then the one whose first
    word overlaps it best. If there is none, it opens a slot.
    """
    frame_slots = np.full(num_frames, -1)  # a slot goes by the number of its first word
    shared_starts, shared_ends, slots = starts.copy(), ends.copy(), np.empty_like(order)
    slot_labels = {(-1, -1)}  # slots and their labels; a first entry tells numba the types
    for word in order:
        start, end = starts[word], ends[word]
        slot, best, frame = word, 0.0, start
        while frame < end:
            other = frame_slots[frame]
            if other < 0:
                frame += 1
                continue
            overlap = min(end, ends[other]) - max(start, starts[other])
            fit = overlap / (end - start + ends[other] - starts[other])
            # The overlap gives a half at most, so having the same word counts for more.
            fit += (other, labels[word]) in slot_labels
            if fit > best:
                slot, best = other, fit
            frame = shared_ends[other]
        # The slot shrinks to the frames that it shares with its new word.
        frame_slots[shared_starts[slot] : shared_ends[slot]] = -1
        shared_starts[slot], shared_ends[slot] = (
            max(shared_starts[slot], start),
            min(shared_ends[slot], end),
        )
        frame_slots[shared_starts[slot] : shared_ends[slot]] = slots[word] = slot
        slot_labels.add((slot, labels[word]))
    return shared_starts[slots]
