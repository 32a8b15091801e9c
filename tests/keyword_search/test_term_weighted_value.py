"""The measure of a search against cases worked out by hand, and the tuning that rests on it."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from combo.config.keyword_search import HitScoring
from combo.keyword_search import tuning
from combo.keyword_search.hits import Candidates, score_candidates, term_threshold
from combo.keyword_search.term_weighted_value import Occurrence, TimedReference, are_right
from combo.keyword_search.terms import SearchVocabulary, spell_terms
from combo.keyword_search.tuning import SearchTrial, default_terms, fit_logistic
from combo.language.spelling import Spelling
from combo.scoring.hypotheses import Word

UNITS = SearchVocabulary(["<eps>", "<unk>", "wasi", "alli", "killa", "inti"], Spelling())
SAID = [("Wasi", 10, 11), ("alli", 20, 21), ("puncha", 21.5, 22), ("wasi", 30, 31)]
SAID += [("alli", 40, 41), ("puncha", 41.6, 42), ("wasi,", 50, 51), ("wasipi", 60, 61)]
REFERENCE = TimedReference([(0, [Word(*word) for word in SAID])], UNITS)


def candidates(*spans):
    """Return exact candidates from their recordings, starts, ends and posteriors."""
    columns = np.array(spans, float).reshape(-1, 4)
    return Candidates(*columns.T[:3], columns[:, 3:])


def test_the_value_is_that_of_the_definition():
    hits = {
        # It is said three times. These are right, a repeat, right by half a second, too late, and
        # in another recording.
        "wasi": [(0, 10, 11), (0, 10.2, 11), (0, 31, 32), (0, 51.1, 52), (1, 50, 51)],
        "alli puncha": [(0, 20, 22), (0, 40, 42)],  # The second has too long a pause.
        "wasipi": [],
        "killa": [(0, 70, 71)],  # It is never said, and so does not count.
    }
    terms = spell_terms(hits, UNITS)
    found = [candidates(*((*span, 1) for span in spans)) for spans in hits.values()]
    trial = SearchTrial(terms, found, list(map(REFERENCE.occurrences, terms)), seconds=36000)
    result = trial.evaluate(HitScoring(), UNITS, threshold=0)

    misses, false_alarms = np.array([1 / 3, 0, 1]), np.array([3 / 35997, 1 / 35999, 0])
    assert result.all.value == pytest.approx(1 - misses.mean() - 999.9 * false_alarms.mean())
    assert result.all.value == pytest.approx(0.518520, abs=1e-6)
    assert result.known.value == pytest.approx(0.583335, abs=1e-6)
    assert result.unknown.value == pytest.approx(0.486112, abs=1e-6)
    counts = result.all.terms, result.all.said, result.all.found, result.all.false_alarms
    assert counts == (3, 5, 3, 4)


def test_a_stem_is_said_wherever_a_word_holds_it():
    starts = [
        sorted(place.start for place in REFERENCE.occurrences(term))
        for term in spell_terms(["*sip*", "wasi*", "*li pun*", "asi*"], UNITS)
    ]
    assert starts == [[60], [10, 30, 50, 60], [20], []]


def test_as_many_hits_are_right_as_can_be_and_the_best_come_first():
    said = [Occurrence(0, 1.0, 1.4), Occurrence(0, 1.4, 1.8)]
    found = candidates((0, 0.5, 0.9, 1), (0, 1.2, 1.6, 1), (0, 0.6, 1.0, 1))
    assert are_right(found, np.array([0.2, 0.9, 0.5]), said).tolist() == [False, True, True]


def test_at_its_threshold_a_hit_is_expected_to_gain_as_much_as_it_loses():
    scores, seconds = np.array([0.9, 0.8, 0.3]), 7200
    threshold = term_threshold(scores, seconds, HitScoring(count_scale=1.5))
    assert threshold / 3 == pytest.approx((1 - threshold) * 999.9 / (seconds - 3))


def test_a_short_archive_still_gives_its_best_hit_and_all_likely_ones():
    assert term_threshold(np.array([0.25]), 10, HitScoring()) == pytest.approx(0.2, abs=1e-3)
    assert term_threshold(np.full(20, 0.8), 10, HitScoring()) == 0.5


def test_the_default_terms_are_long_words_that_are_said_and_some_that_are_not():
    texts = [term.text for term in default_terms(REFERENCE, UNITS, min_letters=5)]
    assert texts == ["puncha", "wasipi", "killa"]


def test_the_regression_agrees_with_scikit_learn(random):
    inputs = random.normal(size=(300, 3))
    labels = inputs @ [2, -1, 0] + random.logistic(size=300) > 0
    theirs = LogisticRegression(C=1 / tuning._PRIOR_PRECISION, fit_intercept=False, tol=1e-8)
    expected = theirs.fit(inputs, labels).coef_[0]
    assert fit_logistic(inputs, labels, np.zeros(3)) == pytest.approx(expected, abs=1e-4)


def test_tuning_calibrates_a_recogniser_that_is_too_sure_and_raises_its_value(random):
    terms = spell_terms(["killa"], UNITS) * 150
    found, said = [], []
    for _ in terms:
        posteriors = random.uniform(size=6)
        found.append(candidates(*((0, 5 * n, 5 * n + 1, p) for n, p in enumerate(posteriors))))
        right = np.flatnonzero(random.uniform(size=6) < posteriors**4)
        said.append([Occurrence(0, 5 * n, 5 * n + 1) for n in right])
    trial, default = SearchTrial(terms, found, said, seconds=1000), HitScoring()
    tuned = trial.tune(default)
    expected = [
        sum(score_candidates(*pair, scoring).sum() for pair in zip(terms, found, strict=True))
        for scoring in (default, tuned)
    ]
    assert expected[0] > 2 * expected[1]
    assert expected[1] == pytest.approx(sum(map(len, said)), rel=0.03)
    assert trial.evaluate(tuned, UNITS).all.value > trial.evaluate(default, UNITS).all.value + 0.2
