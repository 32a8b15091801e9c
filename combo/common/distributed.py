"""Several processes under ``torchrun``. All run the same steps, and share out the batches.

Only the first, the leader, writes. Until :func:`join` is called there is one process, whatever
groups a user's own program has made.
"""

import io
import os
from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import TypeVar

import torch
import torch.distributed as backend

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
