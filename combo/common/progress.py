"""Progress bars on stderr. They show on a terminal only, and vanish when done."""

import logging
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

from rich.console import Console
from rich.markup import escape
from rich.progress import Progress

from combo.common.storage import storable

# --- Progress bars on stderr. They show on a terminal only, and vanish when done.

Item = TypeVar("Item")

console = Console(stderr=True)
_bars = Progress(console=console, transient=True, redirect_stdout=False, refresh_per_second=4)


def track(items: Iterable[Item], description: str, total: int | None = None) -> Iterator[Item]:
    """Yield ``items`` under a progress bar. Bars nest."""
    if not console.is_terminal:
        yield from items
        return
    task = _bars.add_task(escape(description), total=total)
    _bars.start()
    try:
        yield from _bars.track(items, total=total, task_id=task)
    finally:
        _bars.remove_task(task)
        if not _bars.tasks:
            _bars.stop()


class ConsoleHandler(logging.Handler):
    """Writes log lines to stderr, above any bars, and as plain text. A warning is written once."""

    def __init__(self) -> None:
        super().__init__()
        self._warnings: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        text = self.format(record)
        if record.levelno >= logging.WARNING:
            if text in self._warnings:
                return
            self._warnings.add(text)
            text = f"Warning: {text}"
        console.out(f"{time.strftime('%H:%M:%S')} {text}", highlight=False)


# --- The time that work takes.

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
