"""The CPU path of discrete mixtures, without gradients.

A table has a row for each entry of each codebook and a column for each component. A frame's
codes are its rows.
"""

import numpy as np

from combo.common import simd
from combo.common.jit import hot_kernel
from combo.common.simd import LANES


@hot_kernel
def score_states(
    table: np.ndarray,
    log_weights: np.ndarray,
    splits: np.ndarray,
    states: np.ndarray,
    codes: np.ndarray,
    scores: np.ndarray,
    packed: np.ndarray,
    lanes: np.ndarray,
) -> None:
    """Fill the columns ``states`` of ``scores``, for all frames. At most LANES states at once.

    A lane is a state. Their components are first copied to ``packed``, (size, rows + 1, LANES),
    which then stays in the cache while the frames pass.
    """
    rows = len(table)
    packed[:] = 0
    packed[:, rows] = -1e30
    for lane, state in enumerate(states):
        for place in range(splits[state + 1] - splits[state]):
            packed[place, rows, lane] = log_weights[splits[state] + place]
    for row in range(rows):
        for lane, state in enumerate(states):
            for place in range(splits[state + 1] - splits[state]):
                packed[place, row, lane] = table[row, splits[state] + place]
    for frame in range(len(codes)):
        best, total = simd.splat(np.float32(-1e30)), simd.splat(0)
        for place in range(len(packed)):
            first = place * (rows + 1)
            joint = simd.load(packed, (first + rows) * LANES)
            for book in range(codes.shape[1]):
                joint = joint + simd.load(packed, (first + codes[frame, book]) * LANES)
            top = simd.maximum(best, joint)
            best, total = top, total * simd.exp(best - top) + simd.exp(joint - top)
        simd.store(lanes, 0, best + simd.log(total))
        for lane, state in enumerate(states):
            scores[frame, state] = lanes[lane]


@hot_kernel
def score_and_count(
    table: np.ndarray,
    log_weights: np.ndarray,
    splits: np.ndarray,
    codes: np.ndarray,
    occupancy: tuple[np.ndarray, np.ndarray, np.ndarray],
    order: np.ndarray,
    scores: np.ndarray,
    counts: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Score each (frame, state, weight), and share its weight out in ``counts`` unless empty.

    An ``order`` that keeps a state's entries together keeps its columns in the cache.
    """
    for entry in order:
        own, state = codes[occupancy[0][entry]], occupancy[1][entry]
        first, size = splits[state], splits[state + 1] - splits[state]
        for place in range(size):
            scratch[place] = log_weights[first + place]
        for row in own:
            for place in range(size):
                scratch[place] += table[row, first + place]
        best, total = scratch[0], np.float32(0)
        for place in range(1, size):
            best = max(best, scratch[place])
        for place in range(size):
            scratch[place] = np.exp(scratch[place] - best)
            total += scratch[place]
        scores[entry], share = best + np.log(total), occupancy[2][entry] / total
        for row in own[: len(counts)]:
            for place in range(size):
                counts[row, first + place] += share * scratch[place]
