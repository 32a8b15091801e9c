"""How many threads an operator of torch or NumPy may use.

An operator that is split over threads rounds by their number, and EM makes much of a last bit.
So Gaussians are estimated by operators on one thread, and only whole batches run in parallel.
Both functions serve as decorators too.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import torch
from threadpoolctl import ThreadpoolController

_thread_limits = threading.local()


def num_workers() -> int:
    """The threads that ``OMP_NUM_THREADS`` or torch allows, even within :func:`one_thread`."""
    return getattr(_thread_limits, "allowed", None) or torch.get_num_threads()


def threads_for(device: torch.device) -> int:
    """Return how many threads should share a pass whose arithmetic is all on ``device``.

    One thread feeds a GPU fastest. Every operator hands the GIL to any other thread that waits, and
    getting it back takes many times as long as a launch.
    """
    return 1 if device.type == "cuda" else num_workers()


@contextmanager
def one_thread() -> Iterator[None]:
    """For work whose result must not depend on the number of threads."""
    with _operators_on(1):
        yield


@contextmanager
def all_threads() -> Iterator[None]:
    """For a network, whose operators are large, in a stage that would run on one thread."""
    with _operators_on(num_workers()):
        yield


@contextmanager
def _operators_on(threads: int) -> Iterator[None]:
    before, allowed = torch.get_num_threads(), getattr(_thread_limits, "allowed", None)
    if allowed and threads == before:
        yield
        return
    _thread_limits.allowed = num_workers()
    torch.set_num_threads(threads)
    try:
        with _numpy_pools().limit(limits=threads):
            yield
    finally:
        torch.set_num_threads(before)
        _thread_limits.allowed = allowed


@cache
def _numpy_pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
