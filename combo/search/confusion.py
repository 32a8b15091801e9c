"""Confusion networks: a lattice's words gathered into a row of slots of rivals.

See Mangu, Brill and Stolcke, "Finding consensus in speech recognition". Their clustering is
cubic in the arcs. Here the words of a slot must share a frame, which takes one pass and keeps
the same promises: no path has two words in a slot, and every path meets the slots in order.
"""

from dataclasses import dataclass

import numpy as np

from combo.common.jit import kernel
from combo.graphs.vocabulary import UNKNOWN_WORD
from combo.search.frame_posteriors import FramePosteriors, TimedWords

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
