"""Progress bars on stderr. They show on a terminal only, and vanish when done."""

import logging
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from rich.console import Console
from rich.markup import escape
from rich.progress import Progress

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
