"""A back-off model as arrays, in which many tokens are looked up at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from combo.common.rows import ABSENT


@dataclass(frozen=True)
class BackoffModel:
    """Arcs are sorted by source, then by token. Scores are natural logs."""

    sources: np.ndarray
    tokens: np.ndarray  # from 0
    targets: np.ndarray
    scores: np.ndarray
    fallbacks: np.ndarray  # the state to which each state backs off
    backoffs: np.ndarray  # and the score of doing so

    @cached_property
    def _keys(self) -> np.ndarray:
        return _key(self.sources, self.tokens)

    def find(self, states: np.ndarray, tokens: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The arc that reads each token, and its score with that of any back-off before it.

        Where there is none, they are ``ABSENT`` and minus infinity.
        """
        arcs, scores = np.full(len(states), ABSENT), np.zeros(len(states))
        pending = np.flatnonzero(states != ABSENT)
        states = states[pending]
        while len(pending):
            keys = _key(states, tokens[pending])
            places = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
            found = self._keys[places] == keys
            arcs[pending[found]] = places[found]
            goes_on = ~found & (self.fallbacks[states] != ABSENT)
            pending, states = pending[goes_on], states[goes_on]
            scores[pending] += self.backoffs[states]
            states = self.fallbacks[states]
        return arcs, np.where(arcs == ABSENT, -np.inf, scores + self.scores[arcs])


def _key(states: np.ndarray, tokens: np.ndarray) -> np.ndarray:
    return states.astype(np.int64) << 32 | tokens
