"""Forward-backward over a band of a long chain of phones, for a path that may lose its place.

A path that is lost emits with a likelihood of one, and may come back anywhere in the band. That
stands both for speech that the text lacks and for text that is not spoken.
"""

from dataclasses import dataclass

import numpy as np

from combo.common.jit import hot_kernel

_RETURNING = 0.1  # at each step of being lost
_LEAST_POSTERIOR = 1e-4


@dataclass(frozen=True)
class Band:
    phones: np.ndarray  # of each state
    onward: np.ndarray  # the probability that each is left for the next, and not the one after
    firsts: np.ndarray  # the first state at each step, which never falls
    width: int

    def posteriors(
        self, likelihoods: np.ndarray, stays: np.ndarray, straying: float
    ) -> tuple[np.ndarray, float]:
        """Of each phone at each step, as ``likelihoods`` are, and the total log-likelihood.

        ``stays`` is each phone's probability of lasting another step, and ``straying`` that of
        getting lost.
        """
        staying = stays[self.phones]
        moving = (1 - staying) * self.onward
        leaving = np.array([staying, moving, 1 - staying - moving], np.float32)
        leaving = np.pad(leaving, [(0, 0), (2, 0)])  # by 0, 1 and 2 states; two precede the first
        band = (likelihoods.astype(np.float32), self.phones, self.firsts, leaving, straying)
        forward = np.empty((len(self.firsts), self.width), np.float32)
        lost, found = np.empty(len(self.firsts)), np.zeros(likelihoods.shape)
        rows = np.zeros((3, leaving.shape[1]), np.float32)
        total = _forward(*band, forward, lost, rows[0])
        _backward(*band, forward, lost, rows[1], rows[2], found)
        return found, total


@hot_kernel
def _forward(
    likelihoods: np.ndarray,
    phones: np.ndarray,
    firsts: np.ndarray,
    leaving: np.ndarray,
    straying: float,
    forward: np.ndarray,
    lost: np.ndarray,
    row: np.ndarray,
) -> float:
    """Fill ``forward`` and ``lost``, which add up to one at each step."""
    width, total, is_lost = forward.shape[1], 0.0, 0.5
    row[2] = 1 - is_lost
    for step, first in enumerate(firsts):
        emission, sounds, new = likelihoods[step], phones[first:], forward[step]
        same, behind, two_behind = row[first + 2 :], row[first + 1 :], row[first:]
        stay, move, skip = leaving[0, first + 2 :], leaving[1, first + 1 :], leaving[2, first:]
        returning, within = np.float32(is_lost * _RETURNING / width), np.float32(0)
        for i in range(width):
            arriving = same[i] * stay[i] + behind[i] * move[i] + two_behind[i] * skip[i]
            new[i] = (arriving + returning) * emission[sounds[i]]
            within += new[i]
        is_lost = is_lost * (1 - _RETURNING) + (1 - is_lost) * straying
        whole = np.float64(within + is_lost)
        total, scale = total + np.log(whole), np.float32(1 / whole)
        lost[step] = is_lost = is_lost / whole
        behind[0] = two_behind[0] = 0
        for i in range(width):
            same[i] = new[i] = new[i] * scale
    return total


@hot_kernel
def _backward(
    likelihoods: np.ndarray,
    phones: np.ndarray,
    firsts: np.ndarray,
    leaving: np.ndarray,
    straying: float,
    forward: np.ndarray,
    lost: np.ndarray,
    row: np.ndarray,
    emitted: np.ndarray,
    found: np.ndarray,
) -> None:
    """Add the posteriors of phones to ``found``."""
    width, if_lost = forward.shape[1], 1.0
    row[:] = 1
    for step in range(len(firsts) - 1, -1, -1):
        first = firsts[step]
        emission, sounds, before, after = (
            likelihoods[step],
            phones[first:],
            forward[step],
            row[first:],
        )
        total = np.float32(lost[step] * if_lost)
        for i in range(width):
            total += before[i] * after[i]
        scale, least = np.float32(1 / total), np.float32(_LEAST_POSTERIOR * total)
        for i in range(width):
            if before[i] * after[i] > least:
                found[step, sounds[i]] += before[i] * after[i] * scale
        ahead, within = emitted[first:], np.float32(0)
        for i in range(width):
            ahead[i] = after[i] * emission[sounds[i]] * scale
            within += ahead[i]
        ahead[width] = ahead[width + 1] = 0
        by_straying = np.float32(straying * if_lost * scale)
        if_lost = if_lost * scale * (1 - _RETURNING) + within * _RETURNING / width
        first = firsts[max(step - 1, 0)]
        same, next_one, next_two = emitted[first:], emitted[first + 1 :], emitted[first + 2 :]
        stay, move, skip = leaving[0, first + 2 :], leaving[1, first + 2 :], leaving[2, first + 2 :]
        after = row[first:]
        for i in range(width):
            onward = same[i] * stay[i] + next_one[i] * move[i] + next_two[i] * skip[i]
            after[i] = onward + by_straying
