"""Batches in parallel on threads, each running single-threaded torch and GIL-free kernels.

That costs less CPU time than splitting every operator over the cores, and the order of the
results never depends on timing.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import torch

from combo.common.progress import track

Item = TypeVar("Item")
Result = TypeVar("Result")


def num_workers() -> int:
    """As many threads as torch would use, which ``OMP_NUM_THREADS`` sets."""
    return torch.get_num_threads()


def parallel_map(
    function: Callable[[Item], Result], items: Sequence[Item], description: str
) -> Iterator[Result]:
    """Yield ``function(item)`` in order, without gradients, under a progress bar.

    Item ``i`` starts only after item ``i - num_workers()`` has ended, so that the two can
    share an accumulator.
    """
    yield from track(_in_order(function, items), description, len(items))


def _in_order(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    workers = num_workers()
    call = torch.no_grad()(function)
    threads = [ThreadPoolExecutor(1, "combo", torch.set_num_threads, (1,)) for _ in range(workers)]
    pending: deque[Future[Result]] = deque()
    torch.set_num_threads(1)  # or the caller's operators would spin, waiting for busy cores
    try:
        for index, item in enumerate(items):
            pending.append(threads[index % workers].submit(call, item))
            if len(pending) > 3 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for thread in threads:
            thread.shutdown(cancel_futures=True)
        torch.set_num_threads(workers)


def parallel_sum(
    add: Callable[[Result, Item], None],
    zero: Callable[[], Result],
    items: Sequence[Item],
    description: str,
) -> Result:
    """Call ``add(accumulator, item)`` on every item, and return the sum of the accumulators."""
    totals = [zero() for _ in range(max(1, min(num_workers(), len(items))))]
    for _ in parallel_map(
        lambda index: add(totals[index % len(totals)], items[index]), range(len(items)), description
    ):
        pass
    return sum(totals[1:], totals[0])  # type: ignore[arg-type,call-overload]
