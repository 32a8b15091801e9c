"""How sure a word error rate is, and a difference between two.

Speakers, recordings or utterances are resampled with replacement, after Bisani and Ney, "Bootstrap
estimates for confidence intervals in ASR performance evaluation". The counts come from
:func:`combo.scoring.errors.utterance_errors`.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from combo.common.errors import abridge, require
from combo.scoring.errors import ErrorCounts

RESAMPLES = 10_000
_FEWEST_GROUPS = 5
_BLOCK_VALUES = 2**20  # drawn at a time

Counts = Mapping[str, ErrorCounts]  # by utterance id


class Interval(NamedTuple):
    """The central 95% of the resamples, in percent."""

    low: float
    high: float

    def rounded(self) -> list[float]:
        return [round(bound, 3) for bound in self]


class Groups(NamedTuple):
    """The utterances that are drawn together, because their errors are not independent."""

    unit: str  # speakers, recordings or utterances
    names: Mapping[str, str]  # of each utterance's group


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
    """Speakers if there are enough, or else recordings if there are, or else utterances.

    Enough are five, of which none has most of the words. An utterance with no speaker goes with
    the others of its recording.
    """
    by_recording = {key: (recordings or {}).get(key, key) for key in counts}
    named = {key: name for key, name in (speakers or {}).items() if key in counts and name != key}
    by_speaker = by_recording | named if named else {}
    for unit, names in ("speakers", by_speaker), ("recordings", by_recording):
        words = Counter[str]()
        for key, name in names.items():
            words[name] += counts[key].words
        if _FEWEST_GROUPS <= len(words) < len(counts) and 2 * max(words.values()) <= words.total():
            return Groups(unit, names)
    return Groups("utterances", {key: key for key in counts})


def wer_interval(
    counts: Counts, resamples: int = RESAMPLES, seed: int = 0, groups: Groups | None = None
) -> Interval:
    """The 95% interval of the WER. With no ``groups``, it is a plain bootstrap of utterances."""
    (rates,) = _resampled_rates([counts], groups, resamples, seed)
    return _interval(np.maximum(rates, 0))


def compare(
    baseline: Counts,
    system: Counts,
    resamples: int = RESAMPLES,
    seed: int = 0,
    groups: Groups | None = None,
) -> Comparison:
    """The paired bootstrap of two systems that were scored on the same references."""
    unpaired = sorted(baseline.keys() ^ system.keys())
    unpaired = unpaired or [key for key in system if system[key].words != baseline[key].words]
    require(not unpaired, f"The systems were scored on different references: {abridge(unpaired)}.")
    before, after = _resampled_rates([baseline, system], groups, resamples, seed)
    old, new = (sum(each.values(), ErrorCounts()) for each in (baseline, system))
    one_error = 100 / max(old.words, 1)
    gains = np.minimum(100 * (before - after) / np.maximum(before, one_error), 100)
    return Comparison(
        (new.errors - old.errors) * one_error,
        _interval(after - before),
        float(np.mean(after < before)),
        100 * (old.errors - new.errors) / old.errors if old.errors else None,
        _interval(gains) if old.errors else None,
    )


def difference_figures(words: Comparison, characters: Comparison) -> dict[str, Any]:
    """Both rates' comparisons, under the names that ``results.json`` uses."""
    figures: dict[str, Any] = {"probability_of_improvement": words.probability_of_improvement}
    for rate, prefix, each in ("wer", "", words), ("cer", "cer_", characters):
        figures[rate] = round(each.difference, 3)
        figures[f"{prefix}interval"] = each.interval.rounded()
        if each.gain is not None and each.gain_interval is not None:
            figures[f"{prefix}gain"] = round(each.gain, 3)
            figures[f"{prefix}gain_interval"] = each.gain_interval.rounded()
    return figures


def _resampled_rates(
    systems: Sequence[Counts], groups: Groups | None, resamples: int, seed: int
) -> np.ndarray:
    """Each system's error rate in each resample, whatever the order of the utterances.

    Groups with equal counts are drawn together, so the work follows the number of different ones.
    """
    require(resamples >= 1, "resamples must be at least 1.")
    rows = _group_totals(systems, groups)
    kinds, sizes = np.unique(rows, axis=0, return_counts=True)
    random, block = np.random.default_rng(seed), max(_BLOCK_VALUES // len(kinds), 1)
    totals = [
        random.multinomial(len(rows), sizes / len(rows), min(block, resamples - done)) @ kinds
        for done in range(0, resamples, block)
    ]
    rates = _rates(np.concatenate(totals))
    if groups is None:
        return rates
    observed = _rates(rows.sum(0, keepdims=True))
    return observed + _widening(rows[:, -1]) * (rates - observed)


def _group_totals(systems: Sequence[Counts], groups: Groups | None) -> np.ndarray:
    """A row for each group: every system's errors, and then the words."""
    keys = list(systems[0])
    names = keys if groups is None else [groups.names.get(key, key) for key in keys]
    places = {name: place for place, name in enumerate(dict.fromkeys(names))}
    columns = [[counts[key].errors for key in keys] for counts in systems]
    columns.append([each.words for each in systems[0].values()])
    owners = np.array([places[name] for name in names], np.int64)
    return np.stack([np.bincount(owners, each, minlength=1) for each in columns], axis=1)


def _rates(totals: np.ndarray) -> np.ndarray:
    return 100 * totals[:, :-1].T / np.maximum(totals[:, -1], 1)


def _widening(words: np.ndarray) -> float:
    """By how much the resamples of groups of these sizes lie too close together.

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
