"""Likelihoods of pooled frames under one Gaussian, and bottom-up clustering by them."""

from collections.abc import Iterator

import numpy as np


class Likelihood:
    """Scores moments, (..., 2 * dimension + 1), up to a constant for each frame."""

    def __init__(self, total: np.ndarray, floor: float = 0.01) -> None:
        """Variances are floored at a share of that of all frames, whose moments are ``total``."""
        self.floor = np.maximum(floor * self._variances(total), 1e-10)

    @staticmethod
    def _variances(moments: np.ndarray) -> np.ndarray:
        averages = moments[..., :-1] / np.maximum(moments[..., -1:], 1e-10)
        dimension = averages.shape[-1] // 2
        return averages[..., dimension:] - averages[..., :dimension] ** 2

    def __call__(self, moments: np.ndarray) -> np.ndarray:
        log_variances = np.log(np.maximum(self._variances(moments), self.floor))
        return -0.5 * moments[..., -1] * log_variances.sum(-1)


def merges(moments: np.ndarray, likelihood: Likelihood) -> Iterator[tuple[float, int, int]]:
    """Merge the closest pair of rows until one is left. Yields (loss, kept row, absorbed row)."""
    moments, alone = moments.copy(), likelihood(moments)
    losses = np.full((len(moments), len(moments)), np.inf)
    alive = np.ones(len(moments), bool)

    def refresh(row: int) -> None:
        others = np.flatnonzero(alive)
        loss = alone[row] + alone[others] - likelihood(moments[row] + moments[others])
        losses[row, others] = losses[others, row] = loss
        losses[row, row] = np.inf

    for row in range(len(moments)):
        refresh(row)
    for _ in range(len(moments) - 1):
        kept, absorbed = divmod(int(losses.argmin()), len(moments))
        yield losses[kept, absorbed], kept, absorbed
        moments[kept] += moments[absorbed]
        alone[kept], alive[absorbed] = likelihood(moments[kept]), False
        losses[absorbed] = losses[:, absorbed] = np.inf
        refresh(kept)
