"""Batches in parallel on threads, each running single-threaded torch and GIL-free kernels.

That costs less CPU time than splitting every operator over the cores, and the order of the
results never depends on timing.
"""

import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import is_dataclass
from itertools import islice
from typing import Any, TypeVar

import torch

from combo.common import distributed, journal
from combo.common.progress import track

Item = TypeVar("Item")
Result = TypeVar("Result")

_GPU_WORKERS = 3  # one batch is read and one is finished while the GPU has a third
_worker = threading.local()


def num_workers() -> int:
    """As many threads as torch would use, which ``OMP_NUM_THREADS`` sets; for a GPU, a few."""
    return _GPU_WORKERS if torch.cuda.is_initialized() else torch.get_num_threads()


def once_a_pass(owner: object, compute: Callable[[], Result]) -> Result:
    """One thing made of ``owner``. Nothing changes during a pass, so a worker keeps it."""
    if (kept := getattr(_worker, "kept", None)) is None:
        return compute()
    if owner not in kept:
        kept[owner] = compute()
    return kept[owner]


def _start_worker() -> None:
    torch.set_num_threads(1)
    _worker.kept = weakref.WeakKeyDictionary()


def parallel_map(
    function: Callable[[Item], Result], items: Sequence[Item], description: str
) -> Iterator[Result]:
    """Yield ``function(item)`` in order, without gradients, under a progress bar.

    Item ``i`` starts only after item ``i - num_workers()`` has ended, so that the two can
    share an accumulator.
    """
    yield from track(_in_order(function, items), description, len(items))


def shared_map(
    function: Callable[[Item], Result], items: Sequence[Item], description: str
) -> Iterator[Result]:
    """The same with the items shared out among processes, each of which gets every result."""
    own = parallel_map(function, items[distributed.share()], description)
    for _ in range(0, len(items), distributed.size):
        for results in distributed.gathered(list(islice(own, 1))):
            yield from results
    deque(own)  # lets the threads end


def _in_order(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    workers, before = num_workers(), torch.get_num_threads()
    call = torch.no_grad()(function)
    threads = [ThreadPoolExecutor(1, "combo", _start_worker) for _ in range(workers)]
    pending: deque[Future[Result]] = deque()
    is_interrupted = False
    torch.set_num_threads(1)  # or the caller's operators would spin, waiting for busy cores
    try:
        for index, item in enumerate(items):
            pending.append(threads[index % workers].submit(call, item))
            if len(pending) > 3 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except KeyboardInterrupt:
        is_interrupted = True
        raise
    finally:
        for thread in threads:
            thread.shutdown(wait=not is_interrupted, cancel_futures=True)
        torch.set_num_threads(before)


def parallel_sum(
    add: Callable[[Result, Item], None],
    zero: Callable[[], Result],
    items: Sequence[Item],
    description: str,
) -> Result:
    """Call ``add(accumulator, item)`` on every item, and return the sum of the accumulators.

    Processes share out the items, if the accumulators are tensors that they can add up.
    """
    totals = [zero()]
    is_shared = _tensors(totals[0]) is not None
    items = items[distributed.share()] if is_shared else items

    def add_all() -> Result:
        totals.extend(zero() for _ in range(min(num_workers(), len(items)) - 1))
        for _ in parallel_map(
            lambda i: add(totals[i % len(totals)], items[i]), range(len(items)), description
        ):
            pass
        total = sum(totals[1:], totals[0])  # type: ignore[arg-type,call-overload]
        distributed.add_up(_tensors(total) or [])
        return total

    return resumable_sums(add_all, totals[0])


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
