"""Making word lattices: from a trellis, and from a lattice of subword units.

:func:`word_lattice` stands where Kaldi determinises a lattice and aligns it to words. It uses the
word-pair approximation: a word that ends at a node of the trellis keeps only its best start for
each graph state that it can follow. That state stands for the word before it, as far as the LM and
the tree care. The best path is exact.

With an open vocabulary, the labels of that lattice are subword units, or pieces.
:func:`without_broken_words` keeps the paths that spell whole words, :func:`join_pieces` makes a
lattice of those words, and :func:`split_words` goes back to pieces.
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

# A stretch is a path of the trellis from the start of a word, and a link is a stretch of one arc.
#   origin: The node of the trellis at which it starts.
#   predecessor: The graph state at that node.
#   word: Its label, which is NO_WORD until it reaches the arc that has one.
#   begins: Whether its first arc begins a word. Only a link may not.
#   link: Its last arc in the trellis.
#   shorter: The stretch that this arc extends, unless it begins the word.
#   total: The best score from the start of the utterance along it. A link has just its own.
#   acoustic, graph, lm: The sums of these scores over its own arcs.
_STRETCH = np.dtype(
    [(name, np.int32) for name in ("origin", "predecessor", "word", "begins", "link", "shorter")]
    + [("total", np.float64)]
    + [(name, np.float32) for name in ("acoustic", "graph", "lm")]
)

_JOIN_BEAM = 8.0  # around the best path when pieces are joined, in the units of graph scores
# So many unfinished words, of one length in pieces, may go on from a state. There could be
# millions.
_MAX_COMPETITORS = 30

# A run is a path through a lattice of pieces, from the start of a word.
#   origin, start: The state and the frame at which it starts.
#   state, end: The state and the frame that it has reached.
#   text: The number of its letters so far, among the _Texts.
#   total: The best score from the start of the utterance along it.
#   graph, acoustic, lm: The sums of these scores over its own arcs.
_RUN = np.dtype(
    [(name, np.int64) for name in ("origin", "start", "state", "end", "text")]
    + [(name, np.float64) for name in ("total", "graph", "acoustic", "lm")]
)


def word_lattice(
    trellis: Trellis,
    graph: Graph,
    begins: np.ndarray,
    pruning: Pruning,
    begins_phone: np.ndarray | None = None,
) -> AlignedLattice:
    """Return the words of ``trellis`` within the lattice beam, each with its best alignment.

    Args:
        trellis: The result of a search.
        graph: The graph whose arcs the trellis names.
        begins: For each transition of the HMMs, whether it begins a word.
        pruning: The acoustic scale and the lattice beam.
        begins_phone: For a graph of subword units, whether each transition begins a phone. A piece
            then begins after a phone that has a label.
    """
    scores = trellis.weighted(pruning.acoustic_scale)
    forward, backward = state_scores(trellis, scores, summed=False)
    links = _links(trellis, graph, scores, begins, begins_phone)
    incoming = splits_of_rows(trellis.targets, trellis.num_states)
    cutoffs = forward[-1] - pruning.lattice_beam - 1e-4 - backward
    stretches, splits = _best_stretches(links, incoming, forward, cutoffs)

    # The nodes at which a word begins are the lattice's states, and the stretches that end there
    # are its arcs.
    is_boundary = np.zeros(trellis.num_states, bool)
    is_boundary[links["origin"][links["begins"] > 0]] = is_boundary[-1] = True
    boundaries = np.flatnonzero(is_boundary)
    boundary_indices, whole_words = expand(splits, boundaries)
    by_origin = np.argsort(stretches["origin"][whole_words], kind="stable")
    whole_words, targets = whole_words[by_origin], boundaries[boundary_indices[by_origin]]
    words = stretches[whole_words]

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
    survivors = lattice.within(Weights(1 / pruning.acoustic_scale), pruning.lattice_beam + 1e-2)
    lattice = lattice.subset(survivors)
    steps = _trace_back(stretches, whole_words[survivors], splits_of(lattice.ends - lattice.starts))
    return AlignedLattice(
        lattice, trellis.labels[steps], graph.transitions[trellis.graph_arcs[steps]]
    )


def _links(
    trellis: Trellis,
    graph: Graph,
    scores: np.ndarray,
    begins_word: np.ndarray,
    begins_phone: np.ndarray | None,
) -> np.ndarray:
    """Return the arcs of ``trellis`` as records of ``_STRETCH``, in the order of their targets."""
    order = np.argsort(trellis.targets, kind="stable")
    graph_arcs, is_final = trellis.graph_arcs[order], trellis.labels[order] == FINAL
    transitions = graph.transitions[graph_arcs]
    links = np.empty(len(order), _STRETCH)
    links["origin"], links["predecessor"] = trellis.sources[order], graph.sources[graph_arcs]
    links["link"] = order
    links["word"] = np.where(is_final, FINAL, graph.words[graph_arcs])
    links["begins"] = is_final | begins_word[transitions]
    if begins_phone is not None:
        enters_phone, has_label = begins_phone[transitions], links["word"] > NO_WORD
        targets = trellis.targets[order]
        follows_label = _follows_label(links["origin"], targets, enters_phone, has_label)
        links["begins"] |= enters_phone & follows_label
    links["total"], links["acoustic"] = scores[order], trellis.acoustic_scores[order]
    links["graph"], links["lm"] = trellis.scores[order], graph.lm_scores[graph_arcs]
    return links


@kernel
def _follows_label(
    sources: np.ndarray, targets: np.ndarray, enters_phone: np.ndarray, has_label: np.ndarray
) -> np.ndarray:
    """Return whether each link leaves a node in a phone that had a label.

    The links must be in the order of their targets.
    """
    in_last_phone = np.zeros(targets.max() + 1, np.bool_)
    for link in range(len(sources)):
        if has_label[link] or (in_last_phone[sources[link]] and not enters_phone[link]):
            in_last_phone[targets[link]] = True
    return in_last_phone[sources]


@kernel
def _best_stretches(
    links: np.ndarray, incoming: np.ndarray, forward: np.ndarray, cutoffs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find, for each node of a trellis, the best stretches from a word's start to it.

    A node keeps one stretch for each pair of predecessor and word.

    Args:
        links: The trellis's arcs, in the order of their targets.
        incoming: The row splits from a node to the links into it.
        forward: The best score from the start of the utterance to each node.
        cutoffs: The least total with which a stretch into each node is within the lattice beam.

    Returns:
        The stretches, and the row splits from a node to those that end there.
    """
    stretches, count = np.empty(2 * len(links), links.dtype), 0
    splits = np.zeros(len(incoming), np.int64)
    for node in range(1, len(forward)):
        for link in links[incoming[node] : incoming[node + 1]]:
            # A link either opens one stretch, or extends every stretch that ends at its source.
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
                # The new stretch lies just past the node's others, so this search stops there at
                # the latest.
                competitor = splits[node]
                while (
                    stretches[competitor].predecessor != new.predecessor
                    or stretches[competitor].word != new.word
                ):
                    competitor += 1
                if competitor == count:
                    count += 1
                elif total > stretches[competitor].total:
                    stretches[competitor] = new
        splits[node + 1] = count
    return stretches[:count], splits


@kernel
def _trace_back(stretches: np.ndarray, whole_words: np.ndarray, splits: np.ndarray) -> np.ndarray:
    """Return the trellis arc at each frame of each word. ``splits`` divides them among words."""
    steps = np.empty(splits[-1], np.int32)
    for word, stretch in enumerate(whole_words):
        for step in range(splits[word + 1] - 1, splits[word] - 1, -1):
            steps[step], stretch = stretches[stretch].link, stretches[stretch].shorter
    return steps


def without_broken_words(lattice: Lattice, vocabulary: Vocabulary) -> Lattice | None:
    """Return the paths whose pieces add up to words, or None if there are none.

    A lattice of a vocabulary without subwords is returned as it is.
    """
    if vocabulary.subwords is None:
        return lattice
    columns = (lattice.sources, lattice.targets, lattice.labels)
    old_arcs, sources, targets = follow_words(*columns, np.zeros(1, np.int64), vocabulary)
    if not (lattice.labels[old_arcs] == FINAL).any():
        return None
    attributes = (lattice.starts, lattice.ends, lattice.acoustic_scores, lattice.lm_scores)
    arcs = pack_arcs(sources, targets, lattice.labels[old_arcs], lattice.scores[old_arcs])
    whole = Lattice(arcs, *(values[old_arcs] for values in attributes))
    return whole.subset(np.argsort(sources, kind="stable")).connected()


def join_pieces(
    lattice: Lattice, weights: Weights, vocabulary: Vocabulary, label_of: Callable[[str], int]
) -> Lattice:
    """Return a lattice with an arc for each word that the paths near the best spell.

    All words grow from their starts together, by one piece in each round of the loop.

    Args:
        lattice: A lattice of pieces, :func:`without_broken_words`.
        weights: Their insertion penalty is for whole words. The best path under them is kept.
        vocabulary: The pieces.
        label_of: Gives the label of a word's text in the result.
    """
    labels = lattice.labels
    is_last = (labels > NO_WORD) & vocabulary.ends_word[labels.clip(0)]
    scores = lattice.weighted(weights, is_last)
    forward, backward = state_scores(lattice, scores, summed=False)
    splits, texts = lattice.splits.astype(np.int64), _Texts(vocabulary.words)

    starts = np.union1d([0], lattice.targets[_ends_between_words(lattice, is_last)])
    runs = np.zeros(len(starts), _RUN)
    runs["origin"], runs["state"], runs["total"] = starts, starts, forward[starts]
    runs["start"][:] = lattice.starts[splits[starts].clip(max=len(labels) - 1)]
    finished = []
    while len(runs):
        run_indices, arcs = expand(splits, runs["state"])
        totals = runs["total"][run_indices] + scores[arcs]
        near = totals + backward[lattice.targets[arcs]] >= forward[-1] - _JOIN_BEAM
        runs, arcs, totals = runs[run_indices[near]], arcs[near], totals[near]
        is_final = labels[arcs] == FINAL
        # A search that found no way to the end may stop inside a word, which then ends there.
        finished.append(runs[is_final & (runs["text"] > 0)])
        runs, arcs, totals = runs[~is_final], arcs[~is_final], totals[~is_final]
        runs["state"], runs["end"] = lattice.targets[arcs], lattice.ends[arcs]
        runs["total"] = totals
        runs["text"] = texts.extended(runs["text"], labels[arcs])
        runs["graph"] += lattice.scores[arcs]
        runs["acoustic"] += lattice.acoustic_scores[arcs]
        runs["lm"] += lattice.lm_scores[arcs]
        is_over = is_last[arcs] | (runs["text"] == 0)  # a whole word, or a pause between words
        finished.append(runs[is_over])
        runs = _best_at_each_state(_best_distinct_runs(runs[~is_over]))

    words = _best_distinct_runs(np.concatenate(finished))
    used, text_indices = np.unique(words["text"], return_inverse=True)
    text_labels = [label_of(texts.strings[text]) if text else NO_WORD for text in used.tolist()]
    joined = _lattice_of_runs(words, np.array(text_labels, np.int32)[text_indices], lattice)
    return joined.subset(joined.within(weights, _JOIN_BEAM))


def split_words(lattice: Lattice, units: Sequence[Sequence[int]]) -> Lattice:
    """Return ``lattice`` with each word as a chain of the pieces ``units[label]``.

    The pieces share the word's frames and scores equally.
    """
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


def _ends_between_words(lattice: Lattice, is_last: np.ndarray) -> np.ndarray:
    """Return which arcs a word may follow, given which are the last piece of a word.

    One pause may lie between two words, since no pause follows a pause.
    """
    is_between = np.zeros(lattice.num_states, bool)
    is_between[0] = is_between[lattice.targets[is_last]] = True
    return is_last | ((lattice.labels == NO_WORD) & is_between[lattice.sources])


def _lattice_of_runs(runs: np.ndarray, labels: np.ndarray, pieces: Lattice) -> Lattice:
    """Return the lattice of ``runs`` with these labels, and the final arcs of ``pieces``."""
    arcs = pack_arcs(runs["origin"], runs["state"], labels, runs["graph"])
    run_columns = (arcs, runs["start"], runs["end"], runs["acoustic"], runs["lm"])
    is_final, columns = pieces.labels == FINAL, []
    for field, run_column in zip(fields(Lattice), run_columns, strict=True):
        final_column = getattr(pieces, field.name)[is_final]
        columns.append(np.concatenate([run_column.astype(final_column.dtype), final_column]))
    lattice = Lattice(*columns)
    return lattice.subset(np.argsort(lattice.sources, kind="stable"))


class _Texts:
    """A numbering of the beginnings of words, so that arrays can hold them. The empty one is 0."""

    def __init__(self, units: Sequence[str]) -> None:
        self._units, self._numbers, self.strings = units, {"": 0}, [""]

    def extended(self, texts: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Return the number of each text with the letters of its label's piece added."""
        pairs, pair_indices = np.unique(texts * len(self._units) + labels, return_inverse=True)
        numbers = []
        for pair in pairs.tolist():
            text, label = divmod(pair, len(self._units))
            longer = self.strings[text] + (self._units[label].strip(JOINER) if label else "")
            if longer not in self._numbers:
                self._numbers[longer] = len(self.strings)
                self.strings.append(longer)
            numbers.append(self._numbers[longer])
        return np.array(numbers, np.int64)[pair_indices]


def _best_distinct_runs(runs: np.ndarray) -> np.ndarray:
    """Return the best of the runs that spell the same text between the same states."""
    runs = runs[np.lexsort((-runs["total"], runs["text"], runs["origin"], runs["state"]))]
    keys = [runs[name] for name in ("text", "origin", "state")]
    return runs[np.diff(keys, prepend=-1).any(axis=0)]


def _best_at_each_state(runs: np.ndarray) -> np.ndarray:
    """Return the ``_MAX_COMPETITORS`` best runs that have reached each state."""
    runs = runs[np.lexsort((-runs["total"], runs["state"]))]
    ranks = np.arange(len(runs)) - np.searchsorted(runs["state"], runs["state"])
    return runs[ranks < _MAX_COMPETITORS]
