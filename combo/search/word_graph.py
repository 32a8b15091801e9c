"""Word graphs, whose states are times, and their expansion by the phones around each word.

After section 3 of Kosaka, Goto, Ito and Kato, "Lecture speech recognition by combining word graphs
of various acoustic models".
"""

from collections.abc import Sequence

import numpy as np

from combo.graphs.graph import FINAL, pack_arcs
from combo.search.frame_posteriors import TimedWords
from combo.search.lattice import Lattice


def union(lattices: Sequence[Lattice]) -> Lattice:
    """Eqs. 11 and 12: one arc for each word, start and end. Its scores are zero.

    A word that ends at a time may be followed by any that starts then, whoever proposed it.
    """
    arcs = [TimedWords(a.labels, a.starts, a.ends, np.zeros(len(a.arcs))) for a in lattices]
    return graph_of(distinct_words(arcs))


def distinct_words(lattices: Sequence[TimedWords]) -> TimedWords:
    """The arcs of :func:`union`, with summed posteriors. Lattices of no frames add nothing."""
    words = TimedWords.joined([each for each in lattices if each.ends.any()] or lattices)
    return words.take((words.starts < words.ends) | (words.labels == FINAL)).merged()


def graph_of(words: TimedWords, scores: np.ndarray | None = None) -> Lattice:
    """The word graph of :func:`distinct_words`."""
    times, zeros = np.unique(words.starts), np.zeros(len(words.labels), np.float32)
    targets = np.where(words.labels == FINAL, len(times), np.searchsorted(times, words.ends))
    sources = np.searchsorted(times, words.starts)
    arcs = pack_arcs(sources, targets, words.labels, zeros if scores is None else scores)
    return Lattice(arcs, words.starts, words.ends, zeros, zeros)
