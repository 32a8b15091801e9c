"""N-best ROVER: sentences aligned into slots, in which words gather their sentences' posteriors.

As section 4.2 of Goel, Sainath, Ramabhadran, Olsen, Nahamoo and Kanevsky describes it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from combo.corpus.orthography.spelling import DEFAULT_SPELLING, Spelling
from combo.fusion.alignment import GAP, align
from combo.scoring.hypotheses import Hypothesis, Word, without_overlaps


class Sentence(NamedTuple):
    words: Sequence[Word]
    score: float  # a log probability, up to a constant for its list


def nbest_rover(
    lists: Sequence[Sequence[Sentence]],
    shares: Sequence[float],
    scale: float,
    spelling: Spelling = DEFAULT_SPELLING,
) -> Hypothesis:
    """The likeliest word of each slot. An empty list votes for no words."""
    weighted: list[tuple[Sequence[Word], float]] = []
    for sentences, share in zip(lists, shares, strict=True):
        sentences = sentences or [Sentence((), 0.0)]
        scores = scale * np.array([sentence.score for sentence in sentences])
        masses = np.exp(scores - scores.max())
        weighted += zip(
            (each.words for each in sentences), share * masses / masses.sum(), strict=True
        )
    weighted = sorted((pair for pair in weighted if pair[1] > 0), key=lambda pair: -pair[1])
    spellings: dict[str, str] = {}
    for words, _ in weighted:
        for word in words:
            spellings.setdefault(spelling.fold(word.text), word.text)
    numbers, texts = {key: n for n, key in enumerate(spellings)}, list(spellings.values())

    slots, total = np.zeros((0, len(texts), 3)), 0.0  # each word's mass, and its weighted times
    for words, mass in weighted:
        labels = np.array([numbers[spelling.fold(word.text)] for word in words], np.int64)
        posteriors = slots[:, None, :, 0] / (total or 1)
        places, items = align(1 - posteriors[:, :, labels], posteriors.sum(2), np.ones(len(labels)))
        grown = np.zeros((len(places), len(texts), 3))
        grown[places != GAP] = slots
        votes = np.array([(1, word.start, word.end) for word in words]).reshape(-1, 3)
        grown[np.flatnonzero(items != GAP), labels] += mass * votes
        slots, total = grown, total + mass

    winners = []
    for slot in slots:
        mass, start, end = slot[best := slot[:, 0].argmax()].tolist()
        if mass > total - slot[:, 0].sum():
            winners.append(Word(texts[best], start / mass, end / mass, min(mass / total, 1.0)))
    return Hypothesis(without_overlaps(winners))
