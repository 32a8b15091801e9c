"""Bottom-up clustering of rows of statistics, by the likelihood that merging them loses.

It is what Kaldi calls ``ClusterBottomUp``, and serves both for phones and for speakers.
"""

from collections.abc import Callable, Iterator

import numpy as np


def cluster_bottom_up(
    moments: np.ndarray, likelihood: Callable[[np.ndarray], np.ndarray]
) -> Iterator[tuple[float, int, int]]:
    """Merge the closest pair of rows again and again, until one is left or the caller stops.

    Args:
        moments: The statistics of each item along the first axis. A cluster's are their sum.
        likelihood: Returns the log-likelihood of a row of statistics, or of each of several.

    Yields:
        The log-likelihood that a merge loses, the row that stands for the cluster from then on,
        and the row that it absorbs.
    """
    moments, likelihoods = moments.copy(), likelihood(moments)
    losses = np.full((len(moments), len(moments)), np.inf)
    is_active = np.ones(len(moments), bool)

    def compare(row: int, others: np.ndarray) -> None:
        merged = likelihood(moments[row] + moments[others])
        loss = likelihoods[row] + likelihoods[others] - merged
        losses[row, others] = losses[others, row] = loss
        losses[row, row] = np.inf

    for row in range(len(moments)):
        compare(row, np.arange(row))
    for _ in range(len(moments) - 1):
        survivor, absorbed = divmod(int(losses.argmin()), len(moments))
        yield losses[survivor, absorbed], survivor, absorbed
        moments[survivor] += moments[absorbed]
        likelihoods[survivor] = likelihood(moments[survivor])
        is_active[absorbed] = False
        losses[absorbed] = losses[:, absorbed] = np.inf
        compare(survivor, np.flatnonzero(is_active))
