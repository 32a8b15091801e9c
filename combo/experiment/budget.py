"""A run's time, and how to spend it on what gains most."""

from collections.abc import Iterable, Mapping
from dataclasses import astuple, dataclass, replace
from typing import Any, NamedTuple

from combo.experiment.cache import Cache
from combo.experiment.keys.stand_ins import stand_in


class Price(NamedTuple):
    """What a part is expected to gain, and to take as multiples of the first system's times."""

    gain: float  # percent of the errors
    trainings: float
    decodes: float  # of dev and test


@dataclass(frozen=True)
class Budget:
    """Times are seconds on the clock."""

    seconds: float
    training: float  # of the first system, which measures this machine on this corpus
    decoding: float
    spent: float = 0.0

    @property
    def left(self) -> float:
        return self.seconds - self.spent

    def after(self, cache: Cache, *work: Any) -> "Budget":
        """What the run's stages so far leave of it. ``work`` tells them from another run's.

        Its times are those of the first run that did this work. So one that is resumed, or has a
        pruned cache or another LM, makes the same plan, and finds its network in the cache.
        """
        today = replace(self, spent=cache.cost_of(cache.uses).wall_seconds)
        return Budget(*cache.run("budget", _first_times, today, work).value)

    def cost(self, prices: Iterable[Price]) -> float:
        return sum(each.trainings * self.training + each.decodes * self.decoding for each in prices)

    def affordable(self, prices: Mapping[str, Price], seconds: float) -> set[str]:
        """The parts that fit into ``seconds``, taken in the order of their gain for their time."""
        chosen = set()
        for name in sorted(prices, key=lambda name: self.cost([prices[name]]) / prices[name].gain):
            if (cost := self.cost([prices[name]])) <= seconds:
                chosen.add(name)
                seconds -= cost
        return chosen


def _first_times(budget: Budget, _work: Any) -> tuple[float, ...]:
    return astuple(budget)


@stand_in.register
def _without_its_measurements(budget: Budget, _: bool) -> list[Any]:
    return [budget.seconds]
