"""From a trellis to a word lattice, by the word-pair approximation.

A word that ends at a node keeps only its best start for each graph state that it can follow. That
state stands for the word before it, as far as the LM and the tree care. The best path is exact.
"""

from collections.abc import Callable, Sequence
from dataclasses import fields

import numpy as np

from combo.common.jit import kernel
from combo.common.ragged import expand, rows_of, splits_of, splits_of_rows
from combo.config.decoding import Pruning
from combo.graphs.compiler import follow_words
from combo.graphs.fsa import FINAL, Graph, pack_arcs
from combo.graphs.vocabulary import NO_WORD, Vocabulary
from combo.language.subwords import JOINER
from combo.search.lattice import AlignedLattice, Lattice, Trellis, Weights, state_scores

# --- From a trellis to a word lattice, by the word-pair approximation.
#
# A word that ends at a node keeps only its best start for each graph state that it can follow. That
# state stands for the word before it, as far as the LM and the tree care. The best path is exact.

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


# --- Between lattices of subword units and lattices of whole words.

_BEAM = 8.0  # around the best path, in the units of graph scores
_RIVALS = 30  # words of one length in pieces that may go on from a state; there could be millions

# A run of arcs from a word's start. ``text`` numbers its letters, and ``total`` is the best score
# from the start of the utterance along it.
_RUN = np.dtype(
    [(name, np.int64) for name in ("origin", "start", "state", "end", "text")]
    + [(name, np.float64) for name in ("total", "graph", "acoustic", "lm")]
)


def join_pieces(
    lattice: Lattice, weights: Weights, vocabulary: Vocabulary, label_of: Callable[[str], int]
) -> Lattice:
    """An arc for each word that the paths near the best spell, labelled by ``label_of`` its text.

    The best path under ``weights``, whose insertion penalty is for whole words, is kept.
    """
    labels, units = lattice.labels, lattice.labels.clip(0)
    is_last = (labels > NO_WORD) & vocabulary.ends_word[units]
    scores = lattice.weighted(weights, is_last)
    forward, backward = state_scores(lattice, scores, summed=False)
    splits, texts = lattice.splits.astype(np.int64), _Texts(vocabulary.words)

    starts = np.union1d([0], lattice.targets[_ends_between_words(lattice, vocabulary)])
    runs = np.zeros(len(starts), _RUN)
    runs["origin"], runs["state"], runs["total"] = starts, starts, forward[starts]
    runs["start"][:] = lattice.starts[splits[starts].clip(max=len(labels) - 1)]
    finished = []
    while len(runs):
        chosen, arcs = expand(splits, runs["state"])
        totals = runs["total"][chosen] + scores[arcs]
        near = totals + backward[lattice.targets[arcs]] >= forward[-1] - _BEAM
        runs, arcs = runs[chosen[near]], arcs[near]
        # A search that found no way to the end may stop inside a word, which then ends there.
        finished.append(runs[(labels[arcs] == FINAL) & (runs["text"] > 0)])
        runs, arcs, totals = (each[labels[arcs] != FINAL] for each in (runs, arcs, totals[near]))
        runs["state"], runs["end"] = lattice.targets[arcs], lattice.ends[arcs]
        runs["total"] = totals
        runs["text"] = texts.extended(runs["text"], labels[arcs])
        runs["graph"] += lattice.scores[arcs]
        runs["acoustic"] += lattice.acoustic_scores[arcs]
        runs["lm"] += lattice.lm_scores[arcs]
        is_over = is_last[arcs] | (runs["text"] == 0)
        finished.append(runs[is_over])
        runs = _best_at_each_state(_distinct(runs[~is_over]))

    words, finals = _distinct(np.concatenate(finished)), np.flatnonzero(labels == FINAL)
    used, places = np.unique(words["text"], return_inverse=True)
    numbers = np.array([label_of(texts.all[n]) if n else NO_WORD for n in used.tolist()], np.int32)
    arcs = pack_arcs(words["origin"], words["state"], numbers[places], words["graph"])
    ours = (arcs, words["start"], words["end"], words["acoustic"], words["lm"])
    theirs = (getattr(lattice, field.name) for field in fields(Lattice))
    joined = Lattice(
        *(np.concatenate([a.astype(b.dtype), b[finals]]) for a, b in zip(ours, theirs, strict=True))
    )
    joined = joined.subset(np.argsort(joined.sources, kind="stable"))
    return joined.subset(joined.within(weights, _BEAM))


def _ends_between_words(lattice: Lattice, vocabulary: Vocabulary) -> np.ndarray:
    """The arcs after which a word may begin. No pause follows a pause."""
    labels = lattice.labels
    is_last = (labels > NO_WORD) & vocabulary.ends_word[labels.clip(0)]
    is_between = np.zeros(lattice.num_states, bool)
    is_between[0] = is_between[lattice.targets[is_last]] = True
    return is_last | ((labels == NO_WORD) & is_between[lattice.sources])


class _Texts:
    """Numbers for the beginnings of words. The empty one is zero."""

    def __init__(self, units: Sequence[str]) -> None:
        self._units, self._numbers, self.all = units, {"": 0}, [""]

    def extended(self, texts: np.ndarray, labels: np.ndarray) -> np.ndarray:
        pairs, places = np.unique(texts * len(self._units) + labels, return_inverse=True)
        numbers = []
        for pair in pairs.tolist():
            text, label = divmod(pair, len(self._units))
            longer = self.all[text] + (self._units[label].strip(JOINER) if label else "")
            if longer not in self._numbers:
                self._numbers[longer] = len(self.all)
                self.all.append(longer)
            numbers.append(self._numbers[longer])
        return np.array(numbers, np.int64)[places]


def _distinct(runs: np.ndarray) -> np.ndarray:
    """The best of the runs that spell the same text between the same states."""
    runs = runs[np.lexsort((-runs["total"], runs["text"], runs["origin"], runs["state"]))]
    keys = [runs[name] for name in ("text", "origin", "state")]
    return runs[np.diff(keys, prepend=-1).any(axis=0)]


def _best_at_each_state(runs: np.ndarray) -> np.ndarray:
    runs = runs[np.lexsort((-runs["total"], runs["state"]))]
    return runs[np.arange(len(runs)) - np.searchsorted(runs["state"], runs["state"]) < _RIVALS]


def split_words(lattice: Lattice, units: Sequence[Sequence[int]]) -> Lattice:
    """Each arc as a chain of the ``units`` of its label, which share its frames equally."""
    chains = [[FINAL] if label == FINAL else units[label] for label in lattice.labels.tolist()]
    splits = splits_of([len(chain) for chain in chains])
    arcs = rows_of(splits)
    sizes, steps = np.diff(splits)[arcs], np.arange(len(arcs)) - splits[arcs]
    # A state takes the number of its first arc, so that inner states lie between the old ones.
    numbers = splits[lattice.splits.astype(np.int64)]
    sources = np.where(steps == 0, numbers[lattice.sources[arcs]], np.arange(len(arcs)))
    targets = np.where(steps == sizes - 1, numbers[lattice.targets[arcs]], np.arange(len(arcs)) + 1)
    frames = (lattice.ends - lattice.starts)[arcs]
    pieces = Lattice(
        pack_arcs(sources, targets, np.concatenate(chains), lattice.scores[arcs] / sizes),
        (lattice.starts[arcs] + frames * steps // sizes).astype(np.int32),
        (lattice.starts[arcs] + frames * (steps + 1) // sizes).astype(np.int32),
        (lattice.acoustic_scores[arcs] / sizes).astype(np.float32),
        (lattice.lm_scores[arcs] / sizes).astype(np.float32),
    )
    return pieces.subset(np.argsort(sources, kind="stable"))


def without_broken_words(lattice: Lattice, vocabulary: Vocabulary) -> Lattice | None:
    """The paths whose pieces add up to words, if there are any."""
    if vocabulary.subwords is None:
        return lattice
    columns = (lattice.sources, lattice.targets, lattice.labels)
    kept, sources, targets = follow_words(*columns, np.zeros(1, np.int64), vocabulary)
    if not (lattice.labels[kept] == FINAL).any():
        return None
    attributes = (lattice.starts, lattice.ends, lattice.acoustic_scores, lattice.lm_scores)
    arcs = pack_arcs(sources, targets, lattice.labels[kept], lattice.scores[kept])
    whole = Lattice(arcs, *(each[kept] for each in attributes))
    return whole.subset(np.argsort(sources, kind="stable")).connected()
