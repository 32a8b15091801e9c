"""Bottom-up clustering of rows of statistics, by the likelihood that merging them loses."""

from collections.abc import Callable, Iterator

import numpy as np


def merges(
    moments: np.ndarray, likelihood: Callable[[np.ndarray], np.ndarray]
) -> Iterator[tuple[float, int, int]]:
    """Merge the closest pair of rows until one is left. Yields (loss, kept row, absorbed row)."""
    moments, alone = moments.copy(), likelihood(moments)
    losses = np.full((len(moments), len(moments)), np.inf)
    alive = np.ones(len(moments), bool)

    def compare(row: int, others: np.ndarray) -> None:
        loss = alone[row] + alone[others] - likelihood(moments[row] + moments[others])
        losses[row, others] = losses[others, row] = loss
        losses[row, row] = np.inf

    for row in range(len(moments)):
        compare(row, np.arange(row))
    for _ in range(len(moments) - 1):
        kept, absorbed = divmod(int(losses.argmin()), len(moments))
        yield losses[kept, absorbed], kept, absorbed
        moments[kept] += moments[absorbed]
        alone[kept], alive[absorbed] = likelihood(moments[kept]), False
        losses[absorbed] = losses[:, absorbed] = np.inf
        compare(kept, np.flatnonzero(alive))
