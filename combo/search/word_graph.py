"""Word graphs: lattices with one state for each time, and one arc for each word, start and end.

After section 3 of Kosaka, Goto, Ito and Kato, "Lecture speech recognition by combining word graphs
of various acoustic models".
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from combo.graphs.graph import FINAL, pack_arcs
from combo.search.frame_posteriors import TimedWords
from combo.search.lattice import Lattice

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
