"""Choosing on dev: among candidates, over a grid, and among parts that are stacked one by one.

A choice is a list of :class:`Trial`, from which :func:`choose` takes the best and records them all.
Where there are too many candidates to try each, :func:`climb` and :func:`try_ends_first` decide
which to try. :class:`GreedySelection` is for a series of changes, of which each builds on the last
one that was kept.
"""

import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from combo.checkpoints.results_schema import (
    RATES,
    ChoiceEntry,
    DifferenceEntry,
    Rate,
    StepEntry,
    difference_interval,
)
from combo.experiment.results import record
from combo.experiment.scoreboard import Scoreboard

log = logging.getLogger(__name__)

_FAR_AHEAD = 0.75  # One error rate is far ahead of another below this ratio.
_STANDARD_ERRORS_IN_AN_INTERVAL = 2 * 1.96

Candidate = TypeVar("Candidate")
GridPoint = tuple[float, ...]  # It has one factor from each axis.


@dataclass(frozen=True)
class Trial(Generic[Candidate]):
    """A candidate, its tuned error rate on dev, and the settings that the results give for it.

    Iterations of training have no settings, and are known by their order.
    """

    candidate: Candidate
    rate: float
    settings: Mapping[str, Any] | None = None


def choose(scoreboard: Scoreboard, name: str, trials: Sequence[Trial[Candidate]]) -> Candidate:
    """Return the candidate with the lowest rate, and record the choice. The first wins a tie."""
    rates = [trial.rate for trial in trials]
    chosen = rates.index(min(rates))
    best = trials[chosen]
    entry: ChoiceEntry = {"dev_cer": rates} if scoreboard.rate == "cer" else {"dev_wer": rates}
    entry["chosen"] = chosen
    if best.settings is None:
        in_words = f"iteration {chosen}"
        record(scoreboard.out, iterations={name: entry})
    else:
        in_words = ", ".join(f"{key}={value}" for key, value in best.settings.items())
        sweep: ChoiceEntry = {"settings": [trial.settings for trial in trials], **entry}
        record(scoreboard.out, sweeps={name: sweep})
    log.info(
        "%s: dev chooses %s, with %.2f%% %s, of %d that were tried.",
        name,
        in_words.removeprefix(f"{name}=") or "the defaults",
        best.rate,
        scoreboard.rate.upper(),
        len(trials),
    )
    return best.candidate


def climb(
    axes: Sequence[Sequence[float]], rate_of: Callable[[GridPoint], float]
) -> dict[GridPoint, float]:
    """Search a grid of factors by hill climbing, and return the rate at each point that was tried.

    The climb starts at the factors nearest to one, and steps to a better neighbour until there is
    none. It tries the earlier axes first, so those should be the cheaper ones.

    >>> climb([[0.5, 1, 2, 4, 8]], lambda point: abs(point[0] - 2))
    {(1,): 1, (2,): 0, (4,): 2}
    """
    axes = [sorted(set(axis)) for axis in axes]
    best = tuple(min(axis, key=lambda factor: abs(math.log(factor))) for axis in axes)
    rates = {best: rate_of(best)}
    while True:
        untried = [point for point in _neighbours(best, axes) if point not in rates]
        if not untried:
            return rates
        point = untried[0]
        rates[point] = rate_of(point)
        if rates[point] < rates[best]:
            best = point


def try_ends_first(count: int, rate_of: Callable[[int], float]) -> dict[int, float]:
    """Return the rates of an ordered series of candidates, by index.

    Those between the first and the last are not tried if one of these two is far ahead.

    >>> try_ends_first(3, [10.0, 15.0, 20.0].__getitem__)
    {0: 10.0, 2: 20.0}
    """
    rates = {index: rate_of(index) for index in (0, count - 1)}
    if min(rates.values()) >= _FAR_AHEAD * max(rates.values()):
        rates |= {index: rate_of(index) for index in range(1, count - 1)}
    return dict(sorted(rates.items()))


class GreedySelection:
    """A series of changes to a system, of which each is kept only if it gains enough on dev.

    Args:
        start: The name of the evaluated system that the first change must beat.
        min_gain: The gain that is enough, in percent of the dev errors. With None, a gain must
            exceed its noise: see :func:`is_clear_gain`.

    Attributes:
        best: The name of the last system that was kept.
    """

    def __init__(self, scoreboard: Scoreboard, start: str, min_gain: float | None) -> None:
        self.best = start
        self._scoreboard = scoreboard
        self._min_gain = min_gain

    def offer(self, name: str) -> bool:
        """Compare an evaluated system with the best so far, and return whether it replaces it."""
        scoreboard = self._scoreboard
        before, after = scoreboard.dev_errors(self.best), scoreboard.dev_errors(name)
        on_dev = scoreboard.difference(self.best, name, "dev")
        if self._min_gain is None:
            is_kept = is_clear_gain(on_dev, scoreboard.rate)
        else:
            is_kept = 100 * (before - after) >= self._min_gain * max(before, 1)
        step: StepEntry = {"from": self.best, "kept": is_kept, "dev": on_dev}
        if "test" in scoreboard.splits:
            step["test"] = scoreboard.difference(self.best, name, "test")
        record(scoreboard.out, steps={name: step})
        verdict = "Keeping" if is_kept else "Dropping"
        log.info("%s %s: %d errors on dev, from %d.", verdict, name, after, before)
        if is_kept:
            self.best = name
        return is_kept


def is_clear_gain(difference: DifferenceEntry, tuned_rate: Rate) -> bool:
    """Return whether the tuned rate falls, and the other does not rise, by a standard error."""

    def standard_error(rate: Rate) -> float:
        low, high = difference_interval(difference, rate)
        return (high - low) / _STANDARD_ERRORS_IN_AN_INTERVAL

    gains = difference[tuned_rate] < -standard_error(tuned_rate)
    return gains and all(difference[rate] <= standard_error(rate) for rate in RATES)


def _neighbours(point: GridPoint, axes: Sequence[Sequence[float]]) -> Iterator[GridPoint]:
    for dimension, axis in enumerate(axes):
        index = axis.index(point[dimension])
        for other in (index + 1, index - 1):
            if 0 <= other < len(axis):
                yield (*point[:dimension], axis[other], *point[dimension + 1 :])
