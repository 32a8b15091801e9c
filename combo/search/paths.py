"""Best paths and forward-backward on FSAs whose states are in topological order."""

import numpy as np

from combo.common.jit import kernel
from combo.graphs.graph import Fsa


@kernel
def _sweep(
    sources: np.ndarray, targets: np.ndarray, scores: np.ndarray, size: int, summed: bool
) -> tuple[np.ndarray, np.ndarray]:
    forward, backward = np.full(size, -np.inf), np.full(size, -np.inf)
    forward[0] = backward[-1] = 0.0
    for arc in range(len(scores)):
        old, new = forward[targets[arc]], forward[sources[arc]] + scores[arc]
        forward[targets[arc]] = np.logaddexp(old, new) if summed else max(old, new)
    for arc in range(len(scores) - 1, -1, -1):
        old, new = backward[sources[arc]], backward[targets[arc]] + scores[arc]
        backward[sources[arc]] = np.logaddexp(old, new) if summed else max(old, new)
    return forward, backward


def state_scores(fsa: Fsa, scores: np.ndarray, summed: bool) -> tuple[np.ndarray, np.ndarray]:
    """Forward and backward scores of each state: of all paths if ``summed``, else of the best."""
    return _sweep(fsa.sources, fsa.targets, scores.astype(np.float64), fsa.num_states, summed)


def forward_backward(fsa: Fsa, scores: np.ndarray) -> tuple[float, np.ndarray]:
    """The log-sum of all paths under these arc scores, and each arc's posterior."""
    forward, backward = state_scores(fsa, scores, summed=True)
    return forward[-1], np.exp(forward[fsa.sources] + scores + backward[fsa.targets] - forward[-1])


def arcs_within(fsa: Fsa, scores: np.ndarray, beam: float) -> np.ndarray:
    """The arcs on paths within ``beam`` of the best."""
    forward, backward = state_scores(fsa, scores, summed=False)
    through = forward[fsa.sources] + scores + backward[fsa.targets]
    return np.flatnonzero(through >= forward[-1] - beam)


def best_path(fsa: Fsa, scores: np.ndarray) -> np.ndarray:
    """The arcs of the best path under these arc scores, the final arc included."""
    return _trace(fsa.sources, fsa.targets, scores.astype(np.float64), fsa.num_states)


@kernel
def _trace(sources: np.ndarray, targets: np.ndarray, scores: np.ndarray, size: int) -> np.ndarray:
    best, leaving = np.full(size, -np.inf), np.full(size, -1)
    best[-1] = 0.0
    for arc in range(len(scores) - 1, -1, -1):
        score = best[targets[arc]] + scores[arc]
        if score >= best[sources[arc]]:
            best[sources[arc]], leaving[sources[arc]] = score, arc
    path = [leaving[0]]
    while targets[path[-1]] != size - 1:
        path.append(leaving[targets[path[-1]]])
    return np.array(path)


def expected_sums(fsa: Fsa, scores: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each arc, the mean sum of ``values`` along the paths through it."""
    forward, backward = state_scores(fsa, scores, summed=True)
    entering = np.exp(forward[fsa.sources] + scores - forward[fsa.targets])
    leaving = np.exp(scores + backward[fsa.targets] - backward[fsa.sources])
    return _average(fsa.sources, fsa.targets, entering, leaving, values.astype(np.float64))


@kernel
def _average(
    sources: np.ndarray,
    targets: np.ndarray,
    entering: np.ndarray,
    leaving: np.ndarray,
    values: np.ndarray,
) -> np.ndarray:
    """``entering`` and ``leaving`` are each arc's share of its target's and its source's paths."""
    before, after = np.zeros(targets.max() + 1), np.zeros(targets.max() + 1)
    for arc in range(len(values)):
        before[targets[arc]] += entering[arc] * (before[sources[arc]] + values[arc])
    for arc in range(len(values) - 1, -1, -1):
        after[sources[arc]] += leaving[arc] * (after[targets[arc]] + values[arc])
    return before[sources] + values + after[targets]
