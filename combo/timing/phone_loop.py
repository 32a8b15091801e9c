"""How well any sequence of phones explains speech. A transcript that fits must do better."""

import numpy as np

from combo.common.jit import kernel


@kernel
def phone_loop(likelihoods: np.ndarray, shares: np.ndarray, stays: np.ndarray) -> np.ndarray:
    """The likelihood of each step of (steps, phones), given the steps before it.

    A phone lasts for another step with its probability in ``stays``, and the next is drawn from
    ``shares``.
    """
    posterior, found = shares.copy(), np.empty(len(likelihoods))
    for step in range(len(likelihoods)):
        leaving = (posterior * (1 - stays)).sum()
        posterior = (posterior * stays + leaving * shares) * likelihoods[step]
        found[step] = posterior.sum()
        posterior /= found[step]
    return found
