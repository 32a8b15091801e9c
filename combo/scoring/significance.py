"""How sure a word error rate is, and a difference between two.

Utterances are resampled with replacement, after Bisani and Ney, "Bootstrap estimates for
confidence intervals in ASR performance evaluation". The counts come from
:func:`combo.scoring.errors.utterance_errors`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from combo.common.errors import require
from combo.corpus.faults import abridge
from combo.scoring.errors import ErrorCounts

RESAMPLES = 10_000
_BLOCK_VALUES = 2**20  # drawn at a time


class Interval(NamedTuple):
    """The central 95% of the resamples, in percent of the reference words."""

    low: float
    high: float


@dataclass(frozen=True)
class Comparison:
    """A system against a baseline, on the same resamples."""

    difference: float  # the system's WER less the baseline's, so a gain is negative
    interval: Interval
    probability_of_improvement: float  # the share of resamples with strictly fewer errors


def wer_interval(
    counts: Mapping[str, ErrorCounts], resamples: int = RESAMPLES, seed: int = 0
) -> Interval:
    """The 95% interval of the WER, from each utterance's counts."""
    rows = [(each.errors, each.words) for each in counts.values()]
    return _interval(_resampled_rates(rows, resamples, seed))


def compare(
    baseline: Mapping[str, ErrorCounts],
    system: Mapping[str, ErrorCounts],
    resamples: int = RESAMPLES,
    seed: int = 0,
) -> Comparison:
    """The paired bootstrap of two systems that were scored on the same references."""
    unpaired = sorted(baseline.keys() ^ system.keys())
    unpaired = unpaired or [key for key in system if system[key].words != baseline[key].words]
    require(not unpaired, f"The systems were scored on different references: {abridge(unpaired)}.")
    rows = [(each.errors - baseline[key].errors, each.words) for key, each in system.items()]
    rates = _resampled_rates(rows, resamples, seed)
    difference = 100 * sum(row[0] for row in rows) / max(sum(row[1] for row in rows), 1)
    return Comparison(difference, _interval(rates), float(np.mean(rates < 0)))


def _resampled_rates(rows: list[tuple[int, int]], resamples: int, seed: int) -> np.ndarray:
    """The percentage in each resample of (errors, words) rows, whatever their order.

    Equal rows are drawn together, so the work follows the number of different ones.
    """
    require(resamples >= 1, "resamples must be at least 1.")
    rows = rows or [(0, 0)]
    kinds, sizes = np.unique(np.array(rows), axis=0, return_counts=True)
    random, block = np.random.default_rng(seed), max(_BLOCK_VALUES // len(kinds), 1)
    totals = [
        random.multinomial(len(rows), sizes / len(rows), min(block, resamples - done)) @ kinds
        for done in range(0, resamples, block)
    ]
    errors, words = np.concatenate(totals).T
    return 100 * errors / np.maximum(words, 1)


def _interval(rates: np.ndarray) -> Interval:
    return Interval(*np.percentile(rates, [2.5, 97.5]).tolist())
