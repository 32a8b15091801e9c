"""Several processes under ``torchrun``. All run the same steps, and share out the batches.

Only the first, the leader, writes. Until :func:`join` is called there is one process, whatever
groups a user's own program has made.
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

# --- Several processes under ``torchrun``. All run the same steps, and share out the batches.
#
# Only the first, the leader, writes. Until :func:`join` is called there is one process, whatever
# groups a user's own program has made.

Value = TypeVar("Value")

_PATIENCE = timedelta(days=2)  # the leader may have to wait for another run's stage

rank, size = 0, 1
_device = torch.device("cpu")


def join(device: torch.device) -> torch.device:
    """Meet the other processes, if there are any, and return this one's device."""
    global rank, size, _device
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        return device
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        torch.cuda.set_device(device)
    if not backend.is_initialized():
        backend.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=_PATIENCE)
    rank, size, _device = backend.get_rank(), backend.get_world_size(), device
    return device


def leave() -> None:
    global rank, size
    if size > 1:
        backend.barrier()
        backend.destroy_process_group()
    rank, size = 0, 1


def is_leader() -> bool:
    return rank == 0


def share() -> slice:
    """This process's part of any sequence."""
    return slice(rank, None, size)


def gathered(value: Value) -> list[Value]:
    """The ``value`` of every process. Tensors that were on a GPU come to this one's."""
    if size == 1:
        return [value]
    torch.save(value, sent := io.BytesIO())
    received = [b""] * size
    backend.all_gather_object(received, sent.getvalue())
    places = {f"cuda:{index}": str(_device) for index in range(torch.cuda.device_count())}
    return [
        value if sender == rank else torch.load(io.BytesIO(data), places, weights_only=False)
        for sender, data in enumerate(received)
    ]


def from_leader(compute: Callable[[], Value]) -> Value:
    """What ``compute`` gives in the leader, which the others wait for."""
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


# --- The passes that a stage has finished, so that a stage that was killed need not repeat them.
#
# A stage is deterministic. Run again, it asks for the same passes over the data in the same order,
# gets their saved results, and redoes only the quick updates between them.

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
    if (saved := from_leader(lambda: _read(path))) is not None:
        journal.spared += saved[1]
        log.debug("Pass %d, %s: read back", journal.passes, kind)
        return saved[0]
    start = Cost.clock()
    with keeping(None):
        value = compute()
    if is_leader():
        storage.save([value, start.elapsed()], path)
    log.debug("Pass %d, %s: saved", journal.passes, kind)
    return value


def keep_snapshot(value: Any) -> None:
    """Save all that a long stage needs to go on, in place of what it saved before."""
    if (journal := _current.get()) is not None:
        own, *others = gathered(journal.start.elapsed())
        cost = sum((Cost(each.cpu_seconds) for each in others), own + journal.spared)
        if is_leader():
            storage.save([value, cost], journal.folder / _SNAPSHOT)


def last_snapshot() -> Any:
    """What :func:`keep_snapshot` last saved before the stage was killed, on the CPU; or None."""
    if (journal := _current.get()) is None:
        return None
    if (saved := from_leader(lambda: _read(journal.folder / _SNAPSHOT))) is None:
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
