"""Work that runs out of memory is done again in smaller parts."""

import logging
from collections.abc import Callable
from typing import TypeVar

import torch

log = logging.getLogger(__name__)

Result = TypeVar("Result")

# torch and k2 raise a plain RuntimeError on a CPU, so only their words tell.
_SIGNS = ("out of memory", "can't allocate memory", "cannot allocate memory", "bad_alloc")


def is_out_of_memory(error: BaseException) -> bool:
    says_so = isinstance(error, RuntimeError) and any(s in str(error).lower() for s in _SIGNS)
    return says_so or isinstance(error, MemoryError)


def in_parts(work: Callable[[slice], Result], size: int) -> list[Result]:
    """``work`` on all ``size`` items, or else on halves of them, and so on down to one.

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

    return attempt(0, size)
