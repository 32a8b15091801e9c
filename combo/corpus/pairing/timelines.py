"""Compares tiers, to tell whether they annotate the same speech."""

import math
import re
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import accumulate

from combo.corpus.formats.base import Annotation
from combo.corpus.orthography.characters import compose

_SAMPLE = 100  # annotations that stand for a tier
_NEIGHBOURS = 200  # the most annotations that one is compared with
_SAME_TIME = 0.1  # seconds


class Timeline:
    """A tier's annotations, which can be looked up by time."""

    def __init__(self, annotations: Sequence[Annotation]) -> None:
        self._annotations = sorted(annotations, key=lambda each: each.start)
        self._starts = [each.start for each in self._annotations]
        self._reach = list(accumulate(map(end_of, self._annotations), max))
        self._sample = self._annotations[:: len(annotations) // _SAMPLE + 1]

    def during(self, annotation: Annotation) -> list[Annotation]:
        """The annotations that overlap ``annotation``."""
        first = bisect_right(self._reach, annotation.start)
        last = min(bisect_left(self._starts, end_of(annotation)), first + _NEIGHBOURS)
        return [each for each in self._annotations[first:last] if end_of(each) > annotation.start]

    def covered(self, annotation: Annotation) -> float:
        """The share of the time of ``annotation`` that this tier annotates too."""
        start, end = annotation.start, end_of(annotation)
        shared = sum(min(end, end_of(a)) - max(start, a.start) for a in self.during(annotation))
        if math.isinf(end):
            return float(shared > 0)
        return min(shared / (end - start), 1.0) if end > start else 0.0

    def overlap(self, other: "Timeline") -> float:
        """The larger of the shares of each tier that the other covers."""
        return max(
            _mean([second.covered(each) for each in first._sample])
            for first, second in ((self, other), (other, self))
        )

    def interjects(self, other: "Timeline") -> bool:
        """Whether this tier fills little of the other's annotations in which it has text."""
        hosts = [host for each in self._sample for host in other.during(each)]
        return _mean([self.covered(host) for host in hosts]) < 0.4

    def coincidence(self, other: "Timeline") -> float:
        """The share of this tier's annotations that start and end with one of the other's."""
        return _mean(
            [any(_same_times(each, a) for a in other.during(each)) for each in self._sample]
        )

    def repeats(self, other: "Timeline") -> bool:
        """Whether this tier's text is mostly that which the other has at the same time."""
        found = [
            letters(each.text) in letters("".join(a.text for a in others))
            for each in self._sample
            if (others := other.during(each))
        ]
        return _mean(found) >= 0.7


def letters(text: str) -> str:
    """Text without its spaces, punctuation and letter case."""
    return re.sub(r"[\W_]", "", compose(text).casefold())


def end_of(annotation: Annotation) -> float:
    return math.inf if annotation.end is None else annotation.end


def _same_times(first: Annotation, second: Annotation) -> bool:
    same_end = first.end == second.end or abs(end_of(first) - end_of(second)) < _SAME_TIME
    return same_end and abs(first.start - second.start) < _SAME_TIME


def _mean(values: Sequence[float]) -> float:
    return sum(values) / len(values) if values else 0.0
