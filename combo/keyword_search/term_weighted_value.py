"""NIST's measure of a search, against the true words of some recordings.

The value of a term is ``1 - P(miss) - BETA * P(false alarm)``. Each second in which the term is not
said is one trial for a false alarm. The *term-weighted value* is the mean over the terms that are
said at all, so a perfect search has 1, and one that finds nothing has 0. See Fiscus, Ajot, Garofolo
and Doddington, "Results of the 2006 spoken term detection evaluation".
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np

from combo.common.errors import abridge, input_error, require
from combo.keyword_search.hits import BETA, Candidates
from combo.keyword_search.matching import LONGEST_PAUSE
from combo.keyword_search.terms import SearchVocabulary, Term
from combo.scoring.ctm import read_ctm
from combo.scoring.hypotheses import Word

_TOLERANCE = 0.5  # seconds by which the middle of a right hit may lie outside the true words


class Occurrence(NamedTuple):
    """A place where a term is really said. Times are in seconds."""

    recording: int
    start: float
    end: float


class TermCounts(NamedTuple):
    """How often a term is said, and how many of its hits are right and wrong."""

    said: int
    found: int
    false_alarms: int


@dataclass(frozen=True)
class TermWeightedValue:
    """The term-weighted value of a search, and the counts behind it.

    Attributes:
        value: It is 1 at best, and has no lower bound. It is None if no term is said.
        terms: The number of terms that are said. No others count.
        said: How often they are said in all.
        found: How many of their hits are right.
        false_alarms: How many are wrong.
    """

    value: float | None
    terms: int
    said: int
    found: int
    false_alarms: int

    @staticmethod
    def of(counts: Iterable[TermCounts], seconds: float) -> "TermWeightedValue":
        """Return the value of terms with these counts, in so many seconds of audio."""
        counts = [term for term in counts if term.said]
        require(
            all(term.said < seconds for term in counts),
            "The recordings are too short to measure: a term is said once a second or more.",
        )
        values = [
            found / said - BETA * false_alarms / (seconds - said)
            for said, found, false_alarms in counts
        ]
        totals = np.array(counts, int).reshape(-1, 3).sum(axis=0).tolist()
        return TermWeightedValue(fmean(values) if values else None, len(counts), *totals)


class TimedReference:
    """The true words of some recordings.

    Args:
        tracks: The words of each channel in order of time, after the number of its recording.
        units: Their spelling rule says which words are the same.
    """

    def __init__(
        self, tracks: Iterable[tuple[int, Sequence[Word]]], units: SearchVocabulary
    ) -> None:
        # Each word has the tracks that hold it, with their recordings and its place in them.
        self._places: dict[str, list[tuple[int, list[Word], int]]] = defaultdict(list)
        for recording, written in tracks:
            words = [
                word._replace(text=text) for word in written for text in units.words(word.text)
            ]
            for index, word in enumerate(words):
                self._places[word.text].append((recording, words, index))

    @property
    def words(self) -> list[str]:
        """Return the different words, in sorted order."""
        return sorted(self._places)

    def occurrences(self, term: Term) -> list[Occurrence]:
        """Return where a term is said, with no long pause between its words."""
        patterns = [re.escape(word) for word in term.words]
        if term.open_start:
            patterns[0] = f".*{patterns[0]}"
        if term.open_end:
            patterns[-1] = f"{patterns[-1]}.*"
        first_words: Iterable[str] = term.words[:1]
        if term.open_start or term.open_end:
            first_words = filter(re.compile(patterns[0]).fullmatch, self._places)
        found = []
        for first_word in first_words:
            for recording, words, index in self._places.get(first_word, []):
                run = words[index : index + len(patterns)]
                texts = [word.text for word in run]
                is_term = len(run) == len(patterns) and all(map(re.fullmatch, patterns, texts))
                pauses = (after.start - before.end for before, after in pairwise(run))
                if is_term and round(max(pauses, default=0), 6) <= LONGEST_PAUSE:
                    found.append(Occurrence(recording, run[0].start, run[-1].end))
        return found


def read_reference(
    path: Path, ids: Sequence[str], encoding: str | None = None
) -> dict[str, list[Sequence[Word]]]:
    """Return the words of each channel of each recording that a CTM file has, by its id.

    Raises:
        InputError: If the file is no CTM, or names a recording that is not among ``ids``.
    """
    tracks = read_ctm(path, encoding)
    if not tracks:
        raise input_error(path, "the file holds no words")
    by_ctm_id = {re.sub(r"\s", "_", name): name for name in ids}
    if missing := sorted({name for name, _ in tracks} - by_ctm_id.keys()):
        advice = "Make the file with combo align times=recording"
        raise input_error(path, f"the index has no recording named {abridge(missing)}. {advice}")
    by_id: dict[str, list[Sequence[Word]]] = defaultdict(list)
    for (name, _), hypothesis in tracks.items():
        by_id[by_ctm_id[name]].append(hypothesis.words)
    return dict(by_id)


def are_right(
    candidates: Candidates, scores: np.ndarray, occurrences: Sequence[Occurrence]
) -> np.ndarray:
    """Return whether each candidate is right. No two can be right for one occurrence.

    As many are paired as can be, and those with higher scores go first. So the candidates above any
    threshold are judged as they would be without the others.
    """
    middles = (candidates.starts + candidates.ends) / 2
    near: dict[int, list[int]] = defaultdict(list)  # the occurrences that each candidate could be
    for number, (recording, start, end) in enumerate(occurrences):
        is_near = (start - _TOLERANCE <= middles) & (middles <= end + _TOLERANCE)
        for candidate in np.flatnonzero(is_near & (candidates.recordings == recording)).tolist():
            near[candidate].append(number)
    owners: dict[int, int] = {}  # the candidate that has each occurrence

    def pair(candidate: int, tried: set[int]) -> bool:
        """Give a candidate an occurrence that is free, or whose owner can take another."""
        for occurrence in near[candidate]:
            if occurrence not in tried:
                tried.add(occurrence)
                if occurrence not in owners or pair(owners[occurrence], tried):
                    owners[occurrence] = candidate
                    return True
        return False

    is_right = np.zeros(len(scores), bool)
    for candidate in sorted(near, key=lambda candidate: -scores[candidate]):
        is_right[candidate] = pair(candidate, set())
    return is_right
