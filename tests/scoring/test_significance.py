import itertools
import tracemalloc

import numpy as np
import pytest
from scipy import stats

from combo.common.errors import ComboError
from combo.scoring.errors import ErrorCounts, utterance_errors
from combo.scoring.significance import compare, wer_interval


def counts_of(words, errors):
    return {f"u{i}": ErrorCounts(*pair) for i, pair in enumerate(zip(words, errors, strict=True))}


def test_intervals_agree_with_scipy_s_bootstrap(random):
    words = random.integers(1, 30, 300)
    before = random.binomial(words, random.beta(1, 4, 300))
    after = random.binomial(before, 0.9) + random.binomial(words, 0.01)
    baseline, system = counts_of(words, before), counts_of(words, after)
    comparison = compare(baseline, system)
    for interval, errors in (wer_interval(baseline), before), (comparison.interval, after - before):
        expected = stats.bootstrap(
            (errors, words),
            lambda errors, words, axis: 100 * errors.sum(axis) / words.sum(axis),
            paired=True,
            method="percentile",
            random_state=random,
        ).confidence_interval
        assert interval == pytest.approx(tuple(expected), abs=0.03 * (expected.high - expected.low))
    assert comparison.difference == pytest.approx(100 * (after - before).sum() / words.sum())
    assert compare(baseline, dict(reversed(system.items()))) == comparison


def test_the_probability_of_improvement_is_that_of_all_resamples():
    gains = [2, -1, 0, 1]
    exact = np.mean([sum(draw) > 0 for draw in itertools.product(gains, repeat=4)])
    found = compare(counts_of([5] * 4, [2] * 4), counts_of([5] * 4, [2 - gain for gain in gains]))
    assert found.probability_of_improvement == pytest.approx(exact, abs=0.015)


def test_a_system_is_no_better_than_itself_and_no_words_are_no_errors():
    counts = utterance_errors({"a": ["x", "y"], "b": []}, {"a": ["x"], "b": ["z"]})
    assert [each.errors for each in counts.values()] == [1, 1]
    same = compare(counts, counts)
    assert (same.difference, same.interval, same.probability_of_improvement) == (0, (0, 0), 0)
    assert wer_interval({}) == (0, 0)


def test_other_references_are_refused():
    for other in counts_of([3], [0]), counts_of([3, 5], [0, 0]):
        with pytest.raises(ComboError, match="different references: u1"):
            compare(counts_of([3, 4], [0, 0]), other)


def test_a_large_test_set_takes_little_memory(random):
    words = random.integers(1, 40, 100_000)
    counts = counts_of(words.tolist(), random.binomial(words, 0.2).tolist())
    tracemalloc.start()
    low, high = wer_interval(counts)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert 19.8 < low < high < 20.2
    assert peak < 50e6
