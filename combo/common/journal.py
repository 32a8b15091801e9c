"""The passes that a stage has finished, so that a stage that was killed need not repeat them.

A stage is deterministic. Run again, it asks for the same passes over the data in the same order,
gets their saved results, and redoes only the quick updates between them.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from combo.common import distributed, storage
from combo.common.cost import Cost
from combo.common.errors import ComboError

log = logging.getLogger(__name__)

Entry = TypeVar("Entry")

_SNAPSHOT = "snapshot.json"


@dataclass
class Journal:
    folder: Path
    passes: int = 0
    spared: Cost = field(default_factory=Cost)  # what the passes that were read back had cost
    curves: dict[str, list[float]] = field(default_factory=dict)
    start: Cost = field(default_factory=Cost.clock)


_current: ContextVar[Journal | None] = ContextVar("journal", default=None)


@contextmanager
def keeping(journal: Journal | None) -> Iterator[None]:
    """Make ``journal`` that of this thread for a while."""
    token = _current.set(journal)
    try:
        yield
    finally:
        _current.reset(token)


def is_kept() -> bool:
    return _current.get() is not None


def resumable(kind: str, compute: Callable[[], Entry]) -> Entry:
    """The storable result of ``compute``, which has no other effect. It may be on the CPU."""
    if (journal := _current.get()) is None:
        return compute()
    journal.passes += 1
    path = journal.folder / f"{journal.passes}-{kind}.json"
    if (saved := distributed.from_leader(lambda: _read(path))) is not None:
        journal.spared += saved[1]
        log.debug("Pass %d, %s: read back", journal.passes, kind)
        return saved[0]
    start = Cost.clock()
    with keeping(None):
        value = compute()
    if distributed.is_leader():
        storage.save([value, start.elapsed()], path)
    log.debug("Pass %d, %s: saved", journal.passes, kind)
    return value


def keep_snapshot(value: Any) -> None:
    """Save all that a long stage needs to go on, in place of what it saved before."""
    if (journal := _current.get()) is not None:
        own, *others = distributed.gathered(journal.start.elapsed())
        cost = sum((Cost(each.cpu_seconds) for each in others), own + journal.spared)
        if distributed.is_leader():
            storage.save([value, cost], journal.folder / _SNAPSHOT)


def last_snapshot() -> Any:
    """What :func:`keep_snapshot` last saved before the stage was killed, on the CPU; or None."""
    if (journal := _current.get()) is None:
        return None
    if (saved := distributed.from_leader(lambda: _read(journal.folder / _SNAPSHOT))) is None:
        return None
    journal.spared += saved[1]
    return saved[0]


def _read(path: Path) -> tuple[Any, Cost] | None:
    if path.exists():
        try:
            value, cost = storage.load(path)
            return value, cost
        except (ComboError, TypeError, ValueError) as error:
            log.warning("Repeating a pass whose result is damaged: %s", error)
    return None


def plot(measure: str, value: float) -> None:
    """Add the next point to a training curve of the stage."""
    if (journal := _current.get()) is not None:
        journal.curves.setdefault(measure, []).append(round(float(value), 6))
