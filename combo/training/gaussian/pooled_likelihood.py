"""Likelihoods of pooled frames under one Gaussian."""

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
