"""A vote on letters, in which recognisers mend each other's letters and spaces.

A vote on words sees nothing in common between ``kawsakunchik`` and ``kawsa kunchi``, so where words
are long it drops some and doubles others. This is minimum Bayes risk decoding by segments, with a
loss that counts letters as well as words:

1. Every sentence of every recogniser is aligned to one of them, the pivot, and is cut where the
   pivot has its spaces. That gives a row of slots, in each of which some strings compete.
2. Each slot takes the string with the fewest expected errors. That may be one that nobody proposed.

It reads only text, so the recognisers may differ in their lexicons, subwords and frame rates.
"""

import re
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import accumulate, groupby, pairwise
from statistics import fmean
from typing import NamedTuple

from rapidfuzz.distance import Levenshtein

from combo.language.spelling import DEFAULT_SPELLING, Spelling, compose
from combo.scoring.hypotheses import Hypothesis, Word, without_overlaps

# Two slots are one if a recogniser runs a word across their edge with a higher probability.
_MOST_CROSSING = 0.15
_MOST_CANDIDATES = 8  # So many of a slot's likeliest strings may win it, or lend it their letters.

NBest = Sequence[tuple[Sequence[Word], float]]  # sentences with their probabilities, the best first
Calibrate = Callable[[float | None], float]  # from a confidence to the chance of being right


class LetterNetwork:
    """The sentences of several recognisers for one utterance, cut into a row of slots.

    >>> lists = [[([Word(text, 0, 1)], 1.0)] for text in ("kawsey", "kausay", "gawsay")]
    >>> LetterNetwork(lists).consensus([1 / 3] * 3, word_cost=0.5, null_confidence=0.7).text
    'kawsay'

    Args:
        lists: Each recogniser's sentences. The first one's best is the pivot, and wins ties.
        spelling: Letters are compared in the form to which this folds their words.
        calibrations: A map for each recogniser's confidences. By default they count as they are.
    """

    def __init__(
        self,
        lists: Sequence[NBest],
        spelling: Spelling = DEFAULT_SPELLING,
        calibrations: Sequence[Calibrate | None] = (),
    ) -> None:
        fold = cache(spelling.fold)
        members = [
            [
                _Sentence(words, [fold(word.text) for word in words], probability)
                for words, probability in nbest or [((), 1.0)]
            ]
            for nbest in lists
        ]
        self._written: dict[str, str] = {}  # the first spelling of each folded word
        for sentences in members:
            for sentence in sentences:
                for folded, word in zip(sentence.folded, sentence.words, strict=True):
                    self._written.setdefault(folded, word.text)

        pivot = members[0][0].folded
        cuts = [[sentence.cuts(pivot) for sentence in sentences] for sentences in members]
        calibrations = calibrations or [None] * len(members)
        voters = list(zip(members, cuts, calibrations, strict=True))
        self._slots = [
            [_votes(*voter, edges) for voter in voters]
            for edges in pairwise(_shared_edges(members, cuts))
        ]

    def consensus(
        self, shares: Sequence[float], word_cost: float, null_confidence: float
    ) -> Hypothesis:
        """Return the words with the fewest expected errors.

        Each recogniser gives a string its share, times the string's probability in its list or the
        confidence of the string's words, whichever is lower.

        Args:
            shares: The weight of each recogniser. They add up to one.
            word_cost: A wrong word costs as much as this many wrong letters, beside its own.
            null_confidence: This multiplies a vote for no word, or for words with no confidence.

        Returns:
            Timed words. The confidence of each is the weight of the strings that hold it.
        """
        words: list[Word] = []
        is_in_word = False
        for slot in self._slots:
            weights, sources = _pooled(slot, shares, null_confidence)
            winner = _least_risk(weights, word_cost)
            if not winner:
                continue
            pieces = _timed_words(winner, weights, sources)
            if is_in_word and not winner.startswith(" "):
                pieces[0] = _joined(words.pop(), pieces[0])
            words += pieces
            is_in_word = not winner.endswith(" ")
        return Hypothesis(without_overlaps([self._as_written(word) for word in words]))

    def _as_written(self, word: Word) -> Word:
        """Spell a word as its first proposal does. A new one is in capitals if all others are."""
        if word.text in self._written:
            return word._replace(text=self._written[word.text])
        are_capitals = "".join(self._written.values()).isupper()
        return word._replace(text=compose(word.text.upper() if are_capitals else word.text))


class _Sentence:
    """A sentence as a string of letters, in which each word is followed by a space."""

    def __init__(self, words: Sequence[Word], folded: list[str], probability: float) -> None:
        self.words, self.folded, self.probability = words, folded, probability
        self.text = _spaced(folded)
        self.offsets = list(accumulate((len(word) + 1 for word in folded), initial=0))

    def cuts(self, pivot: list[str]) -> list[int]:
        """Return the offsets at which this sentence meets the edges of the pivot's slots.

        The pivot has a slot for each word, and one around and between them for any inserted words.
        Words are aligned first, and then the letters of each stretch in which the words differ.
        """
        cuts = [0]
        for stretch in _stretches(pivot, self.folded):
            offsets = self.offsets[stretch.second.start : stretch.second.stop + 1]
            if not stretch.is_equal:
                theirs = pivot[stretch.first]
                positions = _positions(_spaced(theirs), _spaced(self.folded[stretch.second]))
                edges = accumulate((len(word) + 1 for word in theirs), initial=0)
                offsets = [offsets[0] + positions[edge] for edge in edges]
            for start_and_end in pairwise(offsets):
                cuts += start_and_end
        return [*cuts, len(self.text)]

    def confidence(self, start: int, end: int) -> float | None:
        """Return the mean confidence of the words between two offsets, if they have any."""
        words = self.words[self._word_at(start) : self._word_at(end - 1) + 1] if start < end else ()
        confidences = [word.confidence for word in words if word.confidence is not None]
        return fmean(confidences) if confidences else None

    def time(self, offset: int) -> float:
        """Return the second at which an offset falls, if the letters of a word last alike."""
        index = self._word_at(min(offset, len(self.text) - 1))
        word = self.words[index]
        share = (offset - self.offsets[index]) / max(len(self.folded[index]), 1)
        return word.end if share >= 1 else word.start + share * (word.end - word.start)

    def _word_at(self, offset: int) -> int:
        return bisect_right(self.offsets, offset) - 1


@dataclass
class _Vote:
    """A string's probability in one list, and what the best sentence that has it says of it."""

    probability: float
    confidence: float | None
    sentence: _Sentence
    offset: int

    def weight(self, null_confidence: float) -> float:
        """Return the probability, or any lower confidence, since a short list is too sure."""
        if self.confidence is None:
            return self.probability * null_confidence
        return min(self.probability, self.confidence)


class _Stretch(NamedTuple):
    """The parts of two sequences that an alignment puts side by side."""

    is_equal: bool
    first: slice
    second: slice


def _shared_edges(
    members: Sequence[Sequence[_Sentence]], cuts: Sequence[Sequence[list[int]]]
) -> list[int]:
    """Return the edges of the pivot's slots at which every recogniser is sure that a word ends."""

    def crossing(sentences: Sequence[_Sentence], own_cuts: Sequence[list[int]], edge: int) -> float:
        return sum(
            sentence.probability
            for sentence, offsets in zip(sentences, own_cuts, strict=True)
            if offsets[edge] and sentence.text[offsets[edge] - 1] != " "
        )

    return [
        edge
        for edge in range(len(cuts[0][0]))
        if all(crossing(*pair, edge) <= _MOST_CROSSING for pair in zip(members, cuts, strict=True))
    ]


def _votes(
    sentences: Sequence[_Sentence],
    cuts: Sequence[list[int]],
    calibrate: Calibrate | None,
    edges: tuple[int, int],
) -> dict[str, _Vote]:
    """Gather what one recogniser's sentences hold between two edges."""
    first, last = edges
    votes: dict[str, _Vote] = {}
    for sentence, offsets in zip(sentences, cuts, strict=True):
        start, end = offsets[first], offsets[last]
        text = sentence.text[start:end]
        if text not in votes:
            confidence = sentence.confidence(start, end)
            if text and calibrate is not None:
                confidence = calibrate(confidence)
            votes[text] = _Vote(0.0, confidence, sentence, start)
        votes[text].probability += sentence.probability
    return votes


def _pooled(
    slot: Sequence[Mapping[str, _Vote]], shares: Sequence[float], null_confidence: float
) -> tuple[dict[str, float], dict[str, _Vote]]:
    """Return the weight of each string in a slot, and the first vote for it."""
    weights: dict[str, float] = {}
    sources: dict[str, _Vote] = {}
    for votes, share in zip(slot, shares, strict=True):
        for text, vote in votes.items():
            weights[text] = weights.get(text, 0.0) + share * vote.weight(null_confidence)
            sources.setdefault(text, vote)
    return weights, sources


def _least_risk(weights: Mapping[str, float], word_cost: float) -> str:
    """Return the string whose weighted distance from the others is least.

    The search starts at the best of those that were proposed, and takes the letters of another,
    one difference at a time, for as long as that lowers the risk.
    """
    candidates = sorted(weights, key=lambda text: -weights[text])[:_MOST_CANDIDATES]
    if 2 * weights[candidates[0]] >= sum(weights.values()):
        return candidates[0]  # By the triangle inequality, nothing beats half of the weight.
    voters = [(text, text.split(), weight) for text, weight in weights.items()]

    @cache
    def risk(candidate: str) -> float:
        own_words, distance = candidate.split(), Levenshtein.distance
        losses = (
            weight * (distance(candidate, text) + word_cost * distance(own_words, words))
            for text, words, weight in voters
        )
        return round(sum(losses), 9)  # Rounding errors must not break a tie.

    best = min(candidates, key=risk)
    while True:
        mended = (text for other in candidates for text in _mendings(best, other))
        better = min([best, *mended], key=risk)
        if better == best:
            return best
        best = better


def _mendings(text: str, other: str) -> Iterator[str]:
    """Yield ``text`` with the letters of ``other`` in one stretch where the two differ."""
    for is_equal, own, theirs in _stretches(text, other):
        if not is_equal:
            yield text[: own.start] + other[theirs] + text[own.stop :]


def _timed_words(
    text: str, weights: Mapping[str, float], sources: Mapping[str, _Vote]
) -> list[Word]:
    """Return the words of a slot's winner, with the times of the nearest string that has a vote."""
    nearest = min(filter(None, sources), key=lambda other: Levenshtein.distance(text, other))
    source, positions = sources[nearest], _positions(text, nearest)
    words = []
    for match in re.finditer("[^ ]+", text):
        start, end = (source.sentence.time(source.offset + positions[at]) for at in match.span())
        support = sum(weight for other, weight in weights.items() if match[0] in other.split())
        words.append(Word(match[0], start, end, min(support, 1.0)))
    return words


def _joined(head: Word, tail: Word) -> Word:
    """Return the word whose two parts have won neighbouring slots."""
    confidence = min(head.confidence or 0.0, tail.confidence or 0.0)
    return Word(head.text + tail.text, head.start, tail.end, confidence)


def _stretches(first: Sequence[str], second: Sequence[str]) -> Iterator[_Stretch]:
    """Align two sequences by edit distance, and yield the stretches that are equal or differ."""
    if first == second:
        yield _Stretch(True, slice(0, len(first)), slice(0, len(second)))
        return
    steps = Levenshtein.opcodes(first, second)
    for is_equal, group in groupby(steps, lambda step: step.tag == "equal"):
        run = list(group)
        own = slice(run[0].src_start, run[-1].src_end)
        yield _Stretch(is_equal, own, slice(run[0].dest_start, run[-1].dest_end))


def _positions(text: str, other: str) -> list[int]:
    """Return the offset in ``other`` that is aligned to each offset in ``text``, with its end.

    >>> _positions("abc", "acx")
    [0, 1, 2, 3]
    """
    positions = [0]
    for step in Levenshtein.opcodes(text, other):
        letters = range(1, step.src_end - step.src_start + 1)
        positions += [min(step.dest_start + count, step.dest_end) for count in letters]
    if text:
        positions[-1] = len(other)
    return positions


def _spaced(words: Sequence[str]) -> str:
    return "".join(f"{word} " for word in words)
