"""Shows how far work has got, and measures what it costs.

Progress bars and log lines share one console on stderr, so that neither garbles the other. The
bars show on a terminal only, and vanish when they are done.
"""

import logging
import os
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Generic, TypeVar

from rich.console import Console
from rich.markup import escape
from rich.progress import Progress

from combo.common.storable import storable

Item = TypeVar("Item")
Value = TypeVar("Value")

# In a notebook, rich would make a block of HTML of each line.
console = Console(stderr=True, force_jupyter=False)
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
    """A handler that writes plain log lines above any bars, and each warning only once."""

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


def is_first_process() -> bool:
    """Return whether this process speaks to the user. Under ``torchrun`` only the first does."""
    return int(os.environ.get("WORLD_SIZE", 1)) == 1 or int(os.environ.get("RANK", 0)) == 0


@contextmanager
def showing_progress(is_shown: bool, verbose_loggers: Sequence[str] = ()) -> Iterator[None]:
    """Show the block's progress as the command line does, and leave the logging as it was.

    A program whose own logging takes combo's lines keeps them. With ``is_shown`` false there are no
    bars, and the lines are left to the program's logging in any case.

    Args:
        verbose_loggers: The names of loggers that give their debugging lines too.
    """
    logger = logging.getLogger("combo")
    with ExitStack() as afterwards:

        def set_level(changed: logging.Logger, level: int) -> None:
            afterwards.callback(changed.setLevel, changed.level)
            changed.setLevel(level)

        afterwards.callback(setattr, console, "quiet", console.quiet)
        console.quiet = not (is_shown and is_first_process())
        is_logged = logger.hasHandlers() and logger.isEnabledFor(logging.INFO)
        if is_shown and not is_logged:
            handler = ConsoleHandler()
            afterwards.callback(logger.removeHandler, handler)
            afterwards.callback(setattr, logger, "propagate", logger.propagate)
            logger.addHandler(handler)
            logger.propagate = False
            set_level(logger, logger.level or logging.INFO)
        for name in verbose_loggers:
            set_level(logging.getLogger(name), logging.DEBUG)
        yield


@storable
@dataclass(frozen=True)
class Cost:
    """The time that some work took. The CPU time is that of all the process's threads."""

    cpu_seconds: float = 0.0
    wall_seconds: float = 0.0

    @staticmethod
    def clock() -> "Cost":
        """Return a reading of both clocks, from which :meth:`elapsed` measures."""
        return Cost(time.process_time(), time.perf_counter())

    def __add__(self, other: "Cost") -> "Cost":
        cpu, wall = self.cpu_seconds + other.cpu_seconds, self.wall_seconds + other.wall_seconds
        return Cost(round(cpu, 2), round(wall, 2))

    def elapsed(self) -> "Cost":
        """Return the time since this reading of :meth:`clock`."""
        return Cost.clock() + Cost(-self.cpu_seconds, -self.wall_seconds)


@dataclass(frozen=True)
class Costed(Generic[Value]):
    """A result, and all that it cost to make."""

    value: Value
    cost: Cost
