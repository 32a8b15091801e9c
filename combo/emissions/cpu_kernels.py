"""The numba kernels that score diagonal Gaussian mixtures and accumulate their statistics on a CPU.

They give no gradients, and the tests hold them equal to the tensor code of ``mixtures``. A
component's weighted log-density is ``constant + weights @ [x, x ** 2]``, and ``[x, x ** 2]`` is
called the powers of a frame. The arithmetic is on vectors of ``LANES`` floats.

- :func:`score_block` scores one state at a few frames, for a search that asks on demand.
- :func:`sum_components` finishes the scores of all states, after a matrix product.
- :func:`share_among_components` and :func:`add_moments` are the E-step of training.

The kernels allocate nothing, so the caller gives them their scratch space and their outputs.
"""

from typing import NamedTuple

import numpy as np

from combo.common import simd
from combo.common.jit import hot_kernel
from combo.common.simd import LANES

_AHEAD = 2  # parameters are fetched into the cache so many entries before they are needed


class PackedGaussians(NamedTuple):
    """Mixtures as the kernels read them.

    Attributes:
        weights: (components, 2 * dimension) float32, the natural parameters. These are Kaldi's
            ``means_invvars``, and then ``inv_vars`` times -0.5. For :func:`share_among_components`,
            rows are padded with zeros to a whole number of vectors.
        constants: (components,) float32, Kaldi's ``gconsts``.
        splits: (states + 1,) int64, the row splits from a state to its components.
    """

    weights: np.ndarray
    constants: np.ndarray
    splits: np.ndarray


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
        # a, b, c and d hold the components i, j, k and m, with a lane for each frame. Past the
        # state's last component they repeat it, with a constant that makes them count for nothing.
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
        # The sum of densities is kept relative to the best so far, and rescaled when that rises.
        top = simd.maximum(best, simd.maximum(simd.maximum(a, b), simd.maximum(c, d)))
        total = total * simd.exp(best - top) + simd.exp(a - top) + simd.exp(b - top)
        total = total + simd.exp(c - top) + simd.exp(d - top)
        best = top
    simd.store(out, 0, best + simd.log(total))


@hot_kernel
def sum_components(
    products: np.ndarray, constants: np.ndarray, splits: np.ndarray, first: int, out: np.ndarray
) -> None:
    """Write the log-likelihoods of a run of states, by a log-sum-exp over each one's components.

    Args:
        products: (components, frames), the weights times the frames' powers. Its rows are padded to
            whole vectors, and it is overwritten.
        constants: Those of the run's components.
        splits: The row splits from the run's states to the rows of ``products``.
        first: The column of ``out`` that the run's first state has.
        out: (frames, all states).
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
    # Each state's scores lie in the row of its first component, and are transposed into place.
    for frame in range(len(out)):
        row = out[frame, first:]
        for state in range(len(splits) - 1):
            row[state] = products[splits[state], frame]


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
    """Share each entry's weight among its state's components, by their posteriors.

    This is Kaldi's ``DiagGmm::ComponentPosteriors``, for every entry of ``occupancy``.

    Args:
        model: The mixtures, with padded rows.
        frames: (frames, dimension).
        occupancy: The frame, the state and the weight of each entry.
        threshold: Components whose posteriors are not over it are left out.
        powers: Scratch space of zeros, as long as a row of the model's weights.
        scratch: Space for the largest mixture's components, and ``LANES`` more.
        shared: Gets the frame, the component and the weight of each result. It must have room for
            all the components of all entries.
        scores: Gets the log-likelihood of each entry.

    Returns:
        The number of results in ``shared``.
    """
    width = model.weights.shape[1]
    count = 0
    for entry in range(len(scores)):
        frame, state, weight = occupancy[0][entry], occupancy[1][entry], occupancy[2][entry]
        _write_powers(frames[frame], powers)
        # Neighbouring frames often share a state, which is then fetched only once.
        later_state = occupancy[1][min(entry + _AHEAD, len(scores) - 1)]
        if later_state != occupancy[1][min(entry + _AHEAD, len(scores)) - 1]:
            for address in range(
                model.splits[later_state] * width, model.splits[later_state + 1] * width, LANES
            ):
                simd.prefetch(model.weights, address)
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
        simd.store(scratch, size, simd.splat(-np.inf))  # so that a last, partial vector adds zeros
        sums = simd.splat(0)
        for i in range(0, size, LANES):
            densities = simd.exp(simd.load(scratch, i) - simd.splat(best))
            simd.store(scratch, i, densities)
            sums = sums + densities
        total = simd.total(sums)
        scores[entry] = best + np.log(total)
        # Every component is written, and the count passes over it only if it is kept.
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
    """Add each entry's weighted ``[x, x ** 2, 1]`` to its component's row of ``moments``.

    ``occupancy`` has the frame, the component and the weight of each entry. ``powers`` is scratch
    space as long as a row, whose last element must be 1.
    """
    current_frame = -1
    for entry in range(len(occupancy[0])):
        if occupancy[0][entry] != current_frame:
            current_frame = occupancy[0][entry]
            _write_powers(frames[current_frame], powers)
        later_row = occupancy[1][min(entry + 4 * _AHEAD, len(occupancy[1]) - 1)] * len(powers)
        for address in range(later_row, later_row + len(powers), 8):
            simd.prefetch(moments, address)
        row, weight = moments[occupancy[1][entry]], np.float64(occupancy[2][entry])
        for d in range(len(powers)):
            row[d] += weight * powers[d]


@hot_kernel
def _write_powers(frame: np.ndarray, powers: np.ndarray) -> None:
    """Write ``[x, x ** 2]`` to the start of ``powers``, and leave the rest as it is."""
    squares = powers[len(frame) :]
    for d in range(len(frame)):
        powers[d], squares[d] = frame[d], frame[d] * frame[d]
