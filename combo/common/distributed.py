"""Runs a stage in several processes.

Under ``torchrun`` all processes run the same steps, and share out the batches. Only the first, the
leader, writes. Until :func:`join` is called there is one process, whatever groups a user's own
program has made.
"""

import io
import logging
import os
from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import TypeVar

import torch
import torch.distributed as backend

log = logging.getLogger(__name__)

Value = TypeVar("Value")

_TIMEOUT = timedelta(days=2)  # The leader may have to wait for another run's stage.

rank, size = 0, 1  # this process's number, and the number of processes
_device = torch.device("cpu")
_owns_group = False  # A group that the user's own program has made must outlive the run.


def join(device: torch.device) -> torch.device:
    """Meet the other processes, if there are any, and return this one's device."""
    global rank, size, _device, _owns_group
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        return device
    device = own_device(device)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    if not backend.is_initialized():
        _owns_group = True
        backend.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=_TIMEOUT)
    rank, size, _device = backend.get_rank(), backend.get_world_size(), device
    return device


def leave() -> None:
    """Wait for the other processes to finish, and go on as a single one."""
    global rank, size, _owns_group
    if size > 1:
        backend.barrier()
        if _owns_group:
            backend.destroy_process_group()
    rank, size, _owns_group = 0, 1, False


def own_device(device: torch.device) -> torch.device:
    """Return the device that this process takes for ``device``: under ``torchrun``, its own GPU."""
    if device.type == "cuda" and int(os.environ.get("WORLD_SIZE", 1)) > 1:
        return torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
    return device


def is_leader() -> bool:
    """Return whether this is the process that writes files."""
    return rank == 0


def share() -> slice:
    """Return the slice that is this process's part of any sequence."""
    return slice(rank, None, size)


def all_gather(value: Value) -> list[Value]:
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
    return all_gather(compute() if is_leader() else None)[0]  # type: ignore[return-value]


@torch.no_grad()
def all_reduce(tensors: Sequence[torch.Tensor]) -> None:
    """Replace each tensor by its sum over all processes."""
    if size > 1:
        for work in [backend.all_reduce(tensor, async_op=True) for tensor in tensors]:
            assert work is not None
            work.wait()


def broadcast(tensors: Sequence[torch.Tensor], sender: int) -> None:
    """Replace each tensor by that of the process ``sender``."""
    if size > 1:
        for tensor in tensors:
            backend.broadcast(tensor, sender)
