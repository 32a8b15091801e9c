"""The CPU path of diagonal Gaussian mixtures, without gradients.

A component's weighted log-density is ``constant + weights @ [x, x ** 2]``. Rows of weights are
padded with zeros to a whole number of vectors.
"""

from typing import NamedTuple

import numpy as np

from combo.common import simd
from combo.common.jit import hot_kernel
from combo.common.simd import LANES

_AHEAD = 2  # entries, by which the fetching of their parameters leads


class PackedGaussians(NamedTuple):
    weights: np.ndarray  # (components, padded 2 * dimension) float32
    constants: np.ndarray  # (components,) float32
    splits: np.ndarray  # (states + 1,) int64


@hot_kernel
def load_block(frames: np.ndarray, first: int, block: np.ndarray) -> None:
    """Fill ``block``, (2 * dimension, LANES), with the frames from ``first`` and their squares."""
    dimension = frames.shape[1]
    for lane in range(min(LANES, len(frames) - first)):
        for d in range(dimension):
            value = frames[first + lane, d]
            block[d, lane] = value
            block[dimension + d, lane] = value * value


@hot_kernel
def score_block(
    model: PackedGaussians, state: int, following: int, block: np.ndarray, out: np.ndarray
) -> None:
    """Write a state's log-likelihood of each frame in ``block`` to ``out``, (LANES,).

    Components go four at a time, which fills the multipliers while ``block`` is read once.
    Meanwhile the weights of the state that is ``following`` are fetched, at the same pace: a model
    is larger than the cache, and waiting for it takes as long as the arithmetic.
    """
    weights, constants = model.weights, model.constants
    last = model.splits[state + 1] - 1
    ahead = model.splits[following] * weights.shape[1]
    absent = np.float32(-1e30)
    best, total = simd.splat(absent), simd.splat(0)
    for i in range(model.splits[state], last + 1, 4):
        j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        a = simd.splat(constants[i])
        b = simd.splat(constants[j] if j > i else absent)
        c = simd.splat(constants[k] if k > j else absent)
        d = simd.splat(constants[m] if m > k else absent)
        for row in range(len(block)):
            simd.prefetch(weights, ahead)
            x, ahead = simd.load(block, row * LANES), ahead + 4
            a = a + simd.splat(weights[i, row]) * x
            b = b + simd.splat(weights[j, row]) * x
            c = c + simd.splat(weights[k, row]) * x
            d = d + simd.splat(weights[m, row]) * x
        top = simd.maximum(best, simd.maximum(simd.maximum(a, b), simd.maximum(c, d)))
        total = total * simd.exp(best - top) + simd.exp(a - top) + simd.exp(b - top)
        total = total + simd.exp(c - top) + simd.exp(d - top)
        best = top
    simd.store(out, 0, best + simd.log(total))


@hot_kernel
def sum_components(
    products: np.ndarray, constants: np.ndarray, splits: np.ndarray, first: int, out: np.ndarray
) -> None:
    """Write the log-likelihoods of a run of states to ``out``, (frames, states), from ``first``.

    ``products`` is (components, frames), of the weights and the frames' powers, with its rows
    padded to whole vectors. It is used up. ``splits`` and ``constants`` cover just that run.
    """
    width = products.shape[1]
    for state in range(len(splits) - 1):
        begin, end = splits[state], splits[state + 1]
        for frame in range(0, width, LANES):
            best, total = simd.splat(-1e30), simd.splat(0)
            for i in range(begin, end):
                joint = simd.load(products, i * width + frame) + simd.splat(constants[i])
                best = simd.maximum(best, joint)
            for i in range(begin, end):
                joint = simd.load(products, i * width + frame) + simd.splat(constants[i])
                total = total + simd.exp(joint - best)
            simd.store(products, begin * width + frame, best + simd.log(total))
    for frame in range(len(out)):
        row = out[frame, first:]
        for state in range(len(splits) - 1):
            row[state] = products[splits[state], frame]


@hot_kernel
def _expand(frame: np.ndarray, powers: np.ndarray) -> None:
    squares = powers[len(frame) :]
    for d in range(len(frame)):
        powers[d], squares[d] = frame[d], frame[d] * frame[d]


@hot_kernel
def share_among_components(
    model: PackedGaussians,
    frames: np.ndarray,
    occupancy: tuple[np.ndarray, np.ndarray, np.ndarray],
    threshold: float,
    powers: np.ndarray,
    scratch: np.ndarray,
    shared: tuple[np.ndarray, np.ndarray, np.ndarray],
    scores: np.ndarray,
) -> int:
    """Share each (frame, state, weight) among the state's components by their posteriors.

    Writes the (frame, component, weight) with posteriors over ``threshold`` to ``shared``, and
    returns their number. ``scores`` gets the log-likelihood of each entry of ``occupancy``.
    """
    width = model.weights.shape[1]
    count = 0
    for entry in range(len(scores)):
        frame, state, weight = occupancy[0][entry], occupancy[1][entry], occupancy[2][entry]
        _expand(frames[frame], powers)
        later = occupancy[1][min(entry + _AHEAD, len(scores) - 1)]
        if later != occupancy[1][min(entry + _AHEAD, len(scores)) - 1]:
            for place in range(model.splits[later] * width, model.splits[later + 1] * width, LANES):
                simd.prefetch(model.weights, place)
        first = model.splits[state]
        size = model.splits[state + 1] - first
        best = np.float32(-np.inf)
        for i in range(size):
            products = simd.splat(0)
            for d in range(0, width, LANES):
                row = simd.load(model.weights, (first + i) * width + d)
                products = products + row * simd.load(powers, d)
            scratch[i] = model.constants[first + i] + simd.total(products)
            best = max(best, scratch[i])
        simd.store(scratch, size, simd.splat(-np.inf))
        sums = simd.splat(0)
        for i in range(0, size, LANES):
            densities = simd.exp(simd.load(scratch, i) - simd.splat(best))
            simd.store(scratch, i, densities)
            sums = sums + densities
        total = simd.total(sums)
        scores[entry] = best + np.log(total)
        for i in range(size):
            shared[0][count], shared[1][count] = frame, first + i
            shared[2][count] = weight * scratch[i] / total
            count += scratch[i] > threshold * total
    return count


@hot_kernel
def add_moments(
    moments: np.ndarray,
    frames: np.ndarray,
    occupancy: tuple[np.ndarray, np.ndarray, np.ndarray],
    powers: np.ndarray,
) -> None:
    """Add weighted ``[x, x ** 2, 1]`` to each component's row. ``powers`` ends with that one."""
    current = -1
    for entry in range(len(occupancy[0])):
        if occupancy[0][entry] != current:
            current = occupancy[0][entry]
            _expand(frames[current], powers)
        later = occupancy[1][min(entry + 4 * _AHEAD, len(occupancy[1]) - 1)] * len(powers)
        for place in range(later, later + len(powers), 8):
            simd.prefetch(moments, place)
        row, weight = moments[occupancy[1][entry]], np.float64(occupancy[2][entry])
        for d in range(len(powers)):
            row[d] += weight * powers[d]
