"""Between lattices of subword units and lattices of whole words."""

from collections.abc import Callable, Sequence
from dataclasses import fields

import numpy as np

from combo.common.ragged import expand, rows_of, splits_of
from combo.corpus.language.subwords import JOINER
from combo.graphs.graph import FINAL, pack_arcs
from combo.graphs.vocabulary import NO_WORD, Vocabulary
from combo.graphs.word_boundaries import follow_words
from combo.search.lattice import Lattice, Weights
from combo.search.paths import state_scores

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
