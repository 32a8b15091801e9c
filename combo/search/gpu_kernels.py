"""The Triton kernels that search small graphs. See ``best_paths`` and ``sweep``.

One program has one utterance, and holds a score for each state of its graph. Loops are ``while``
loops, since Triton's interpreter fails on a ``range`` of a run-time bound.
"""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from combo.common.operators import warps_for

NO_PATH = tl.constexpr(float("-inf"))


@triton.jit
def _own_arcs(arc_splits, first_state, num_states, BLOCK: tl.constexpr):
    """Return the first arc of each state of one graph, and how many arcs each has."""
    states = tl.arange(0, BLOCK)
    firsts = tl.load(arc_splits + first_state + states, states < num_states, 0)
    return firsts, tl.load(arc_splits + first_state + states + 1, states < num_states, 0) - firsts


@triton.jit
def _along_arcs(row, firsts, counts, most, neighbours, scores, SUMMED: tl.constexpr):
    """Return each state's best score by its arcs, or their log-sum, and the place of the best."""
    best = tl.full(row.shape, NO_PATH, tl.float32)
    shares = tl.zeros(row.shape, tl.float32)
    choices = tl.zeros(row.shape, tl.int32)
    place = 0
    while place < most:
        has_arc = place < counts
        score = tl.gather(row, tl.load(neighbours + firsts + place, has_arc, 0), 0)
        score += tl.load(scores + firsts + place, has_arc, NO_PATH)
        is_better = score > best
        if SUMMED:
            larger = tl.where(is_better, score, best)
            smaller = tl.exp(tl.where(is_better, best, score) - _finite(larger))
            shares = tl.where(is_better, shares * smaller + 1, shares + smaller)
        choices = tl.where(is_better, place, choices)
        best = tl.where(is_better, score, best)
        place += 1
    if SUMMED:
        best += tl.log(shares)
    return best, choices


@triton.jit
def _finite(score):
    return tl.where(score > NO_PATH, score, 0.0)


@triton.jit
def _value_at(row, state):
    return tl.max(tl.where(tl.arange(0, row.shape[0]) == state, row, NO_PATH))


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
    """Run the forward pass of every utterance, and then trace each path back."""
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
    """It rounds as the tensor code does, so that both choose alike among paths that tie."""
    utterance = tl.program_id(0).to(tl.int64)
    states = tl.arange(0, BLOCK)
    is_state = states < num_states
    first_frame = tl.load(frame_splits + utterance)
    length = tl.load(frame_splits + utterance + 1) - first_frame
    column = tl.load(columns + utterance * num_states + states, is_state, width)
    firsts, counts = _own_arcs(arc_splits, utterance * num_states, num_states, BLOCK)
    most = tl.max(counts)

    row = tl.where(states == 0, 0.0, NO_PATH)
    taken_off = tl.zeros([], tl.float64)
    frame = 0
    while frame <= length:  # the last round takes the final arc, which emits nothing
        row, choices = _along_arcs(row, firsts, counts, most, sources, scores, False)
        step = first_frame + utterance + frame
        tl.store(pointers + step * num_states + states, choices.to(tl.uint8), is_state)
        if frame < length:
            row += tl.load(table + (first_frame + frame) * width + column, column < width, NO_PATH)
            peak = tl.max(row)
            tl.store(leaders + step, taken_off + peak)
            if (frame + 1) % chunk_frames == 0:
                row -= _finite(peak)
                taken_off += _finite(peak)
        frame += 1
    tl.store(totals + utterance, taken_off + _value_at(row, tl.load(finals + utterance)))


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
    """Follow one path from its final state, and note how far it ever was behind the leader."""
    utterance = tl.program_id(0).to(tl.int64)
    first_frame = tl.load(frame_splits + utterance)
    length = tl.load(frame_splits + utterance + 1) - first_frame
    score = tl.load(totals + utterance)  # of the path up to the frame at hand
    lag = tl.where(score > NO_PATH, 0.0, -NO_PATH)
    frame = tl.where(score > NO_PATH, length, -1)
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
    utterance = tl.program_id(0).to(tl.int64)
    states = tl.arange(0, BLOCK)
    column = tl.load(columns + utterance * num_states + states, states < num_states, width)
    firsts, counts = _own_arcs(arc_splits, utterance * num_states, num_states, BLOCK)
    most = tl.max(counts)

    row = tl.where(states == 0, 0.0, NO_PATH)
    taken_off = tl.zeros([], tl.float64)
    frame = tl.load(frame_splits + utterance)
    end = tl.load(frame_splits + utterance + 1)
    while frame < end:
        row, _ = _along_arcs(row, firsts, counts, most, sources, scores, SUMMED)
        row += tl.load(table + frame * width + column, column < width, NO_PATH)
        peak = _finite(tl.max(row))
        row -= peak
        taken_off += peak
        tl.store(forward + frame * num_states + states, row, states < num_states)
        frame += 1
    row, _ = _along_arcs(row, firsts, counts, most, sources, scores, SUMMED)
    tl.store(totals + utterance, taken_off + _value_at(row, tl.load(finals + utterance)))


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
    utterance = tl.program_id(0).to(tl.int64)
    states = tl.arange(0, BLOCK)
    is_state = states < num_states
    column = tl.load(columns + utterance * num_states + states, is_state, width)
    firsts, counts = _own_arcs(arc_splits, utterance * num_states, num_states, BLOCK)
    most = tl.max(counts)

    row = tl.where(states == tl.load(finals + utterance), 0.0, NO_PATH)
    first_frame = tl.load(frame_splits + utterance)
    frame = tl.load(frame_splits + utterance + 1) - 1
    while frame >= first_frame:
        row, _ = _along_arcs(row, firsts, counts, most, targets, scores, SUMMED)
        whole = row + tl.load(forward + frame * num_states + states, is_state, NO_PATH)
        peak = _finite(tl.max(whole))
        tl.store(through + frame * num_states + states, whole - peak, is_state)
        row += tl.load(table + frame * width + column, column < width, NO_PATH) - peak
        frame -= 1
