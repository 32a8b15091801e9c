"""Batches in parallel on threads, each running single-threaded torch and GIL-free kernels.

That costs less CPU time than splitting every operator over the cores. And on a CPU no result
depends on timing, or on the number of threads or processes.
"""

import math
import threading
import weakref
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import is_dataclass
from functools import cache
from itertools import islice
from typing import Any, TypeVar

import torch
from threadpoolctl import ThreadpoolController

from combo.common import distributed
from combo.common import distributed as journal
from combo.common.progress import track

# --- How many threads an operator of torch or NumPy may use.
#
# An operator that is split over threads rounds by their number, and EM makes much of a last bit.
# So Gaussians are estimated by operators on one thread, and only whole batches run in parallel.
# Both functions serve as decorators too.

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


# --- Batches in parallel on threads, each running single-threaded torch and GIL-free kernels.
#
# That costs less CPU time than splitting every operator over the cores. And on a CPU no result
# depends on timing, or on the number of threads or processes.

Item = TypeVar("Item")
Result = TypeVar("Result")

_FEWEST_SHARDS = 16  # of a sum. More would keep more cores busy, but each costs an accumulator
_thread = threading.local()


def once_a_pass(owner: object, compute: Callable[[], Result], kind: str = "") -> Result:
    """A thing made of ``owner``. Nothing changes during a pass, so a worker keeps each ``kind``."""
    if (kept := getattr(_thread, "kept", None)) is None:
        return compute()
    if kind not in (own := kept.setdefault(owner, {})):
        own[kind] = compute()
    return own[kind]


def _start_worker() -> None:
    torch.set_num_threads(1)
    _thread.kept = weakref.WeakKeyDictionary()


def parallel_map(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    description: str,
    threads: int | None = None,
) -> Iterator[Result]:
    """Yield ``function(item)`` in order, without gradients, under a progress bar."""
    threads = threads or num_workers()
    yield from track(in_order(function, items, threads, ahead=3), description, len(items))


def shared_map(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    description: str,
    threads: int | None = None,
) -> Iterator[Result]:
    """The same with the items shared out among processes, each of which gets every result."""
    own = parallel_map(function, items[distributed.share()], description, threads)
    for _ in range(0, len(items), distributed.size):
        for results in distributed.gathered(list(islice(own, 1))):
            yield from results
    deque(own)  # lets the threads end


def in_order(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int, ahead: int = 1
) -> Generator[Result, None, None]:
    """Yield ``function(item)``, from threads that each run ``ahead`` items past the caller."""
    call = torch.no_grad()(function)
    pool = ThreadPoolExecutor(threads, "combo", _start_worker)
    pending: deque[Future[Result]] = deque()
    is_interrupted = False
    with one_thread():  # or the caller's operators would spin, waiting for busy cores
        try:
            for item in items:
                pending.append(pool.submit(call, item))
                if len(pending) > ahead * threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        except KeyboardInterrupt:
            is_interrupted = True
            raise
        finally:
            pool.shutdown(wait=not is_interrupted, cancel_futures=True)


def parallel_sum(
    add: Callable[[Result, Item], None],
    zero: Callable[[], Result],
    items: Sequence[Item],
    description: str,
) -> Result:
    """Call ``add(accumulator, item)`` on every item, and return the sum of the accumulators.

    Rounding depends on the order of a sum. So the items are dealt into shards by their number
    alone, and the shards are added in turn, whichever thread or process has made them.
    Processes share out the work only if the accumulators are tensors, which they can send.
    """
    blank, has_stopped = zero(), threading.Event()
    places = _tensors(blank)

    def sum_of(shard: Sequence[Item]) -> Result:
        accumulator = zero()
        for item in shard:
            if not has_stopped.is_set():
                add(accumulator, item)
        return accumulator

    def add_all() -> Result:
        device = places[0].device if places else torch.device("cpu")
        if device.type == "cuda":
            shards = _deal(items, distributed.size)
        else:
            shards = _deal(items, max(_FEWEST_SHARDS, 2 * math.isqrt(len(items))))
        own = shards if places is None else shards[distributed.share()]
        total = blank
        with closing(in_order(sum_of, own, threads_for(device))) as sums:
            try:
                for number in track(range(len(shards)), description, len(shards)):
                    if places is None:
                        total = total + next(sums)  # type: ignore[operator]
                        continue
                    maker = number % distributed.size
                    parts = _tensors(next(sums) if maker == distributed.rank else zero()) or []
                    distributed.send_to_all(parts, maker)
                    for place, part in zip(places, parts, strict=True):
                        place += part
            finally:
                has_stopped.set()  # or Ctrl-C would wait for whole shards
        return total

    return resumable_sums(add_all, blank)


def _deal(items: Sequence[Item], most: int) -> list[Sequence[Item]]:
    return [items[first::most] for first in range(min(most, len(items)))]


def resumable_sums(compute: Callable[[], Result], blank: Result) -> Result:
    """What ``compute`` gives, or gave before a stage was killed. ``blank`` has the same shape."""
    if not journal.is_kept() or (places := _tensors(blank)) is None:
        return compute()
    found = journal.resumable("sums", lambda: _tensors(compute()) or [])
    with torch.no_grad():
        for place, tensor in zip(places, found, strict=True):
            place.copy_(tensor)
    return blank


def _tensors(value: Any) -> list[torch.Tensor] | None:
    """Those in nested lists and dataclasses, or ``None`` if these hold anything else."""
    if isinstance(value, torch.Tensor):
        return [value]
    if not (is_dataclass(value) or isinstance(value, list | tuple)):
        return None
    parts = [_tensors(each) for each in (vars(value).values() if is_dataclass(value) else value)]
    return None if None in parts else [tensor for part in parts for tensor in part or []]
