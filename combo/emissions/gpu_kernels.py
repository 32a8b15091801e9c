"""The Triton kernel that scores the chosen mixtures of each utterance.

:func:`mixture_scores` takes the size of a block, and then the arguments of the operator of the same
name in ``chosen_states``. The tensor code there is its reference.
"""

import triton
import triton.language as tl
from torch import Tensor

NO_SCORE = tl.constexpr(float("-inf"))
_FRAMES = 64  # in a tile
_DIMENSIONS = 16  # of the frames, in each matrix product


def mixture_scores(
    block: int,
    frames: Tensor,
    frame_splits: Tensor,
    states: Tensor,
    natural: Tensor,
    constants: Tensor,
    component_splits: Tensor,
    mixtures: Tensor,
    weights: Tensor,
    longest: int,
) -> tuple[Tensor]:
    """Score in tiles of an utterance's frames and columns. No component's score reaches memory."""
    count, width = states.shape
    scores, tiles = frames.new_empty(len(frames), width), triton.cdiv(longest, _FRAMES)
    _score_tile[count * tiles, triton.cdiv(width, block)](
        *(frames, frame_splits, states, natural, constants, component_splits, mixtures, weights),
        *(scores, tiles, width, frames.shape[1]),
        FRAMES=_FRAMES,
        COLUMNS=block,
        DIMENSIONS=_DIMENSIONS,
        num_warps=8,
    )
    return (scores,)


@triton.jit(do_not_specialize=["tiles", "width"])
def _score_tile(
    frames,
    frame_splits,
    states,
    natural,
    constants,
    component_splits,
    mixtures,
    weights,
    scores,
    tiles,
    width,
    dimension,
    FRAMES: tl.constexpr,
    COLUMNS: tl.constexpr,
    DIMENSIONS: tl.constexpr,
):
    """Score ``FRAMES`` frames of one utterance in ``COLUMNS`` of its chosen states.

    The first axis of the grid has ``tiles`` programs for each utterance, of which those past its
    end do nothing. The second axis covers the columns. The outer loop takes the first component of
    every column, then the second, and keeps a running log-sum. The inner loop adds up one
    component's matrix products, ``DIMENSIONS`` features at a time.

    Args:
        frames: (frames, dimension), of one utterance after another.
        frame_splits: (utterances + 1,), the row splits from an utterance to its frames.
        states: (utterances, width), the chosen tied states, padded with -1.
        natural: (components, 2 * dimension), the weights of ``x`` and then of ``x ** 2``.
        constants: (components,).
        component_splits: (mixtures + 1,), the row splits from a mixture to its components.
        mixtures: (tied states,), the mixture of each.
        weights: (tied states,), the factor on each one's score.
        scores: (frames, width), the output.
    """
    utterance = (tl.program_id(0) // tiles).to(tl.int64)
    first_row = tl.load(frame_splits + utterance) + tl.program_id(0) % tiles * FRAMES
    end_row = tl.load(frame_splits + utterance + 1)
    rows = first_row + tl.arange(0, FRAMES)
    columns = tl.program_id(1) * COLUMNS + tl.arange(0, COLUMNS)
    state = tl.load(states + utterance * width + columns, columns < width, -1)
    mixture = tl.load(mixtures + state, state >= 0, 0)
    firsts = tl.load(component_splits + mixture)
    sizes = tl.where(state >= 0, tl.load(component_splits + mixture + 1) - firsts, 0)
    max_size = tl.where(first_row < end_row, tl.max(sizes), 0)

    best = tl.full([FRAMES, COLUMNS], NO_SCORE, tl.float32)
    scaled_sum = tl.zeros([FRAMES, COLUMNS], tl.float32)
    component = 0
    while component < max_size:
        has_component = component < sizes
        joint = tl.zeros([FRAMES, COLUMNS], tl.float32)
        first_axis = 0
        while first_axis < dimension:
            axes = first_axis + tl.arange(0, DIMENSIONS)
            is_value = (rows < end_row)[:, None] & (axes < dimension)[None, :]
            values = tl.load(frames + rows[:, None] * dimension + axes[None, :], is_value, 0.0)
            parameters = natural + (firsts + component)[None, :] * 2 * dimension + axes[:, None]
            is_weight = (axes < dimension)[:, None] & has_component[None, :]
            # Three products in TF32 are as exact as one in float32, and one would not be.
            joint = tl.dot(values, tl.load(parameters, is_weight, 0.0), joint, "tf32x3")
            joint = tl.dot(
                values * values, tl.load(parameters + dimension, is_weight, 0.0), joint, "tf32x3"
            )
            first_axis += DIMENSIONS
        joint += tl.load(constants + firsts + component, has_component, NO_SCORE)[None, :]
        # The sum is kept relative to the best component so far, and rescaled when that rises.
        larger = tl.maximum(best, joint)
        smaller = tl.exp(tl.minimum(best, joint) - tl.where(larger > NO_SCORE, larger, 0.0))
        scaled_sum = tl.where(joint > best, scaled_sum * smaller + 1, scaled_sum + smaller)
        best = larger
        component += 1

    weighted = (best + tl.log(scaled_sum)) * tl.load(weights + state, state >= 0, 1.0)[None, :]
    tl.store(
        scores + rows[:, None] * width + columns[None, :],
        tl.where((state >= 0)[None, :], weighted, 0.0),
        (rows < end_row)[:, None] & (columns < width)[None, :],
    )
