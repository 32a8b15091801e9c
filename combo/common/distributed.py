"""Runs a stage in several processes, and resumes a stage that was killed.

Under ``torchrun`` all processes run the same steps, and share out the batches. Only the first, the
leader, writes. Until :func:`join` is called there is one process, whatever groups a user's own
program has made.

A stage's :class:`Journal` keeps the result of each pass over the data that it has finished. A stage
is deterministic, so when it is run again it asks for the same passes in the same order. It gets
their saved results from :func:`resumable`, and redoes only the quick updates between them. A stage
that has no such passes, as when it trains a network, uses :func:`keep_snapshot`.
"""

import io
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeVar

import torch
import torch.distributed as backend

from combo.common import storage
from combo.common.errors import ComboError
from combo.common.progress import Cost

log = logging.getLogger(__name__)

Value = TypeVar("Value")

_TIMEOUT = timedelta(days=2)  # The leader may have to wait for another run's stage.
_SNAPSHOT_FILE = "snapshot.json"

rank, size = 0, 1  # this process's number, and the number of processes
_device = torch.device("cpu")
_current_journal: ContextVar["Journal | None"] = ContextVar("journal", default=None)


def join(device: torch.device) -> torch.device:
    """Meet the other processes, if there are any, and return this one's device."""
    global rank, size, _device
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        return device
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        torch.cuda.set_device(device)
    if not backend.is_initialized():
        backend.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=_TIMEOUT)
    rank, size, _device = backend.get_rank(), backend.get_world_size(), device
    return device


def leave() -> None:
    """Wait for the other processes to finish, and go on as a single one."""
    global rank, size
    if size > 1:
        backend.barrier()
        backend.destroy_process_group()
    rank, size = 0, 1


def is_leader() -> bool:
    """Return whether this is the process that writes files."""
    return rank == 0


def share() -> slice:
    """Return the slice that is this process's part of any sequence."""
    return slice(rank, None, size)


def gathered(value: Value) -> list[Value]:
    """Return the ``value`` of every process, by rank. Tensors on any GPU come to this one's."""
    if size == 1:
        return [value]
    sent = io.BytesIO()
    torch.save(value, sent)
    received = [b""] * size
    backend.all_gather_object(received, sent.getvalue())
    devices = {f"cuda:{index}": str(_device) for index in range(torch.cuda.device_count())}
    return [
        value if sender == rank else torch.load(io.BytesIO(data), devices, weights_only=False)
        for sender, data in enumerate(received)
    ]


def from_leader(compute: Callable[[], Value]) -> Value:
    """Call ``compute`` in the leader alone, and return its result in every process."""
    return gathered(compute() if is_leader() else None)[0]  # type: ignore[return-value]


@torch.no_grad()
def add_up(tensors: Sequence[torch.Tensor]) -> None:
    """Replace each tensor by its sum over all processes."""
    if size > 1:
        for work in [backend.all_reduce(tensor, async_op=True) for tensor in tensors]:
            assert work is not None
            work.wait()


def send_to_all(tensors: Sequence[torch.Tensor], sender: int) -> None:
    """Replace each tensor by that of the process ``sender``."""
    if size > 1:
        for tensor in tensors:
            backend.broadcast(tensor, sender)


@dataclass
class Journal:
    """The record of a stage's progress, from which it goes on if it is killed."""

    folder: Path
    passes: int = 0  # how many have been asked for so far
    spared: Cost = field(default_factory=Cost)  # what the passes that were read back had cost
    curves: dict[str, list[float]] = field(default_factory=dict)  # the points of plot, by measure
    start: Cost = field(default_factory=Cost.clock)


@contextmanager
def keeping(journal: Journal | None) -> Iterator[None]:
    """Make ``journal`` this thread's current one for the block. None turns journalling off."""
    token = _current_journal.set(journal)
    try:
        yield
    finally:
        _current_journal.reset(token)


def is_kept() -> bool:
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
        journal.spared += cost
        log.debug("Pass %d, %s: read back", journal.passes, kind)
        return value
    start = Cost.clock()
    with keeping(None):  # A pass within this one would not be asked for when this is read back.
        value = compute()
    if is_leader():
        storage.save([value, start.elapsed()], path)
    log.debug("Pass %d, %s: saved", journal.passes, kind)
    return value


def keep_snapshot(value: Any) -> None:
    """Save all that a long stage needs to go on, in place of what it saved before."""
    if (journal := _current_journal.get()) is None:
        return
    leader_cost, *other_costs = gathered(journal.start.elapsed())
    cost = leader_cost + journal.spared
    for other in other_costs:
        cost += Cost(other.cpu_seconds)  # They ran at the same time, so they add no wall time.
    if is_leader():
        storage.save([value, cost], journal.folder / _SNAPSHOT_FILE)


def last_snapshot() -> Any:
    """Return what :func:`keep_snapshot` saved before the stage was killed, on the CPU, or None."""
    if (journal := _current_journal.get()) is None:
        return None
    saved = from_leader(lambda: _read_saved(journal.folder / _SNAPSHOT_FILE))
    if saved is None:
        return None
    value, cost = saved
    journal.spared += cost
    return value


def plot(measure: str, value: float) -> None:
    """Add the next point to a training curve of the stage."""
    if (journal := _current_journal.get()) is not None:
        journal.curves.setdefault(measure, []).append(round(float(value), 6))


def _read_saved(path: Path) -> tuple[Any, Cost] | None:
    """Return a saved value and what it cost, or None if it is missing or damaged."""
    if path.exists():
        try:
            value, cost = storage.load(path)
            return value, cost
        except (ComboError, TypeError, ValueError) as error:
            log.warning("Repeating a pass whose result is damaged: %s", error)
    return None
