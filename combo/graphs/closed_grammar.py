"""A user's grammar, in the numbers of a vocabulary."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from combo.common.ragged import splits_of_rows
from combo.corpus.language.word_fsa import WordArc
from combo.graphs.acceptor import EPSILON, NOWHERE
from combo.graphs.grammar import Grammar
from combo.graphs.graph import FINAL
from combo.graphs.vocabulary import UNKNOWN_WORD, Vocabulary


def closed_grammar(arcs: Sequence[WordArc], vocabulary: Vocabulary) -> Grammar:
    """Every state must lie on a path, and no epsilon may follow another."""
    states = {state: n for n, state in enumerate(sorted({arc.source for arc in arcs}))}
    numbers = {**vocabulary.numbers, "": EPSILON}
    rows = sorted(
        (states[arc.source], FINAL, NOWHERE, arc.score)
        if arc.target is None
        else (states[arc.source], numbers[arc.word], states[arc.target], arc.score)
        for arc in arcs
    )
    sources, labels, targets, scores = np.array(rows).T
    return Grammar(
        0,
        splits_of_rows(sources.astype(np.int64), len(states)),
        targets.astype(np.int32),
        labels.astype(np.int32),
        scores.astype(np.float32),
        closed=True,
    )


def is_sentence(grammar: Grammar, labels: Sequence[int]) -> bool:
    """Whether a closed grammar has these words, but for ``<unk>``, which results leave out."""

    def following(states: set[int], *wanted: int) -> set[int]:
        arcs = (slice(*grammar.splits[state : state + 2]) for state in states)
        targets = (grammar.targets[own][np.isin(grammar.labels[own], wanted)] for own in arcs)
        return {target for own in targets for target in own.tolist()}

    states = {grammar.start}
    for label in [*labels, FINAL]:
        reached = states
        while reached := following(reached, EPSILON, UNKNOWN_WORD) - states:
            states = states | reached
        states = following(states, label)
    return bool(states)


def renumbered(grammar: Grammar, old: Vocabulary, new: Vocabulary) -> Grammar:
    """Vocabularies number their words in sorted order, so the arcs stay sorted."""
    numbers = np.array([new.numbers.get(word, 0) for word in old.words], np.int32)
    labels = np.where(grammar.labels > 0, numbers[grammar.labels.clip(0)], grammar.labels)
    return replace(grammar, labels=labels)
