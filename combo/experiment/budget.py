"""A run's time, and how to spend it on what gains most."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from combo.experiment.cache import Cache


class Price(NamedTuple):
    """What a part is expected to gain, and to take as multiples of the first system's times."""

    gain: float  # percent of the errors
    trainings: float
    decodes: float  # of dev and test


@dataclass(frozen=True)
class Budget:
    """Times are seconds on the clock. A stage from the cache counts as what it took to make,
    so that a run that is resumed makes the same plan."""

    cache: Cache
    seconds: float
    training: float  # of the first system, which measures this machine on this corpus
    decoding: float

    @property
    def left(self) -> float:
        return self.seconds - self.cache.cost_of(self.cache.uses).wall_seconds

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
