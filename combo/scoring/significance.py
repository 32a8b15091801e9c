"""Confidence intervals for a word error rate, and for the difference between two.

Speakers, recordings or utterances are resampled with replacement, after Bisani and Ney, "Bootstrap
estimates for confidence intervals in ASR performance evaluation", as in Kaldi's
``compute-wer-bootci``. The counts come from :func:`combo.scoring.errors.utterance_errors`, and
:func:`choose_groups` decides what is drawn as a whole.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from combo.common.errors import abridge, require
from combo.scoring.errors import ErrorCounts

_RESAMPLES = 10_000
_FEWEST_GROUPS = 5  # Fewer speakers or recordings than this are not resampled as wholes.
_BLOCK_VALUES = 2**20  # drawn at a time, which bounds the memory

Counts = Mapping[str, ErrorCounts]  # by utterance id


class Interval(NamedTuple):
    """The central 95% of the resamples, in percent."""

    low: float
    high: float

    def rounded(self) -> list[float]:
        """Return both bounds to three decimals, as ``results.json`` has them."""
        return [round(bound, 3) for bound in self]


class Groups(NamedTuple):
    """The utterances that are drawn together, because their errors are not independent."""

    unit: str  # speakers, recordings or utterances
    names: Mapping[str, str]  # the name of each utterance's group, by the utterance's id


class Pair(NamedTuple):
    """The errors of a baseline and of a system on one test set, and what is resampled of it."""

    baseline: Counts
    system: Counts
    groups: Groups | None = None


@dataclass(frozen=True)
class Comparison:
    """A system against a baseline, on the same resamples."""

    difference: float  # the system's WER less the baseline's, so a gain is negative
    interval: Interval
    probability_of_improvement: float  # the share of resamples with strictly fewer errors
    gain: float | None = None  # the percentage of the baseline's errors that are gone, if any
    gain_interval: Interval | None = None


def choose_groups(
    counts: Counts,
    speakers: Mapping[str, str] | None = None,
    recordings: Mapping[str, str] | None = None,
) -> Groups:
    """Group the utterances by speaker if there are enough, or else by recording, or not at all.

    Enough are five, of which none has most of the words. An utterance with no speaker goes with
    the others of its recording.

    Args:
        counts: The errors of each utterance.
        speakers: The speaker of each utterance id. A speaker named as its utterance is unknown.
        recordings: The recording of each utterance id.
    """
    speakers, recordings = speakers or {}, recordings or {}
    by_recording = {key: recordings.get(key, key) for key in counts}
    known = {key: name for key, name in speakers.items() if key in counts and name != key}
    by_speaker = (by_recording | known) if known else {}
    for unit, names in [("speakers", by_speaker), ("recordings", by_recording)]:
        words = Counter[str]()
        for key, name in names.items():
            words[name] += counts[key].words
        are_enough = len(words) >= _FEWEST_GROUPS
        joins_utterances = len(words) < len(counts)
        if are_enough and joins_utterances and 2 * max(words.values()) <= words.total():
            return Groups(unit, names)
    return Groups("utterances", {key: key for key in counts})


def wer_interval(
    counts: Counts, resamples: int = _RESAMPLES, seed: int = 0, groups: Groups | None = None
) -> Interval:
    """Return the WER's 95% interval. Without ``groups``, it is a plain bootstrap of utterances."""
    (rates,) = _resampled_rates([counts], groups, resamples, seed)
    return _interval(np.maximum(rates, 0))


def compare(
    baseline: Counts,
    system: Counts,
    resamples: int = _RESAMPLES,
    seed: int = 0,
    groups: Groups | None = None,
) -> Comparison:
    """Compare a system with a baseline by the paired bootstrap.

    Raises:
        ComboError: The two were scored on different utterances, or on different words in one.
    """
    return compare_pooled([Pair(baseline, system, groups)], resamples, seed)


def compare_pooled(pairs: Sequence[Pair], resamples: int = _RESAMPLES, seed: int = 0) -> Comparison:
    """Compare systems with their baselines on several test sets, as if those were one.

    The errors of all the sets are added up, so a set counts by its number of errors. Each set is
    resampled by itself, and keeps its share of the words in every resample. The interval therefore
    speaks of more speech like these sets, and not of other languages or corpora.

    Args:
        pairs: One for each test set. No two sets may share speech.

    Raises:
        ComboError: A system and its baseline were scored on different references.
    """
    require(pairs, "Give at least one system and its baseline to compare.")
    rates, words = [], []
    for number, (baseline, system, groups) in enumerate(pairs):
        _require_paired(baseline, system)
        rates.append(_resampled_rates([baseline, system], groups, resamples, seed + number))
        words.append(max(sum(counts.words for counts in baseline.values()), 1))
    before, after = np.average(rates, axis=0, weights=np.divide(words, sum(words)))
    old = sum((counts for pair in pairs for counts in pair.baseline.values()), ErrorCounts())
    new = sum((counts for pair in pairs for counts in pair.system.values()), ErrorCounts())
    one_error = 100 / max(old.words, 1)  # in points of WER
    gain = gain_interval = None
    if old.errors:
        gain = 100 * (old.errors - new.errors) / old.errors
        gains = 100 * (before - after) / np.maximum(before, one_error)
        gain_interval = _interval(np.minimum(gains, 100))
    return Comparison(
        difference=(new.errors - old.errors) * one_error,
        interval=_interval(after - before),
        probability_of_improvement=float(np.mean(after < before)),
        gain=gain,
        gain_interval=gain_interval,
    )


def difference_figures(words: Comparison, characters: Comparison) -> dict[str, Any]:
    """Return the comparisons of the WER and the CER, under the names that ``results.json`` uses."""
    figures: dict[str, Any] = {"probability_of_improvement": words.probability_of_improvement}
    for rate, prefix, comparison in ("wer", "", words), ("cer", "cer_", characters):
        figures[rate] = round(comparison.difference, 3)
        figures[f"{prefix}interval"] = comparison.interval.rounded()
        if comparison.gain is not None and comparison.gain_interval is not None:
            figures[f"{prefix}gain"] = round(comparison.gain, 3)
            figures[f"{prefix}gain_interval"] = comparison.gain_interval.rounded()
    return figures


def _require_paired(baseline: Counts, system: Counts) -> None:
    unpaired = sorted(baseline.keys() ^ system.keys())
    if not unpaired:
        unpaired = [key for key in system if system[key].words != baseline[key].words]
    require(not unpaired, f"The systems were scored on different references: {abridge(unpaired)}.")


def _resampled_rates(
    systems: Sequence[Counts], groups: Groups | None, resamples: int, seed: int
) -> np.ndarray:
    """Return each system's error rate in each resample: (systems, resamples).

    A resample is a multinomial draw over the distinct rows of counts. So the work follows the
    number of those, and the result does not depend on the order of the utterances.
    """
    require(resamples >= 1, "resamples must be at least 1.")
    rows = _group_totals(systems, groups)
    distinct, copies = np.unique(rows, axis=0, return_counts=True)
    random = np.random.default_rng(seed)
    block = max(_BLOCK_VALUES // len(distinct), 1)
    totals = [
        random.multinomial(len(rows), copies / len(rows), min(block, resamples - done)) @ distinct
        for done in range(0, resamples, block)
    ]
    rates = _rates(np.concatenate(totals))
    if groups is None:
        return rates
    observed = _rates(rows.sum(0, keepdims=True))
    return observed + _widening(rows[:, -1]) * (rates - observed)


def _group_totals(systems: Sequence[Counts], groups: Groups | None) -> np.ndarray:
    """Return a row for each group, with every system's errors and then the reference's words."""
    keys = list(systems[0])
    names = keys if groups is None else [groups.names.get(key, key) for key in keys]
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
    rows = np.array([numbers[name] for name in names], np.int64)
    columns = [[counts[key].errors for key in keys] for counts in systems]
    columns.append([systems[0][key].words for key in keys])
    return np.stack([np.bincount(rows, column, minlength=1) for column in columns], axis=1)


def _rates(totals: np.ndarray) -> np.ndarray:
    return 100 * totals[:, :-1].T / np.maximum(totals[:, -1], 1)


def _widening(words: np.ndarray) -> float:
    """Return the factor by which resamples of groups with so many words lie too close together.

    Their variance divides by n and not by n - 1, and its own error calls for Student's t in place
    of the normal distribution. Groups of unequal sizes count as fewer.
    """
    count = max(words.sum() ** 2 / max(np.square(words).sum(), 1), 2)
    # With t = sqrt(n - 1) tan(angle), the angle's density is a power of its cosine.
    angles = np.linspace(0, np.pi / 2, 20_001)
    mass = np.cumsum(np.cos((angles[1:] + angles[:-1]) / 2) ** (count - 2))
    angle = np.interp(0.95 * mass[-1], mass, angles[1:])
    return float(np.sqrt(count) * np.tan(angle) / NormalDist().inv_cdf(0.975))


def _interval(rates: np.ndarray) -> Interval:
    return Interval(*np.percentile(rates, [2.5, 97.5]).tolist())
