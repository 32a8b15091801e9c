"""The Triton kernels that search small graphs: the Viterbi and forward-backward algorithms.

:func:`viterbi` and :func:`forward_backward` take the size of a block, and then the arguments of the
operators of the same names in ``batched_viterbi`` and ``batched_forward_backward``. The tensor code
there is their reference.

One program has one utterance. It holds a ``row`` of ``BLOCK`` log scores in its registers, one for
each state of its graph, and loops over the frames. All the kernels read these arrays:

- ``table``, (frames, width): the scaled log-likelihoods of one utterance after another.
- ``frame_splits``, (utterances + 1,): the row splits from an utterance to its frames.
- ``columns``, (utterances, num_states): the column of ``table`` that each state emits, or ``width``
  if it emits nothing.
- ``finals``, (utterances,): each graph's final state.
- ``arc_splits``, (utterances * num_states + 1,): the row splits from a state to its arcs. Those are
  the arcs that enter it in a forward pass, and that leave it in a backward pass.
- ``sources`` or ``targets``, and ``scores``, (arcs,): the state at each arc's other end, numbered
  within its graph, and the arc's score.

Loops are ``while`` loops, since Triton's interpreter fails on a ``range`` of a run-time bound.
"""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from combo.common.operators import warps_for

NO_PATH = tl.constexpr(float("-inf"))


def viterbi(
    block: int,
    table: Tensor,
    frame_splits: Tensor,
    columns: Tensor,
    finals: Tensor,
    entering: Sequence[Tensor],
    longest: int,
    chunk_frames: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Run the forward pass of every utterance, and then trace each path back.

    An utterance takes one step for each frame and one for its final arc, so ``pointers`` and
    ``leaders`` have a row for each frame and one more for each utterance.
    """
    (count, num_states), (frames, width) = columns.shape, table.shape
    arc_splits, _, sources, scores = entering
    pointers = table.new_empty((frames + count, num_states), dtype=torch.uint8)
    leaders = table.new_empty(frames + count, dtype=torch.float64)
    totals = table.new_empty(count, dtype=torch.float64)
    path = table.new_zeros((count, longest + 1), dtype=torch.int32)
    emitted, lags = table.new_zeros(count, longest + 1), table.new_empty(count)
    inputs = (table, frame_splits, columns, finals, arc_splits, sources, scores)
    shared = (*inputs, pointers, leaders, totals, num_states, width)
    _viterbi_forward[(count,)](*shared, chunk_frames, BLOCK=block, num_warps=warps_for(block))
    _trace_back[(count,)](*shared, path, emitted, lags, longest, num_warps=1)
    return path, emitted, lags


def forward_backward(
    block: int,
    table: Tensor,
    frame_splits: Tensor,
    columns: Tensor,
    finals: Tensor,
    entering: Sequence[Tensor],
    leaving: Sequence[Tensor],
    summed: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """Run the forward pass of every utterance, and then the backward pass."""
    (count, num_states), (frames, width) = columns.shape, table.shape
    forward, through = (table.new_empty(frames, num_states) for _ in range(2))
    totals = table.new_empty(count, dtype=torch.float64)
    shared = (table, frame_splits, columns, finals, forward, num_states, width)
    sizes = {"SUMMED": summed, "BLOCK": block, "num_warps": warps_for(block)}
    _forward[(count,)](*shared, entering[0], *entering[2:], totals, **sizes)
    _backward[(count,)](*shared, leaving[0], *leaving[2:], through, **sizes)
    return forward, through, totals


@triton.jit(do_not_specialize=["num_states", "width"])
def _viterbi_forward(
    table,
    frame_splits,
    columns,
    finals,
    arc_splits,
    sources,
    scores,
    pointers,
    leaders,
    totals,
    num_states,
    width,
    chunk_frames,
    BLOCK: tl.constexpr,
):
    """Run the forward pass of one utterance.

    It writes each state's best entering arc to ``pointers``, (steps, num_states), each frame's best
    score to ``leaders``, and the best path's score to ``totals``. It takes the best score off
    ``row`` at the same frames as the tensor code, and so rounds as that does, and chooses alike
    among paths that tie.
    """
    utterance = tl.program_id(0).to(tl.int64)
    states = tl.arange(0, BLOCK)
    is_state = states < num_states
    first_frame = tl.load(frame_splits + utterance)
    length = tl.load(frame_splits + utterance + 1) - first_frame
    column = tl.load(columns + utterance * num_states + states, is_state, width)
    firsts, counts = _arc_ranges(arc_splits, utterance * num_states, num_states, BLOCK)
    max_count = tl.max(counts)

    row = tl.where(states == 0, 0.0, NO_PATH)
    offset = tl.zeros([], tl.float64)
    frame = 0
    while frame <= length:  # the last round takes the final arc, which emits nothing
        row, choices = _follow_arcs(row, firsts, counts, max_count, sources, scores, False)
        step = first_frame + utterance + frame
        tl.store(pointers + step * num_states + states, choices.to(tl.uint8), is_state)
        if frame < length:
            row += tl.load(table + (first_frame + frame) * width + column, column < width, NO_PATH)
            peak = tl.max(row)
            tl.store(leaders + step, offset + peak)
            if (frame + 1) % chunk_frames == 0:
                row -= _finite(peak)
                offset += _finite(peak)
        frame += 1
    tl.store(totals + utterance, offset + _value_at(row, tl.load(finals + utterance)))


@triton.jit(do_not_specialize=["num_states", "width", "longest"])
def _trace_back(
    table,
    frame_splits,
    columns,
    finals,
    arc_splits,
    sources,
    scores,
    pointers,
    leaders,
    totals,
    num_states,
    width,
    path,
    emitted,
    lags,
    longest,
):
    """Follow one utterance's back-pointers from its final state, one scalar at a time.

    It writes each step's arc to ``path`` and its emission to ``emitted``, which are (utterances,
    longest + 1). ``lags`` gets how far the path ever was behind the best state of its frame, or inf
    if there is no path.
    """
    utterance = tl.program_id(0).to(tl.int64)
    first_frame = tl.load(frame_splits + utterance)
    length = tl.load(frame_splits + utterance + 1) - first_frame
    score = tl.load(totals + utterance)  # of the path up to the frame at hand
    lag = tl.where(score > NO_PATH, 0.0, -NO_PATH)
    frame = tl.where(score > NO_PATH, length, -1)  # with no path, the loop is skipped
    state = tl.load(finals + utterance)
    while frame >= 0:
        step = first_frame + utterance + frame
        arc = tl.load(arc_splits + utterance * num_states + state)
        arc += tl.load(pointers + step * num_states + state).to(tl.int32)
        tl.store(path + utterance * (longest + 1) + frame, arc)
        if frame < length:
            column = tl.load(columns + utterance * num_states + state)
            emission = tl.load(table + (first_frame + frame) * width + column)
            tl.store(emitted + utterance * (longest + 1) + frame, emission)
            lag = tl.maximum(lag, (tl.load(leaders + step) - score).to(tl.float32))
            score -= emission
        score -= tl.load(scores + arc)
        state = tl.load(sources + arc)
        frame -= 1
    tl.store(lags + utterance, lag)


@triton.jit(do_not_specialize=["num_states", "width"])
def _forward(
    table,
    frame_splits,
    columns,
    finals,
    forward,
    num_states,
    width,
    arc_splits,
    sources,
    scores,
    totals,
    SUMMED: tl.constexpr,
    BLOCK: tl.constexpr,
):
    """Run the forward pass of one utterance.

    It writes each frame's alphas, less their best, to ``forward``, (frames, num_states), and the
    score of all paths to ``totals``.
    """
    utterance = tl.program_id(0).to(tl.int64)
    states = tl.arange(0, BLOCK)
    column = tl.load(columns + utterance * num_states + states, states < num_states, width)
    firsts, counts = _arc_ranges(arc_splits, utterance * num_states, num_states, BLOCK)
    max_count = tl.max(counts)

    row = tl.where(states == 0, 0.0, NO_PATH)
    offset = tl.zeros([], tl.float64)
    frame = tl.load(frame_splits + utterance)
    end = tl.load(frame_splits + utterance + 1)
    while frame < end:
        row, _ = _follow_arcs(row, firsts, counts, max_count, sources, scores, SUMMED)
        row += tl.load(table + frame * width + column, column < width, NO_PATH)
        peak = _finite(tl.max(row))
        row -= peak
        offset += peak
        tl.store(forward + frame * num_states + states, row, states < num_states)
        frame += 1
    # The last step takes the final arcs, which emit nothing.
    row, _ = _follow_arcs(row, firsts, counts, max_count, sources, scores, SUMMED)
    tl.store(totals + utterance, offset + _value_at(row, tl.load(finals + utterance)))


@triton.jit(do_not_specialize=["num_states", "width"])
def _backward(
    table,
    frame_splits,
    columns,
    finals,
    forward,
    num_states,
    width,
    arc_splits,
    targets,
    scores,
    through,
    SUMMED: tl.constexpr,
    BLOCK: tl.constexpr,
):
    """Run the backward pass of one utterance, after its forward pass.

    It writes each frame's alphas plus betas, less their best, to ``through``, (frames, num_states).
    The betas themselves stay in ``row``.
    """
    utterance = tl.program_id(0).to(tl.int64)
    states = tl.arange(0, BLOCK)
    is_state = states < num_states
    column = tl.load(columns + utterance * num_states + states, is_state, width)
    firsts, counts = _arc_ranges(arc_splits, utterance * num_states, num_states, BLOCK)
    max_count = tl.max(counts)

    row = tl.where(states == tl.load(finals + utterance), 0.0, NO_PATH)
    first_frame = tl.load(frame_splits + utterance)
    frame = tl.load(frame_splits + utterance + 1) - 1
    while frame >= first_frame:
        row, _ = _follow_arcs(row, firsts, counts, max_count, targets, scores, SUMMED)
        alpha_beta = row + tl.load(forward + frame * num_states + states, is_state, NO_PATH)
        peak = _finite(tl.max(alpha_beta))
        tl.store(through + frame * num_states + states, alpha_beta - peak, is_state)
        row += tl.load(table + frame * width + column, column < width, NO_PATH) - peak
        frame -= 1


@triton.jit
def _arc_ranges(arc_splits, first_state, num_states, BLOCK: tl.constexpr):
    """Return the first arc of each state of one graph, and how many arcs each has."""
    states = tl.arange(0, BLOCK)
    firsts = tl.load(arc_splits + first_state + states, states < num_states, 0)
    return firsts, tl.load(arc_splits + first_state + states + 1, states < num_states, 0) - firsts


@triton.jit
def _follow_arcs(row, firsts, counts, max_count, neighbours, scores, SUMMED: tl.constexpr):
    """Advance ``row`` by one step along the arcs, without emissions.

    The loop takes the first arc of every state, then the second, and so on up to ``max_count``.

    Returns:
        Each state's best score by its arcs, or their log-sum if ``SUMMED``, and which of its arcs
        was the best.
    """
    best = tl.full(row.shape, NO_PATH, tl.float32)
    scaled_sum = tl.zeros(row.shape, tl.float32)
    choices = tl.zeros(row.shape, tl.int32)
    slot = 0
    while slot < max_count:
        has_arc = slot < counts
        score = tl.gather(row, tl.load(neighbours + firsts + slot, has_arc, 0), 0)
        score += tl.load(scores + firsts + slot, has_arc, NO_PATH)
        is_better = score > best
        if SUMMED:
            # The sum is kept relative to the best score so far, and rescaled when that rises.
            larger = tl.where(is_better, score, best)
            smaller = tl.exp(tl.where(is_better, best, score) - _finite(larger))
            scaled_sum = tl.where(is_better, scaled_sum * smaller + 1, scaled_sum + smaller)
        choices = tl.where(is_better, slot, choices)
        best = tl.where(is_better, score, best)
        slot += 1
    if SUMMED:
        best += tl.log(scaled_sum)
    return best, choices


@triton.jit
def _finite(score):
    """Return ``score``, or zero for -inf, so that it can be subtracted without making a NaN."""
    return tl.where(score > NO_PATH, score, 0.0)


@triton.jit
def _value_at(row, state):
    """Return one element of ``row``, which registers do not allow to be indexed."""
    return tl.max(tl.where(tl.arange(0, row.shape[0]) == state, row, NO_PATH))
