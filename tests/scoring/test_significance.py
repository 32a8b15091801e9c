import itertools
import tracemalloc

import numpy as np
import pytest
from scipy import stats

from combo.common.errors import ComboError
from combo.scoring.errors import ErrorCounts, utterance_errors
from combo.scoring.significance import (
    Groups,
    Pair,
    choose_groups,
    compare,
    compare_pooled,
    wer_interval,
)
from tests.test_docs import run_page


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


def test_a_pooled_gain_agrees_with_scipy_s_bootstrap_of_each_test_set(random):
    errors = []  # For each test set, the baseline's and the system's in each utterance of 20 words.
    for utterances, rate, kept in (400, 0.1, 0.95), (100, 0.6, 0.7), (60, 0.3, 1.0):
        before = random.binomial(20, rate, utterances)
        after = random.binomial(before, kept) + random.binomial(20, 0.01, utterances)
        errors.append((before, after))

    def gain(*drawn, axis):
        totals = [
            np.take(pair, rows, 1).sum(axis) for pair, rows in zip(errors, drawn, strict=True)
        ]
        before, after = sum(totals)
        return 100 * (before - after) / before

    rows = [np.arange(len(before)) for before, _ in errors]
    low, high = stats.bootstrap(
        rows, gain, method="percentile", random_state=random
    ).confidence_interval
    pairs = [Pair(*(counts_of([20] * len(own), own) for own in pair)) for pair in errors]
    pooled = compare_pooled(pairs)
    assert pooled.gain == pytest.approx(gain(*rows, axis=-1))
    assert pooled.gain_interval == pytest.approx((low, high), abs=0.03 * (high - low))


def test_an_interval_over_equal_speakers_is_student_s(random):
    before = random.normal(250, 50, (8, 1)).round() + random.integers(-5, 5, (8, 3))
    after = before - random.integers(0, 20, (8, 1))
    baseline, system = (counts_of([1000] * 24, errors.ravel()) for errors in (before, after))
    groups = choose_groups(system, {f"u{i}": f"s{i // 3}" for i in range(24)})
    found = wer_interval(system, groups=groups), compare(baseline, system, groups=groups).interval
    for interval, errors in zip(found, (after, after - before), strict=True):
        rates = errors.mean(1) / 10
        low, high = stats.t.interval(0.95, 7, rates.mean(), stats.sem(rates))
        assert interval == pytest.approx((low, high), abs=0.06 * (high - low))


def test_intervals_over_six_unequal_speakers_hold_the_truth_nineteen_times_in_twenty(random):
    held, groups = [], Groups("speakers", {f"u{i}": f"s{i}" for i in range(6)})
    for _ in range(400):
        words, rates = random.integers(300, 2000, 6), random.gamma(16, 0.25 / 16, 6)
        before = random.binomial(words, rates)
        after = random.binomial(before, random.uniform(0.8, 1.0, 6))
        baseline, system = counts_of(words, before), counts_of(words, after)
        change = compare(baseline, system, 400, groups=groups)
        found = wer_interval(baseline, 400, groups=groups), change.interval, change.gain_interval
        held.append([a < truth < b for (a, b), truth in zip(found, (25, -2.5, 10), strict=True)])
    assert np.mean(held, 0) == pytest.approx(0.95, abs=0.035)


@pytest.mark.parametrize(
    ("speakers", "recordings", "unit", "count"),
    [
        ("aabbccddee", "0123456789", "speakers", 5),
        ("aabbccdddd", "0011223344", "recordings", 5),
        ("aaaaaabcde", "0001112223", "utterances", 10),
        ("aabbccdd", "0000000000", "speakers", 5),
        ("", "0011223344", "recordings", 5),
        ("abcdefghij", "", "utterances", 10),
    ],
)
def test_the_largest_unit_of_which_there_are_enough_is_drawn(speakers, recordings, unit, count):
    counts = counts_of([5] * 10, [1] * 10)
    names = (dict(zip(counts, labels, strict=False)) for labels in (speakers, recordings))
    groups = choose_groups(counts, *names)
    assert (groups.unit, len(set(groups.names.values()))) == (unit, count)


def test_the_probability_of_improvement_is_that_of_all_resamples():
    gains = [2, -1, 0, 1]
    exact = np.mean([sum(draw) > 0 for draw in itertools.product(gains, repeat=4)])
    found = compare(counts_of([5] * 4, [2] * 4), counts_of([5] * 4, [2 - gain for gain in gains]))
    assert found.probability_of_improvement == pytest.approx(exact, abs=0.015)


def test_a_system_is_no_better_than_itself_and_no_words_are_no_errors():
    counts = utterance_errors({"a": ["x", "y"], "b": []}, {"a": ["x"], "b": ["z"]})
    assert [utterance.errors for utterance in counts.values()] == [1, 1]
    same = compare(counts, counts)
    assert (same.difference, same.interval, same.probability_of_improvement) == (0, (0, 0), 0)
    assert wer_interval({}) == wer_interval({}, groups=choose_groups({})) == (0, 0)
    assert compare(counts_of([3], [0]), counts_of([3], [1])).gain is None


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


def test_the_manual_s_example_compares_two_sets_of_words():
    ids = [f"u{number}" for number in range(6)]
    names = {
        "references": {name: ["a", "b", "c", "d"] for name in ids},
        "old": {name: ["a", "b", "x", "x"] for name in ids},
        "new": {name: ["a", "b", "c", "x"] for name in ids},
        "speakers": {name: name for name in ids},
        "recordings": {name: name for name in ids},
    }
    run_page("scoring.md", names)
    assert names["low"] == names["high"] == 25
    change = names["change"]
    assert (change.difference, change.gain) == (-25, 50)
    assert (tuple(change.interval), tuple(change.gain_interval)) == ((-25, -25), (50, 50))
