"""From a lattice with an arc for each frame, as k2 decodes it, to a lattice of words."""

import numpy as np

from combo.common.jit import kernel
from combo.graphs.graph import Graph, pack_arcs
from combo.graphs.vocabulary import NO_WORD
from combo.search.config import EXHAUSTIVE
from combo.search.lattice import Lattice
from combo.search.trellis import Trellis
from combo.search.word_pairs import word_lattice


def join_frames(frames: Lattice, begins: np.ndarray) -> Lattice:
    """An arc for each run of frames from one that ``begins`` a word or a pause to the next.

    A word keeps its best start for each word that it can follow, so the best path is exact. The
    scores of ``frames`` hold its acoustic scores too, and so do those of the result.
    """
    previous = _last_words(frames.sources, frames.targets, frames.labels, frames.scores)
    # word_lattice asks the graph that was searched for each arc's word, and for a state that
    # stands for the word before it. Here every arc is its own arc of that graph.
    places = np.arange(len(begins))
    arcs = pack_arcs(previous[frames.sources], frames.targets, frames.labels, frames.scores)
    graph = Graph(arcs, frames.labels, places, frames.lm_scores)
    apart = frames.with_scores(frames.scores - frames.acoustic_scores)
    trellis = Trellis(apart.arcs, places, frames.starts, frames.acoustic_scores)
    words = word_lattice(trellis, graph, begins, EXHAUSTIVE).lattice
    return words.with_scores(words.scores + words.acoustic_scores)


@kernel
def _last_words(
    sources: np.ndarray, targets: np.ndarray, labels: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """The last word on the best path to each state."""
    best, words = np.full(targets.max() + 1, -np.inf), np.full(targets.max() + 1, NO_WORD)
    best[0] = 0.0
    for arc in range(len(scores)):
        source, target = sources[arc], targets[arc]
        if best[source] + scores[arc] > best[target]:
            best[target] = best[source] + scores[arc]
            words[target] = labels[arc] if labels[arc] > NO_WORD else words[source]
    return words
