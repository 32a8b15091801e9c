"""The time that work takes."""

import time
from dataclasses import dataclass
from typing import Generic, TypeVar

from combo.common.storage import storable

Value = TypeVar("Value")


@storable
@dataclass(frozen=True)
class Cost:
    cpu_seconds: float = 0.0
    wall_seconds: float = 0.0

    @staticmethod
    def clock() -> "Cost":
        return Cost(time.process_time(), time.perf_counter())

    def __add__(self, other: "Cost") -> "Cost":
        cpu, wall = self.cpu_seconds + other.cpu_seconds, self.wall_seconds + other.wall_seconds
        return Cost(round(cpu, 2), round(wall, 2))

    def elapsed(self) -> "Cost":
        """The time since this reading of :meth:`clock`."""
        return Cost.clock() + Cost(-self.cpu_seconds, -self.wall_seconds)


@dataclass(frozen=True)
class Costed(Generic[Value]):
    """A result, and all that it cost to make."""

    value: Value
    cost: Cost
