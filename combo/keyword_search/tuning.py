"""Measuring a search on transcribed recordings, and fitting its settings to them.

The weights of the score are fitted by logistic regression, so that it is a probability. The other
settings are chosen by the term-weighted value.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np

from combo.common.errors import InputError
from combo.config.keyword_search import HitScoring
from combo.keyword_search.hits import (
    WEIGHTS,
    Candidates,
    are_hits,
    features,
    logistic,
    score_candidates,
)
from combo.keyword_search.term_weighted_value import (
    Occurrence,
    TermCounts,
    TermWeightedValue,
    TimedReference,
    are_right,
)
from combo.keyword_search.terms import SearchVocabulary, Term

_EDIT_PENALTIES = (1.0, 1.25, 1.5, 2.0, 2.5)
_COUNT_SCALES = (0.5, 0.7, 1.0, 1.5, 2.0)
_PRIOR_PRECISION = 0.25  # of a Gaussian around the present weights, which holds them on little data
_NEWTON_STEPS = 50
_SCORE_BANDS = (0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)


class ScoreBand(NamedTuple):
    """The candidates whose scores lie in a range. If they are calibrated, the last two agree."""

    lowest: float
    highest: float
    candidates: int
    mean_score: float
    share_right: float


@dataclass(frozen=True)
class SearchEvaluation:
    """How well a search does on transcribed recordings.

    Attributes:
        all: The term-weighted value of all terms.
        known: That of the terms whose words are all in the checkpoint's vocabulary.
        unknown: That of the others.
        seconds: The duration of the recordings.
        calibration: How often candidates are right, by their score. Those under their term's
            threshold count too, and so do those of terms that are never said.
    """

    all: TermWeightedValue
    known: TermWeightedValue
    unknown: TermWeightedValue
    seconds: float
    calibration: list[ScoreBand]


class _Judged(NamedTuple):
    """The scores of a term's candidates, whether each is right, and how often the term is said."""

    scores: np.ndarray
    is_right: np.ndarray
    said: int


@dataclass(frozen=True)
class SearchTrial:
    """Some terms, with the candidates and the true occurrences of each in ``seconds`` of audio."""

    terms: Sequence[Term]
    candidates: Sequence[Candidates]
    occurrences: Sequence[Sequence[Occurrence]]
    seconds: float

    def evaluate(
        self, scoring: HitScoring, units: SearchVocabulary, threshold: float | None = None
    ) -> SearchEvaluation:
        """Measure the search, with one ``threshold`` for all terms or else with their own."""
        judged = self._judged(scoring)
        counts = self._counts(judged, scoring, threshold)
        is_known = np.array([units.known_words.issuperset(term.words) for term in self.terms])
        return SearchEvaluation(
            TermWeightedValue.of(counts, self.seconds),
            TermWeightedValue.of(compress(counts, is_known), self.seconds),
            TermWeightedValue.of(compress(counts, ~is_known), self.seconds),
            self.seconds,
            list(_score_bands(judged)),
        )

    def tune(self, scoring: HitScoring) -> HitScoring:
        """Return the calibrated settings with the highest value. Of equals, the nearest wins."""
        values: list[tuple[float | None, HitScoring]] = []
        for penalty in _nearest_first(_EDIT_PENALTIES, scoring.edit_penalty):
            calibrated = self._calibrated(replace(scoring, edit_penalty=penalty))
            judged = self._judged(calibrated)
            for scale in _nearest_first(_COUNT_SCALES, scoring.count_scale):
                tried = replace(calibrated, count_scale=scale)
                counts = self._counts(judged, tried)
                values.append((TermWeightedValue.of(counts, self.seconds).value, tried))
        return max(values, key=lambda pair: pair[0] or 0.0)[1]

    def _calibrated(self, scoring: HitScoring) -> HitScoring:
        """Return the settings with the weights under which the truth is likeliest."""
        pairs = zip(self.terms, self.candidates, strict=True)
        inputs = np.concatenate([features(*pair, scoring.edit_penalty) for pair in pairs])
        is_right = np.concatenate([term.is_right for term in self._judged(scoring)])
        present = np.array([getattr(scoring, name) for name in WEIGHTS], float)
        weights = fit_logistic(inputs, is_right, present).round(2).tolist()
        return replace(scoring, **dict(zip(WEIGHTS, weights, strict=True)))

    def _judged(self, scoring: HitScoring) -> list[_Judged]:
        judged = []
        for term, candidates, said in zip(
            self.terms, self.candidates, self.occurrences, strict=True
        ):
            scores = score_candidates(term, candidates, scoring)
            judged.append(_Judged(scores, are_right(candidates, scores, said), len(said)))
        return judged

    def _counts(
        self, judged: Sequence[_Judged], scoring: HitScoring, threshold: float | None = None
    ) -> list[TermCounts]:
        counts = []
        for scores, is_right, said in judged:
            hits = is_right[are_hits(scores, self.seconds, scoring, threshold)]
            counts.append(TermCounts(said, int(hits.sum()), int((~hits).sum())))
        return counts


def default_terms(
    reference: TimedReference, units: SearchVocabulary, min_letters: int
) -> list[Term]:
    """Return the reference's words of at least ``min_letters``, and up to as many that it lacks.

    Those are spread evenly over the vocabulary. They do not count towards the term-weighted value,
    but without them the scores would learn that whatever is searched for is there.
    """

    def long_enough(words: Sequence[str]) -> list[Term]:
        terms = []
        for word in words:
            with suppress(InputError):  # A word may be no term, as one with a star inside is not.
                terms.append(units.term(word, word))
        return [term for term in terms if len(term.letters) >= min_letters]

    said = long_enough(reference.words)
    unsaid = long_enough(sorted(units.known_words.difference(reference.words)))
    count = min(len(said), len(unsaid))
    return said + [unsaid[number * len(unsaid) // count] for number in range(count)]


def fit_logistic(inputs: np.ndarray, labels: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Return the weights of a logistic regression, by Newton's method with halved steps.

    Args:
        inputs: The features, (examples, weights).
        labels: Whether each example is positive, (examples,).
        prior: The mean of the weights' Gaussian prior, (weights,).
    """

    def loss(weights: np.ndarray) -> float:
        log_odds = inputs @ weights
        penalty = _PRIOR_PRECISION * np.square(weights - prior).sum() / 2
        return float((np.logaddexp(0, log_odds) - labels * log_odds).sum() + penalty)

    weights = prior
    for _ in range(_NEWTON_STEPS):
        scores = logistic(inputs @ weights)
        gradient = inputs.T @ (scores - labels) + _PRIOR_PRECISION * (weights - prior)
        hessian = (inputs.T * scores * (1 - scores)) @ inputs
        step = np.linalg.solve(hessian + _PRIOR_PRECISION * np.eye(len(prior)), gradient)
        if np.abs(step).max() < 1e-6:
            break
        while loss(weights - step) > loss(weights):
            step /= 2
        weights = weights - step
    return weights


def _nearest_first(values: Sequence[float], present: float) -> list[float]:
    return sorted({*values, present}, key=lambda value: abs(value - present))


def _score_bands(judged: Sequence[_Judged]) -> Iterator[ScoreBand]:
    """Yield each band that has any candidates."""
    scores = np.concatenate([term.scores for term in judged])
    is_right = np.concatenate([term.is_right for term in judged])
    bands = np.digitize(scores, _SCORE_BANDS[1:-1])
    for number, (lowest, highest) in enumerate(pairwise(_SCORE_BANDS)):
        if (inside := bands == number).any():
            means = float(scores[inside].mean()), float(is_right[inside].mean())
            yield ScoreBand(lowest, highest, int(inside.sum()), *means)
