"""Work is sized to the memory that is free, and done again in smaller parts if it runs out."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch

log = logging.getLogger(__name__)

Result = TypeVar("Result")

# torch and k2 raise a plain RuntimeError on a CPU, so only their words tell.
_SIGNS = ("out of memory", "can't allocate memory", "cannot allocate memory", "bad_alloc")

_CPU_BUDGET = 2**30  # fixed, so that results on a CPU do not depend on what else is running
_ASSUMED_FREE = 2**32  # of a GPU whose driver does not say
_gpu_turn = threading.RLock()


def free_bytes(device: torch.device) -> int:
    """What a GPU has free, with the blocks that torch has cached for reuse."""
    try:
        free, _ = torch.cuda.mem_get_info(device.index)
    except RuntimeError:
        return _ASSUMED_FREE
    # memory_reserved and memory_allocated would each flatten and sort all of these, which is slow.
    counts = torch.cuda.memory_stats_as_nested_dict(device)
    if not counts:
        return free
    reserved, allocated = (counts[f"{kind}_bytes"]["all"] for kind in ("reserved", "allocated"))
    return free + reserved["current"] - allocated["current"]


@contextmanager
def budget(device: torch.device) -> Iterator[int]:
    """The bytes that the work inside may take on ``device``.

    On a GPU that is half of what is free, and threads take turns. Their kernels would run one
    after another in any case. Leave work of the host outside, where it can use every core. Autograd
    has a thread of its own, so a backward pass inside must not ask for a turn.
    """
    if device.type != "cuda":
        yield _CPU_BUDGET
        return
    with _gpu_turn:
        yield free_bytes(device) // 2


def is_out_of_memory(error: BaseException) -> bool:
    says_so = isinstance(error, RuntimeError) and any(s in str(error).lower() for s in _SIGNS)
    return says_so or isinstance(error, MemoryError)


def in_parts(work: Callable[[slice], Result], size: int, most: int | None = None) -> list[Result]:
    """``work`` on ``size`` items, ``most`` at once, or else on halves, and so on down to one.

    ``work`` must change nothing before it fails.
    """

    def attempt(first: int, end: int) -> list[Result]:
        try:
            return [work(slice(first, end))]
        except (MemoryError, RuntimeError) as error:
            if end - first < 2 or not is_out_of_memory(error):
                raise
        # Only out here is the traceback gone, and with it the tensors of the failed attempt.
        torch.cuda.empty_cache()
        log.warning("Out of memory: trying a batch again in two halves.")
        middle = (first + end) // 2
        return attempt(first, middle) + attempt(middle, end)

    if most is None or size <= most:
        return attempt(0, size)
    firsts = range(0, size, most)
    return [each for first in firsts for each in attempt(first, min(first + most, size))]


def in_budget(
    work: Callable[[slice], Result], size: int, item_bytes: int, device: torch.device
) -> list[Result]:
    """:func:`in_parts`, from parts that should fit a GPU if each item takes ``item_bytes``."""
    if device.type != "cuda" or not item_bytes:
        return in_parts(work, size)
    with budget(device) as room:
        return in_parts(work, size, max(1, room // item_bytes))
