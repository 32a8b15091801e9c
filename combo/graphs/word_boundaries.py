"""Keeps only the paths on which pieces add up to whole words."""

import numpy as np

from combo.common.ragged import expand, splits_of_rows
from combo.graphs.acceptor import NOWHERE, Acceptor
from combo.graphs.graph import FINAL
from combo.graphs.vocabulary import NO_WORD, Vocabulary


def follow_words(
    sources: np.ndarray,
    targets: np.ndarray,
    labels: np.ndarray,
    starts: np.ndarray,
    vocabulary: Vocabulary,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split each state in two: ``2 * state`` lies between words, and the next one inside a word.

    Returns the arcs that a path can take, each with its new source and target. Pauses and
    epsilons leave a path where it is, but only a script without spaces pauses inside a word.
    """
    order = np.argsort(sources, kind="stable")
    size = int(max(sources.max(), targets.max())) + 1
    splits, reached = splits_of_rows(sources, size), np.zeros(2 * size, bool)
    found, pending = [], 2 * starts
    while len(pending):
        reached[pending] = True
        chosen, arcs = expand(splits, pending // 2)
        arcs, origins = order[arcs], pending[chosen]
        label, inside = labels[arcs], origins % 2 == 1
        is_unit, unit = label > NO_WORD, label.clip(0)
        is_allowed = np.where(is_unit, inside != vocabulary.begins_word[unit], True)
        is_allowed &= ~(inside & (label == FINAL))
        is_allowed &= ~(inside & (label == NO_WORD)) | vocabulary.pauses_inside_words
        ends = 2 * targets[arcs] + np.where(is_unit, ~vocabulary.ends_word[unit], inside)
        found.append(np.stack([arcs, origins, ends])[:, is_allowed])
        following = np.unique(ends[is_allowed & (label != FINAL)])
        pending = following[~reached[following]]
    arcs, origins, ends = np.concatenate(found, axis=1)
    return arcs, origins, ends


def in_whole_words(words: Acceptor, vocabulary: Vocabulary) -> Acceptor:
    """An n-gram over pieces allows any order of them once it backs off. This one does not."""
    if vocabulary.subwords is None:
        return words
    columns = (words.arcs["source"], words.arcs["target"], words.arcs["label"])
    kept, sources, targets = follow_words(*columns, words.starts, vocabulary)
    arcs, states = words.arcs[kept], np.unique([*(2 * words.starts), *targets[targets >= 0]])
    arcs["source"] = np.searchsorted(states, sources)
    arcs["target"] = np.where(arcs["label"] == FINAL, NOWHERE, np.searchsorted(states, targets))
    return Acceptor(arcs, len(states), np.searchsorted(states, 2 * words.starts))
