"""The Triton kernel that scores the chosen mixtures of each utterance. See ``chosen_states``."""

import triton
import triton.language as tl
from torch import Tensor

NO_SCORE = tl.constexpr(float("-inf"))
_FRAMES, _DIMENSIONS = 64, 16  # of a tile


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
    """Take the first component of every column, then the second, and keep a running log-sum."""
    utterance = (tl.program_id(0) // tiles).to(tl.int64)
    first_row = tl.load(frame_splits + utterance) + tl.program_id(0) % tiles * FRAMES
    end_row = tl.load(frame_splits + utterance + 1)
    rows = first_row + tl.arange(0, FRAMES)
    columns = tl.program_id(1) * COLUMNS + tl.arange(0, COLUMNS)
    state = tl.load(states + utterance * width + columns, columns < width, -1)
    mixture = tl.load(mixtures + state, state >= 0, 0)
    firsts = tl.load(component_splits + mixture)
    sizes = tl.where(state >= 0, tl.load(component_splits + mixture + 1) - firsts, 0)
    most = tl.where(first_row < end_row, tl.max(sizes), 0)

    best = tl.full([FRAMES, COLUMNS], NO_SCORE, tl.float32)
    shares = tl.zeros([FRAMES, COLUMNS], tl.float32)
    place = 0
    while place < most:
        has_component = place < sizes
        joint = tl.zeros([FRAMES, COLUMNS], tl.float32)
        done = 0
        while done < dimension:
            axes = done + tl.arange(0, DIMENSIONS)
            is_value = (rows < end_row)[:, None] & (axes < dimension)[None, :]
            values = tl.load(frames + rows[:, None] * dimension + axes[None, :], is_value, 0.0)
            own = natural + (firsts + place)[None, :] * 2 * dimension + axes[:, None]
            is_weight = (axes < dimension)[:, None] & has_component[None, :]
            # Three products in TF32 are as exact as one in float32, and one would not be.
            joint = tl.dot(values, tl.load(own, is_weight, 0.0), joint, "tf32x3")
            joint = tl.dot(
                values * values, tl.load(own + dimension, is_weight, 0.0), joint, "tf32x3"
            )
            done += DIMENSIONS
        joint += tl.load(constants + firsts + place, has_component, NO_SCORE)[None, :]
        larger = tl.maximum(best, joint)
        smaller = tl.exp(tl.minimum(best, joint) - tl.where(larger > NO_SCORE, larger, 0.0))
        shares = tl.where(joint > best, shares * smaller + 1, shares + smaller)
        best = larger
        place += 1

    weighted = (best + tl.log(shares)) * tl.load(weights + state, state >= 0, 1.0)[None, :]
    tl.store(
        scores + rows[:, None] * width + columns[None, :],
        tl.where((state >= 0)[None, :], weighted, 0.0),
        (rows < end_row)[:, None] & (columns < width)[None, :],
    )
