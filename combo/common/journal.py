"""Resumes a stage that was killed.

A stage's :class:`Journal` keeps the result of each pass over the data that it has finished. A stage
is deterministic, so when it is run again it asks for the same passes in the same order. It gets
their saved results from :func:`resumable`, and redoes only the quick updates between them. A stage
that has no such passes, as when it trains a network, uses :func:`save_snapshot`.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from combo.common import storage
from combo.common.distributed import Value, all_gather, from_leader, is_leader
from combo.common.errors import ComboError
from combo.common.progress import Cost

log = logging.getLogger(__name__)

Curves = dict[str, list[float]]  # A stage's training curves, by measure and iteration.

_SNAPSHOT_FILE = "snapshot.json"
_current_journal: ContextVar["Journal | None"] = ContextVar("journal", default=None)


@dataclass
class Journal:
    """The record of a stage's progress, from which it goes on if it is killed."""

    folder: Path
    passes: int = 0  # how many have been asked for so far
    recovered_cost: Cost = field(default_factory=Cost)  # of the passes that were read back
    curves: Curves = field(default_factory=dict)
    start: Cost = field(default_factory=Cost.clock)
    watch: Callable[[Curves], None] | None = None  # It gets the curves after each new point.


@contextmanager
def using_journal(journal: Journal | None) -> Iterator[None]:
    """Make ``journal`` this thread's current one for the block. None turns journalling off."""
    token = _current_journal.set(journal)
    try:
        yield
    finally:
        _current_journal.reset(token)


def has_journal() -> bool:
    """Return whether this thread has a journal."""
    return _current_journal.get() is not None


def resumable(kind: str, compute: Callable[[], Value]) -> Value:
    """Return the result of a pass, from the journal if it has it, and else by ``compute``.

    Args:
        kind: A word for the pass, which is part of its file's name.
        compute: Returns a storable value, and has no other effect. If the value is read back,
            its tensors are on the CPU.
    """
    if (journal := _current_journal.get()) is None:
        return compute()
    journal.passes += 1
    path = journal.folder / f"{journal.passes}-{kind}.json"
    saved = from_leader(lambda: _read_saved(path))
    if saved is not None:
        value, cost = saved
        journal.recovered_cost += cost
        log.debug("Pass %d, %s: read back", journal.passes, kind)
        return value
    start = Cost.clock()
    # A pass within this one would not be asked for when this is read back.
    with using_journal(None):
        value = compute()
    if is_leader():
        storage.save([value, start.elapsed()], path)
    log.debug("Pass %d, %s: saved", journal.passes, kind)
    return value


def save_snapshot(value: Any) -> None:
    """Save all that a long stage needs to go on, in place of what it saved before."""
    if (journal := _current_journal.get()) is None:
        return
    leader_cost, *other_costs = all_gather(journal.start.elapsed())
    cost = leader_cost + journal.recovered_cost
    for other in other_costs:
        cost += Cost(other.cpu_seconds)  # They ran at the same time, so they add no wall time.
    if is_leader():
        storage.save([value, cost], journal.folder / _SNAPSHOT_FILE)


def last_snapshot() -> Any:
    """Return what :func:`save_snapshot` saved before the stage was killed, on the CPU, or None."""
    if (journal := _current_journal.get()) is None:
        return None
    saved = from_leader(lambda: _read_saved(journal.folder / _SNAPSHOT_FILE))
    if saved is None:
        return None
    value, cost = saved
    journal.recovered_cost += cost
    return value


def add_curve_point(measure: str, value: float) -> None:
    """Add the next point to a training curve of the stage."""
    if (journal := _current_journal.get()) is not None:
        journal.curves.setdefault(measure, []).append(round(float(value), 6))
        if journal.watch is not None:
            journal.watch(journal.curves)


def _read_saved(path: Path) -> tuple[Any, Cost] | None:
    """Return a saved value and what it cost, or None if it is missing or damaged."""
    if path.exists():
        try:
            value, cost = storage.load(path)
            return value, cost
        except (ComboError, TypeError, ValueError) as error:
            log.warning("Repeating a pass whose result is damaged: %s", error)
    return None
