"""From a trellis to a word lattice, by the word-pair approximation.

A word that ends at a node keeps only its best start for each graph state that it can follow. That
state stands for the word before it, as far as the LM and the tree care. The best path is exact.
"""

import numpy as np

from combo.common.jit import kernel
from combo.common.ragged import expand, splits_of, splits_of_rows
from combo.graphs.graph import FINAL, Graph, pack_arcs
from combo.graphs.vocabulary import NO_WORD
from combo.search.aligned import AlignedLattice
from combo.search.config import Pruning
from combo.search.lattice import Lattice, Weights
from combo.search.paths import state_scores
from combo.search.trellis import Trellis

# A stretch of trellis within one word, or one link. ``predecessor`` is the graph state at
# ``origin``, and ``total`` is the best score from the start of the utterance along it. It ends
# with the trellis arc ``link``, which extends the stretch ``shorter`` unless it begins the word.
_STRETCH = np.dtype(
    [(name, np.int32) for name in ("origin", "predecessor", "word", "begins", "link", "shorter")]
    + [("total", np.float64)]
    + [(name, np.float32) for name in ("acoustic", "graph", "lm")]
)


def word_lattice(
    trellis: Trellis,
    graph: Graph,
    begins: np.ndarray,
    pruning: Pruning,
    begins_phone: np.ndarray | None = None,
) -> AlignedLattice:
    """The words of ``trellis``, which was searched on ``graph``, each with its best alignment.

    ``begins`` says which transitions of the HMMs begin a word. For a graph of subword units,
    ``begins_phone`` says which begin a phone: a piece then begins after a labelled phone.
    """
    scores = trellis.weighted(pruning.acoustic_scale)
    forward, backward = state_scores(trellis, scores, summed=False)
    order = np.argsort(trellis.targets, kind="stable")
    graph_arcs, is_final = trellis.graph_arcs[order], trellis.labels[order] == FINAL
    links = np.empty(len(order), _STRETCH)
    links["origin"], links["predecessor"] = trellis.sources[order], graph.sources[graph_arcs]
    links["link"] = order
    links["word"] = np.where(is_final, FINAL, graph.words[graph_arcs])
    links["begins"] = is_final | begins[graph.transitions[graph_arcs]]
    if begins_phone is not None:
        enters = begins_phone[graph.transitions[graph_arcs]]
        ends = (links["origin"], trellis.targets[order])
        links["begins"] |= enters & _follows_label(*ends, enters, links["word"] > NO_WORD)
    links["total"], links["acoustic"] = scores[order], trellis.acoustic_scores[order]
    links["graph"], links["lm"] = trellis.scores[order], graph.lm_scores[graph_arcs]

    incoming = splits_of_rows(trellis.targets, trellis.num_states)
    cutoffs = forward[-1] - pruning.lattice_beam - 1e-4 - backward
    stretches, splits = _follow_words(links, incoming, forward, cutoffs)
    is_boundary = np.zeros(trellis.num_states, bool)
    is_boundary[links["origin"][links["begins"] > 0]] = is_boundary[-1] = True
    boundaries = np.flatnonzero(is_boundary)
    chosen, kept = expand(splits, boundaries)
    by_origin = np.argsort(stretches["origin"][kept], kind="stable")
    lasts, targets = kept[by_origin], boundaries[chosen[by_origin]]
    words = stretches[lasts]

    frames = np.full(trellis.num_states, trellis.frames.max(), np.int32)
    frames[trellis.sources] = trellis.frames
    numbers = np.cumsum(is_boundary) - 1
    lattice = Lattice(
        pack_arcs(numbers[words["origin"]], numbers[targets], words["word"], words["graph"]),
        frames[words["origin"]],
        frames[targets],
        words["acoustic"],
        words["lm"],
    )
    kept = lattice.within(Weights(1 / pruning.acoustic_scale), pruning.lattice_beam + 1e-2)
    lattice = lattice.subset(kept)
    steps = _trace_back(stretches, lasts[kept], splits_of(lattice.ends - lattice.starts))
    return AlignedLattice(
        lattice, trellis.labels[steps], graph.transitions[trellis.graph_arcs[steps]]
    )


@kernel
def _follows_label(
    sources: np.ndarray, targets: np.ndarray, enters: np.ndarray, labelled: np.ndarray
) -> np.ndarray:
    """Whether each link, in the order of targets, leaves a node in a phone that had a label."""
    in_last_phone = np.zeros(targets.max() + 1, np.bool_)
    for link in range(len(sources)):
        if labelled[link] or (in_last_phone[sources[link]] and not enters[link]):
            in_last_phone[targets[link]] = True
    return in_last_phone[sources]


@kernel
def _trace_back(stretches: np.ndarray, lasts: np.ndarray, splits: np.ndarray) -> np.ndarray:
    """The trellis arc of each frame of each word."""
    steps = np.empty(splits[-1], np.int32)
    for word, stretch in enumerate(lasts):
        for place in range(splits[word + 1] - 1, splits[word] - 1, -1):
            steps[place], stretch = stretches[stretch].link, stretches[stretch].shorter
    return steps


@kernel
def _follow_words(
    links: np.ndarray, incoming: np.ndarray, forward: np.ndarray, cutoffs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each node, the best stretches from a word's start to it."""
    stretches, count = np.empty(2 * len(links), links.dtype), 0
    splits = np.zeros(len(incoming), np.int64)
    for node in range(1, len(forward)):
        for link in links[incoming[node] : incoming[node + 1]]:
            first, end = (0, 1) if link.begins else (splits[link.origin], splits[link.origin + 1])
            if count + end - first > len(stretches):
                grown = np.empty(2 * (count + end - first), links.dtype)
                grown[:count] = stretches[:count]
                stretches = grown
            for earlier in range(first, end):
                total = link.total + (
                    forward[link.origin] if link.begins else stretches[earlier].total
                )
                if total < cutoffs[node]:
                    continue
                stretches[count] = link if link.begins else stretches[earlier]
                new = stretches[count]
                new.total = total
                if not link.begins:
                    new.word = new.word if link.word == NO_WORD else link.word
                    new.link, new.shorter = link.link, earlier
                    new.acoustic += link.acoustic
                    new.graph += link.graph
                    new.lm += link.lm
                rival = splits[node]
                while (
                    stretches[rival].predecessor != new.predecessor
                    or stretches[rival].word != new.word
                ):
                    rival += 1
                if rival == count:
                    count += 1
                elif total > stretches[rival].total:
                    stretches[rival] = new
        splits[node + 1] = count
    return stretches[:count], splits
