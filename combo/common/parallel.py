"""Runs batches in parallel on threads, each with single-threaded torch and GIL-free kernels.

It takes the place of Kaldi's ``--nj`` jobs. :func:`parallel_map` gives a result for each batch, and
:func:`parallel_sum` adds up statistics. That costs less CPU time than splitting every operator
over the cores. An operator that is split also rounds by the number of threads, and EM makes much
of a last bit. Here no result on a CPU depends on timing, or on the number of threads or processes.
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

from combo.common import distributed, journal
from combo.common.progress import track

Item = TypeVar("Item")
Result = TypeVar("Result")

_MIN_SHARDS = 16  # of a sum. More would keep more cores busy, but each costs an accumulator.

_thread_limits = threading.local()  # ``allowed`` is the number of threads from before any limit.
_worker = threading.local()  # ``cache`` is what once_a_pass keeps. Only a worker has one.


def parallel_map(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    description: str,
    threads: int | None = None,
) -> Iterator[Result]:
    """Yield ``function(item)`` in order, without gradients, under a progress bar."""
    threads = threads or num_workers()
    yield from track(threaded_map(function, items, threads, ahead=3), description, len(items))


def distributed_map(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    description: str,
    threads: int | None = None,
) -> Iterator[Result]:
    """Do :func:`parallel_map` with the items shared out among processes. All get every result."""
    local_results = parallel_map(function, items[distributed.share()], description, threads)
    for _ in range(0, len(items), distributed.size):
        for results in distributed.all_gather(list(islice(local_results, 1))):
            yield from results
    deque(local_results)  # Exhausting it lets the threads end.


def threaded_map(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int, ahead: int = 1
) -> Generator[Result, None, None]:
    """Yield ``function(item)`` in order and without gradients, with no progress bar.

    Each of the ``threads`` runs at most ``ahead`` items past the one that the caller has reached.
    """
    call = torch.no_grad()(function)
    pool = ThreadPoolExecutor(threads, "combo", _start_worker)
    pending: deque[Future[Result]] = deque()
    is_interrupted = False
    with one_thread():  # The caller's operators would otherwise spin, waiting for busy cores.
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


def _start_worker() -> None:
    torch.set_num_threads(1)
    _worker.cache = weakref.WeakKeyDictionary()


def cached_for_pass(owner: object, compute: Callable[[], Result], kind: str = "") -> Result:
    """Return what ``compute`` derives from ``owner``, such as a table from a model's parameters.

    Nothing changes during a pass, so a worker thread computes each ``kind`` once for an owner, and
    keeps it until the pass ends. Any other thread computes it every time.
    """
    by_owner = getattr(_worker, "cache", None)
    if by_owner is None:
        return compute()
    by_kind = by_owner.setdefault(owner, {})
    if kind not in by_kind:
        by_kind[kind] = compute()
    return by_kind[kind]


def parallel_sum(
    add: Callable[[Result, Item], None],
    zero: Callable[[], Result],
    items: Sequence[Item],
    description: str,
) -> Result:
    """Accumulate every item, and return the sum of the accumulators.

    Rounding depends on the order of a sum. So the items are dealt into shards by their number
    alone, and the shards are added in turn, whichever thread or process has made them.

    Args:
        add: Adds an item to an accumulator, in place.
        zero: Returns an empty accumulator. If that is tensors in lists and dataclasses, processes
            share out the work, and the journal keeps the sum. Anything else must support ``+``.
        description: The label of the progress bar.
    """
    blank, has_stopped = zero(), threading.Event()
    totals = _tensors_in(blank)

    def sum_of(shard: Sequence[Item]) -> Result:
        accumulator = zero()
        for item in shard:
            if not has_stopped.is_set():
                add(accumulator, item)
        return accumulator

    def add_all() -> Result:
        device = totals[0].device if totals else torch.device("cpu")
        shards = _deal(items, device)
        local_shards = shards if totals is None else shards[distributed.share()]
        total = blank
        with closing(threaded_map(sum_of, local_shards, threads_for(device))) as local_sums:
            try:
                for number in track(range(len(shards)), description, len(shards)):
                    if totals is None:
                        total = total + next(local_sums)  # type: ignore[operator]
                        continue
                    sender = number % distributed.size
                    shard_sum = next(local_sums) if sender == distributed.rank else zero()
                    parts = _tensors_in(shard_sum) or []
                    distributed.broadcast(parts, sender)
                    for tensor, part in zip(totals, parts, strict=True):
                        tensor += part
            finally:
                has_stopped.set()  # Ctrl-C would otherwise wait for whole shards.
        return total

    return resumable_sums(add_all, blank)


def resumable_sums(compute: Callable[[], Result], blank: Result) -> Result:
    """Return the statistics that ``compute`` gives, or gave before the stage was killed.

    Args:
        blank: An accumulator of the same shape, which may be filled and returned. The journal
            keeps only statistics that are made of tensors.
    """
    totals = _tensors_in(blank) if journal.has_journal() else None
    if totals is None:
        return compute()
    sums = journal.resumable("sums", lambda: _tensors_in(compute()) or [])
    with torch.no_grad():
        for total, tensor in zip(totals, sums, strict=True):
            total.copy_(tensor)
    return blank


def _deal(items: Sequence[Item], device: torch.device) -> list[Sequence[Item]]:
    """Deal the items into shards, as cards are dealt. On GPUs, each process has one shard."""
    if device.type == "cuda":
        count = distributed.size
    else:
        count = max(_MIN_SHARDS, 2 * math.isqrt(len(items)))
    return [items[first::count] for first in range(min(count, len(items)))]


def _tensors_in(value: Any) -> list[torch.Tensor] | None:
    """Return the tensors in nested lists and dataclasses, or None if these hold anything else."""
    if isinstance(value, torch.Tensor):
        return [value]
    if is_dataclass(value):
        value = list(vars(value).values())
    if not isinstance(value, list | tuple):
        return None
    tensors = []
    for member in value:
        inner = _tensors_in(member)
        if inner is None:
            return None
        tensors += inner
    return tensors


def num_workers() -> int:
    """Return the threads that torch or ``OMP_NUM_THREADS`` allows, even in :func:`one_thread`."""
    return getattr(_thread_limits, "allowed", None) or torch.get_num_threads()


def threads_for(device: torch.device) -> int:
    """Return how many threads should share a pass whose arithmetic is all on ``device``.

    One thread feeds a GPU fastest. Every operator hands the GIL to any other thread that waits, and
    getting it back takes many times as long as a launch.
    """
    return 1 if device.type == "cuda" else num_workers()


@contextmanager
def one_thread() -> Iterator[None]:
    """Run the operators of torch and NumPy on one thread, so that they round alike everywhere.

    This is a context manager, and serves as a decorator too.
    """
    with _operators_on(1):
        yield


@contextmanager
def all_threads() -> Iterator[None]:
    """Let operators use every thread again, as a network's large ones should.

    This is a context manager, and serves as a decorator too.
    """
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
