"""Lattice-free MMI on chunks, with its two regularisers."""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from combo.common.device import upload
from combo.common.known_gradient import with_known_gradient
from combo.common.operators import Operator, block_of
from combo.common.ragged import splits_of, splits_of_rows
from combo.config.chain import LossConfig
from combo.training.chain_graph import PhoneGraph

# --- The forward-backward algorithm over the whole phone graph, for a batch of chunks at once.

_LOWEST = -40.0  # a score that is further below its step's best counts as this, to stay in float32


class SparseMatrix(NamedTuple):
    """A matrix of at most ``block`` rows: row by row for tensor code, and in pieces for a kernel.

    A few rows have ten times the entries of most, so padding all to the longest would waste most
    of a kernel's work. Each row is cut into pieces of a few slots, and only those are padded.
    """

    columns: Tensor  # (entries,)
    firsts: Tensor  # (rows,): the first entry of each
    values: Tensor  # (entries,)
    piece_columns: Tensor  # (slots, 2 * block)
    piece_values: Tensor  # (slots, 2 * block), with zeros for padding
    piece_splits: Tensor  # (block + 1,): row -> its pieces

    @staticmethod
    def of(
        rows: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        height: int,
        block: int,
        device: torch.device,
    ) -> "SparseMatrix":
        order = np.lexsort((columns, rows))
        rows, columns, values = rows[order], columns[order], values[order].astype(np.float32)
        splits = splits_of_rows(rows, block)
        slots = _slots_of_a_piece(np.diff(splits), 2 * block)
        piece_splits = splits_of(-(-np.diff(splits) // slots)).astype(np.int32)
        pieces, places = np.divmod(np.arange(len(rows)) - splits[rows], slots)
        cells = (places, piece_splits[rows] + pieces)
        piece_columns = np.zeros((slots, 2 * block), np.int32)
        piece_values = np.zeros((slots, 2 * block), np.float32)
        piece_columns[cells], piece_values[cells] = columns, values
        parts = (columns, splits[:height], values, piece_columns, piece_values, piece_splits)
        return SparseMatrix(*(torch.from_numpy(part).to(device) for part in parts))

    @staticmethod
    def several(tensors: Sequence[Tensor]) -> list["SparseMatrix"]:
        """Return the matrices whose tensors lie end to end, as an operator is given them."""
        size = len(SparseMatrix._fields)
        return [SparseMatrix(*tensors[i : i + size]) for i in range(0, len(tensors), size)]

    def __matmul__(self, dense: Tensor) -> Tensor:
        weights = self.values.to(dense.dtype)
        return nn.functional.embedding_bag(
            self.columns, dense, self.firsts, mode="sum", per_sample_weights=weights
        )


def _slots_of_a_piece(sizes: np.ndarray, most_pieces: int) -> int:
    """Return the size of piece that costs a kernel least, for rows of these ``sizes``.

    It reads all the pieces once for each slot, and all the rows once for each piece of the longest.
    """
    longest = int(sizes.max())
    costs = {
        slots: slots * most_pieces + -(-longest // slots) * len(sizes)
        for slots in range(1, longest + 1)
        if (-(-sizes // slots)).sum() <= most_pieces
    }
    return min(costs, key=costs.__getitem__)


class Denominator:
    """Works on probabilities, which are scaled at each step. No path is pruned.

    Before each step, a path may jump to any state, with ``leak`` times its initial probability.
    """

    def __init__(
        self, graph: PhoneGraph, num_tied_states: int, leak: float, device: torch.device
    ) -> None:
        size = len(graph.initial)
        block = block_of(max(size, num_tied_states))
        arcs = (graph.probabilities, size, block, device)
        ties = (np.arange(size), np.ones(size), num_tied_states, block, device)
        matrices = [
            SparseMatrix.of(graph.targets, graph.sources, *arcs),
            SparseMatrix.of(graph.sources, graph.targets, *arcs),
            *(SparseMatrix.of(tied, *ties) for tied in graph.tied_states.T),
        ]
        self.arguments = (  # of the operator, after the scores
            torch.from_numpy(graph.initial).float().to(device),
            torch.from_numpy(graph.tied_states.T.astype(np.int32, order="C")).to(device),
            [tensor for matrix in matrices for tensor in matrix],
            float(leak),
            _LOWEST,
        )

    def __call__(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """Return each chunk's log-sum over paths, and each tied state's occupancy at each step.

        ``scores`` is (chunks, steps, tied states), and so is the occupancy.
        """
        totals, occupancy = DENOMINATOR(scores, *self.arguments)
        return totals, occupancy


def _denominator_forward_backward(
    scores: Tensor,
    initial: Tensor,
    tied_states: Tensor,
    matrices: Sequence[Tensor],
    leak: float,
    lowest: float,
) -> tuple[Tensor, Tensor]:
    ahead, back, tie_entering, tie_staying = SparseMatrix.several(matrices)
    entering, staying = tied_states
    peaks = scores.amax(2, keepdim=True)
    # Chunks lie along the last axis from here on, as the columns of matrices.
    likelihoods = (scores - peaks).clamp_(min=lowest).exp_().permute(1, 2, 0).contiguous()
    initial = initial.to(scores.dtype)
    leaked = leak * initial[:, None]

    forward, history, sums = initial[:, None].expand(-1, len(scores)), [], []
    total = scores.new_ones(len(scores))
    for likelihood in likelihoods:
        stayed = torch.addcmul(leaked, forward, total.reciprocal())
        entered = ahead @ stayed
        forward = likelihood.index_select(0, entering).mul_(entered)
        forward.addcmul_(likelihood.index_select(0, staying), stayed)
        total = torch.ones_like(initial) @ forward
        history.append((entered, stayed))
        sums.append(total)

    backward, occupancy = torch.ones_like(forward), torch.empty_like(likelihoods)
    for step in reversed(range(len(likelihoods))):
        likelihood, (entered, stayed) = likelihoods[step] / sums[step], history.pop()
        through = tie_entering @ entered.mul_(backward)
        through += tie_staying @ stayed.mul_(backward)
        torch.mul(through, likelihood, out=occupancy[step])
        earlier = back @ likelihood.index_select(0, entering).mul_(backward)
        earlier.addcmul_(likelihood.index_select(0, staying), backward)
        backward = earlier.add_(leaked[:, 0] @ earlier)
    return torch.stack(sums).log().sum(0) + peaks.sum((1, 2)), occupancy.permute(2, 0, 1)


def criterion_kernels() -> ModuleType:
    """Import the kernels, and with them Triton."""
    from combo.training import gpu_kernels

    return gpu_kernels


DENOMINATOR = Operator(
    "denominator(Tensor scores, Tensor initial, Tensor tied_states, Tensor[] matrices, "
    "float leak, float lowest) -> (Tensor, Tensor)",
    _denominator_forward_backward,
    criterion_kernels,
    width=lambda scores, initial, *_: max(scores.shape[2], len(initial)),
    tolerance=1e-3,
)


# --- The paths through a chunk that have its aligned phones, at about their aligned times.

_PHONES_MULTIPLE = 32  # to which a batch's phones are padded, so that it has one of a few shapes


class Reference(NamedTuple):
    """An utterance's path in the phone graph, and when it may be in each state of that."""

    states: np.ndarray
    scores: np.ndarray  # of the arc into each
    firsts: np.ndarray  # frames
    ends: np.ndarray

    @staticmethod
    def of(graph: PhoneGraph, path: np.ndarray, bounds: np.ndarray, tolerance: int) -> "Reference":
        """``bounds`` has the first frame of each phone, and the end of the last."""
        return Reference(
            path,
            np.append(-np.inf, graph.scores_along(path)),
            np.append(-np.inf, np.maximum(bounds[:-1] - tolerance, 0)),
            np.append(0, bounds[1:] + tolerance),
        )


class Numerators(NamedTuple):
    """Of a batch of chunks, padded to one number of phones.

    Each of their paths is one of the denominator's too, and has the same score there.
    """

    tied_states: Tensor  # (chunks, phones, 2)
    initial: Tensor  # (chunks, phones): the score of being in each before the first step
    entering: Tensor  # (chunks, phones): the score of the arc from the one before
    windows: Tensor  # (chunks, phones, 2): the first step at which each is allowed, and the end

    @staticmethod
    def of(
        graph: PhoneGraph, references: Sequence[Reference], times: np.ndarray, device: torch.device
    ) -> "Numerators":
        """``times`` has each chunk's frame at the step before it, and at each of its steps."""
        spans = [
            slice(
                each.ends.searchsorted(own[0], "right"), each.firsts.searchsorted(own[-1], "right")
            )
            for each, own in zip(references, times, strict=True)
        ]
        most = max(span.stop - span.start for span in spans)
        table = np.zeros((4, len(times), most + -most % _PHONES_MULTIPLE))
        table[3] = -np.inf
        for row, (reference, span) in enumerate(zip(references, spans, strict=True)):
            table[:, row, : span.stop - span.start] = [column[span] for column in reference]
        states, (entering, firsts, ends) = table[0].astype(np.int64), table[1:]
        may_start = (firsts <= times[:, :1]) & (times[:, :1] < ends)
        frames = np.stack([firsts, ends], axis=2) - times[:, 1, None, None]
        windows = np.ceil(frames / (times[0, 1] - times[0, 0])).clip(0, times.shape[1])
        parts = (
            graph.tied_states[states],
            np.where(may_start, np.log(graph.initial[states]), -np.inf).astype(np.float32),
            entering.astype(np.float32),
            windows.astype(np.int32),
        )
        return Numerators(*(upload(part, device) for part in parts))

    def columns(self, steps: int) -> Tensor:
        """Return the phones' tied states, to gather from scores: (chunks, steps, 2 * phones)."""
        return self.tied_states.flatten(1)[:, None].expand(-1, steps, -1)

    def forward_backward(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """Return each chunk's log-sum over paths, and the occupancy of its :meth:`columns`.

        A chunk whose phones do not fit its steps gets -inf, and no occupancy.
        """
        totals, occupancy = NUMERATOR(scores, *self)
        return totals, occupancy


def _numerator_forward_backward(scores: Tensor, *parts: Tensor) -> tuple[Tensor, Tensor]:
    numerators, steps = Numerators(*parts), torch.arange(scores.shape[1], device=scores.device)
    firsts, ends = numerators.windows.unbind(2)
    is_barred = (steps[:, None, None] < firsts) | (steps[:, None, None] >= ends)
    own = scores.gather(2, numerators.columns(len(steps))).unflatten(2, (-1, 2)).transpose(0, 1)
    enter, stay = (own[..., move].masked_fill(is_barred, -np.inf) for move in range(2))
    enter += numerators.entering

    forward, ways = numerators.initial.to(scores.dtype), []
    for entering, staying in zip(enter, stay, strict=True):
        ways += [pad(forward[:, :-1], (1, 0), value=-np.inf) + entering, forward + staying]
        forward = torch.logaddexp(*ways[-2:])
    totals = forward.logsumexp(1)

    backward = [torch.zeros_like(forward)]
    for entering, staying in zip(enter.flip(0)[:-1], stay.flip(0)[:-1], strict=True):
        onward = pad((backward[-1] + entering)[:, 1:], (0, 1), value=-np.inf)
        backward.append(torch.logaddexp(onward, backward[-1] + staying))
    through = torch.stack(ways).unflatten(0, (-1, 2)) + torch.stack(backward[::-1])[:, None]
    occupancy = (through - totals[:, None]).exp().nan_to_num(0.0)
    return totals, occupancy.permute(2, 0, 3, 1).flatten(2)


NUMERATOR = Operator(
    "numerator(Tensor scores, Tensor tied_states, Tensor initial, Tensor entering, Tensor windows) "
    "-> (Tensor, Tensor)",
    _numerator_forward_backward,
    criterion_kernels,
    width=lambda scores, tied_states, *_: tied_states.shape[1],
    tolerance=5e-3,  # float32 has about 1e-4 left of the scores of whole chunks
)


# --- Lattice-free MMI on chunks, with its two regularisers.


class Losses(NamedTuple):
    """Sums over the chunks that have a path. Only ``total`` is for gradients."""

    total: Tensor
    mmi: Tensor
    cross_entropy: Tensor
    steps: Tensor


def chunk_losses(
    scores: Tensor,
    logits: Tensor,
    numerators: Numerators,
    denominator: Denominator,
    config: LossConfig,
) -> Losses:
    """``logits`` learn the numerators' occupancy. Both outputs are (chunks, steps, states).

    That occupancy, which also says how right a boosted competitor is, counts as a constant.
    """
    columns, plain = numerators.columns(scores.shape[1]), scores.detach()
    right, targets = numerators.forward_backward(plain)
    negated, rivals = -targets, plain
    if config.boost:
        rivals = (plain + config.boost).scatter_add_(2, columns, config.boost * negated)
    every, occupancy = denominator(rivals)

    has_path = right > -math.inf
    mmi = torch.where(has_path, every - right, 0.0).sum()
    gradient = torch.add(config.output_l2 * plain, occupancy)
    gradient.scatter_add_(2, columns, negated).mul_(has_path[:, None, None])
    squares = (torch.linalg.vector_norm(plain, dim=(1, 2)).square() * has_path).sum()
    sequence = with_known_gradient(mmi.add(squares, alpha=config.output_l2 / 2), scores, gradient)

    cross_entropy = (logits.log_softmax(2).gather(2, columns) * negated).sum()
    total = sequence.add(cross_entropy, alpha=config.cross_entropy)
    return Losses(total, mmi, cross_entropy.detach(), has_path.sum() * scores.shape[1])
