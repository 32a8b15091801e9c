"""The forward-backward algorithm over the whole phone graph, for a batch of chunks at once."""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.operators import Operator, block_of
from combo.common.ragged import splits_of, splits_of_rows
from combo.training.hybrid.phone_graph import PhoneGraph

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
    from combo.training.hybrid import gpu_kernels

    return gpu_kernels


DENOMINATOR = Operator(
    "denominator(Tensor scores, Tensor initial, Tensor tied_states, Tensor[] matrices, "
    "float leak, float lowest) -> (Tensor, Tensor)",
    _denominator_forward_backward,
    criterion_kernels,
    width=lambda scores, initial, *_: max(scores.shape[2], len(initial)),
    tolerance=1e-3,
)
