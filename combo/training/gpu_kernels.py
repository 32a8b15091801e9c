"""The Triton kernels of the chain loss: the forward-backward of its denominator and numerator.

:func:`denominator` and :func:`numerator` take the size of a block, and then the arguments of the
operators of the same names in ``chain_loss``. The tensor code there is their reference. They do the
work of Kaldi's ``chain-kernels.cu``, but with the loop over steps inside the kernel: one program
has one chunk, and holds a ``row`` of ``BLOCK`` values in its registers, one for each state or
phone.

``scores`` is (chunks, steps, num_tied) throughout. Loops are ``while`` loops, since Triton's
interpreter fails on a ``range`` of a run-time bound.
"""

from collections.abc import Sequence

import triton
import triton.language as tl
from torch import Tensor

from combo.common.operators import warps_for

NO_PATH = tl.constexpr(float("-inf"))


def denominator(
    block: int,
    scores: Tensor,
    initial: Tensor,
    tied_states: Tensor,
    matrices: Sequence[Tensor],
    leak: float,
    lowest: float,
) -> tuple[Tensor, Tensor]:
    """Run both passes of every chunk at once, and then join them at every step at once."""
    chunks, steps, num_tied = scores.shape
    ahead, back, tie_entering, tie_staying = _pieces(matrices)
    forward = scores.new_empty(chunks, steps, 2, block)
    backward = scores.new_empty(chunks, steps, block)
    totals, occupancy = scores.new_empty(chunks), scores.new_empty(scores.shape)
    sizes = {"BLOCK": block, "num_warps": warps_for(block)}
    _denominator_passes[chunks, 2](
        *(scores, initial, tied_states, *ahead, *back, forward, backward, totals),
        *(steps, len(initial), num_tied, leak, lowest),
        **sizes,
    )
    _denominator_occupancy[(chunks * steps,)](
        forward, backward, *tie_entering, *tie_staying, occupancy, num_tied, **sizes
    )
    return totals, occupancy


def numerator(
    block: int,
    scores: Tensor,
    tied_states: Tensor,
    initial: Tensor,
    entering: Tensor,
    windows: Tensor,
) -> tuple[Tensor, Tensor]:
    """Run the forward pass of every chunk, and then the backward pass."""
    (chunks, steps, num_tied), phones = scores.shape, initial.shape[1]
    totals = scores.new_empty(chunks)
    forward, occupancy = (scores.new_empty(chunks, steps, 2 * phones) for _ in range(2))
    shared = (scores, tied_states, entering, windows, forward, totals, steps, phones, num_tied)
    sizes = {"BLOCK": block, "num_warps": warps_for(block)}
    _numerator_forward[(chunks,)](initial, *shared, **sizes)
    _numerator_backward[(chunks,)](occupancy, *shared, **sizes)
    return totals, occupancy


@triton.jit(do_not_specialize=["ahead_slots", "back_slots", "steps", "num_states", "num_tied"])
def _denominator_passes(
    scores,
    initial,
    tied_states,
    ahead_columns,
    ahead_values,
    ahead_splits,
    ahead_slots,
    back_columns,
    back_values,
    back_splits,
    back_slots,
    forward,
    backward,
    totals,
    steps,
    num_states,
    num_tied,
    leak,
    lowest,
    BLOCK: tl.constexpr,
):
    """Run one pass of one chunk: the forward pass if the second program id is 0, or the backward.

    The ``ahead`` and ``back`` arguments are the matrices of the arcs and of their reversals. Each
    pass scales its probabilities to a sum of one at every step, so neither needs the other's
    scales.

    The forward pass writes the alphas by entering and by staying to ``forward``, (chunks, steps, 2,
    BLOCK), and the log-sum over paths to ``totals``. The backward pass writes the betas to
    ``backward``, (chunks, steps, BLOCK).
    """
    chunk = tl.program_id(0).to(tl.int64)
    states = tl.arange(0, BLOCK)
    initial_row = tl.load(initial + states, states < num_states, 0.0)
    steps_done = 0
    if tl.program_id(1) == 0:
        row = initial_row
        total = tl.zeros([], tl.float32)
        while steps_done < steps:
            step = chunk * steps + steps_done
            peak, entering, staying = _likelihoods(
                scores + step * num_tied, tied_states, num_states, num_tied, lowest, BLOCK
            )
            row += leak * initial_row  # the leaky HMM, for a row that sums to one
            entering *= _product(row, ahead_columns, ahead_values, ahead_splits, ahead_slots, BLOCK)
            staying *= row
            scale = tl.sum(entering + staying)
            tl.store(forward + 2 * step * BLOCK + states, entering / scale)
            tl.store(forward + (2 * step + 1) * BLOCK + states, staying / scale)
            row = (entering + staying) / scale
            total += tl.log(scale) + peak
            steps_done += 1
        tl.store(totals + chunk, total)
    else:
        row = tl.where(states < num_states, 1.0, 0.0)
        while steps_done < steps:
            step = chunk * steps + steps - 1 - steps_done
            tl.store(backward + step * BLOCK + states, row)
            _, entering, staying = _likelihoods(
                scores + step * num_tied, tied_states, num_states, num_tied, lowest, BLOCK
            )
            onward = _product(
                entering * row, back_columns, back_values, back_splits, back_slots, BLOCK
            )
            row = onward + staying * row
            row = tl.where(states < num_states, row + leak * tl.sum(initial_row * row), 0.0)
            row /= tl.sum(row)
            steps_done += 1


@triton.jit(do_not_specialize=["entering_slots", "staying_slots", "num_tied"])
def _denominator_occupancy(
    forward,
    backward,
    entering_columns,
    entering_values,
    entering_splits,
    entering_slots,
    staying_columns,
    staying_values,
    staying_splits,
    staying_slots,
    occupancy,
    num_tied,
    BLOCK: tl.constexpr,
):
    """Write the occupancy of each tied state at one step of one chunk.

    It multiplies alphas by betas, and adds up the states that share a tied state by two sparse
    matrices, for entering and for staying. Dividing by the sum undoes the scales of both passes.
    """
    step = tl.program_id(0).to(tl.int64)
    lanes = tl.arange(0, BLOCK)
    betas = tl.load(backward + step * BLOCK + lanes)
    entering = betas * tl.load(forward + 2 * step * BLOCK + lanes)
    tied = _product(
        entering, entering_columns, entering_values, entering_splits, entering_slots, BLOCK
    )
    staying = betas * tl.load(forward + (2 * step + 1) * BLOCK + lanes)
    tied += _product(staying, staying_columns, staying_values, staying_splits, staying_slots, BLOCK)
    tl.store(occupancy + step * num_tied + lanes, tied / tl.sum(tied), lanes < num_tied)


def _pieces(matrices: Sequence[Tensor]) -> list[tuple[Tensor, Tensor, Tensor, int]]:
    """Return what :func:`_product` takes of each of four sparse matrices.

    That is its last three tensors, which hold it in pieces, and the number of slots in a piece.
    """
    size = len(matrices) // 4
    parts = (matrices[end - 3 : end] for end in range(size, len(matrices) + 1, size))
    return [(columns, values, splits, len(columns)) for columns, values, splits in parts]


@triton.jit
def _product(row, columns, values, splits, slots, BLOCK: tl.constexpr):
    """Return the product of a sparse matrix and the vector ``row``.

    Each row of the matrix is cut into pieces of ``slots`` entries. ``columns`` and ``values`` are
    (slots, 2 * BLOCK), with a column for each piece, and ``splits`` has the row splits from a row
    of the matrix to its pieces. The first loop sums the slots of every piece, and the second the
    pieces of every row.
    """
    pieces = tl.arange(0, 2 * BLOCK)
    sums = tl.zeros([2 * BLOCK], tl.float32)
    slot = 0
    while slot < slots:
        entries = slot * 2 * BLOCK + pieces
        sums += tl.load(values + entries) * tl.gather(row, tl.load(columns + entries), 0)
        slot += 1

    firsts = tl.load(splits + tl.arange(0, BLOCK))
    counts = tl.load(splits + tl.arange(0, BLOCK) + 1) - firsts
    max_count = tl.max(counts)
    result = tl.zeros([BLOCK], tl.float32)
    piece = 0
    while piece < max_count:
        has_piece = piece < counts
        result += tl.where(
            has_piece, tl.gather(sums, tl.where(has_piece, firsts + piece, 0), 0), 0.0
        )
        piece += 1
    return result


@triton.jit
def _likelihoods(scores, tied_states, num_states, num_tied, lowest, BLOCK: tl.constexpr):
    """Return a step's best score, and each state's likelihoods to enter and to stay.

    ``scores`` points at that step, and ``tied_states`` is (2, num_states). The likelihoods are
    relative to the best, with a floor of ``exp(lowest)``.
    """
    lanes = tl.arange(0, BLOCK)
    is_state = lanes < num_states
    peak = tl.max(tl.load(scores + lanes, lanes < num_tied, NO_PATH))
    entering = tl.load(scores + tl.load(tied_states + lanes, is_state, 0))
    staying = tl.load(scores + tl.load(tied_states + num_states + lanes, is_state, 0))
    entering = tl.where(is_state, tl.exp(tl.maximum(entering - peak, lowest)), 0.0)
    staying = tl.where(is_state, tl.exp(tl.maximum(staying - peak, lowest)), 0.0)
    return peak, entering, staying


@triton.jit(do_not_specialize=["steps", "width", "num_tied"])
def _numerator_forward(
    initial,
    scores,
    tied_states,
    entering,
    windows,
    forward,
    totals,
    steps,
    width,
    num_tied,
    BLOCK: tl.constexpr,
):
    """Run the forward pass of one chunk, in logs, along its chain of ``width`` phones.

    ``initial`` and ``entering`` are (chunks, width), and ``tied_states`` and ``windows`` are
    (chunks, width, 2), as in ``Numerators``. It writes the alphas by entering and by staying to
    ``forward``, (chunks, steps, width, 2), and the log-sum over paths to ``totals``.
    """
    chunk = tl.program_id(0).to(tl.int64)
    lanes = tl.arange(0, BLOCK)
    phones, is_phone = chunk * width + lanes, lanes < width
    row = tl.load(initial + phones, is_phone, NO_PATH)
    step = 0
    while step < steps:
        batch_step = chunk * steps + step
        enter, stay = _moves(
            scores + batch_step * num_tied, tied_states, entering, windows, phones, is_phone, step
        )
        # A phone is entered from the one before it, which is the lane below.
        enter += tl.where(lanes > 0, tl.gather(row, tl.maximum(lanes - 1, 0), 0), NO_PATH)
        stay += row
        tl.store(forward + 2 * (batch_step * width + lanes), enter, is_phone)
        tl.store(forward + 2 * (batch_step * width + lanes) + 1, stay, is_phone)
        row = _log_add(enter, stay)
        step += 1
    peak = tl.max(row)
    peak = tl.where(peak > NO_PATH, peak, 0.0)
    tl.store(totals + chunk, peak + tl.log(tl.sum(tl.exp(row - peak))))


@triton.jit(do_not_specialize=["steps", "width", "num_tied"])
def _numerator_backward(
    occupancy,
    scores,
    tied_states,
    entering,
    windows,
    forward,
    totals,
    steps,
    width,
    num_tied,
    BLOCK: tl.constexpr,
):
    """Run the backward pass of one chunk, after its forward pass.

    It writes the posteriors of entering and of staying in each phone to ``occupancy``, which has
    the layout of ``forward``. They are zeros for a chunk with no path.
    """
    chunk = tl.program_id(0).to(tl.int64)
    lanes = tl.arange(0, BLOCK)
    phones, is_phone = chunk * width + lanes, lanes < width
    total = tl.load(totals + chunk)
    # The row is the backward score less the total, so that with a forward score it is a posterior.
    row = tl.zeros([BLOCK], tl.float32) + tl.where(total > NO_PATH, -total, NO_PATH)
    step = steps - 1
    while step >= 0:
        batch_step = chunk * steps + step
        for move in tl.static_range(2):
            cells = 2 * (batch_step * width + lanes) + move
            through = row + tl.load(forward + cells, is_phone, NO_PATH)
            tl.store(occupancy + cells, tl.exp(through), is_phone)
        enter, stay = _moves(
            scores + batch_step * num_tied, tied_states, entering, windows, phones, is_phone, step
        )
        onward = tl.gather(row + enter, tl.minimum(lanes + 1, BLOCK - 1), 0)
        row = _log_add(tl.where(lanes + 1 < BLOCK, onward, NO_PATH), row + stay)
        step -= 1


@triton.jit
def _moves(scores, tied_states, entering, windows, phones, is_phone, step):
    """Return the scores of entering each phone at a step, and of staying in it.

    ``scores`` points at that step, and ``phones`` are numbered through the batch. Both results are
    -inf outside a phone's window.
    """
    is_allowed = is_phone & (tl.load(windows + 2 * phones, is_phone, 0) <= step)
    is_allowed &= step < tl.load(windows + 2 * phones + 1, is_phone, 0)
    enter = tl.load(scores + tl.load(tied_states + 2 * phones, is_phone, 0), is_allowed, NO_PATH)
    stay = tl.load(scores + tl.load(tied_states + 2 * phones + 1, is_phone, 0), is_allowed, NO_PATH)
    return enter + tl.load(entering + phones, is_phone, 0.0), stay


@triton.jit
def _log_add(first, second):
    """Return ``log(exp(first) + exp(second))``, which is -inf and not NaN if both are -inf."""
    larger = tl.maximum(first, second)
    finite = tl.where(larger > NO_PATH, larger, 0.0)
    return larger + tl.log(1 + tl.exp(tl.minimum(first, second) - finite))
