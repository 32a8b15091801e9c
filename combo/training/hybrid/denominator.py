"""The forward-backward algorithm over the whole phone graph, for a batch of chunks at once."""

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.ragged import splits_of_rows
from combo.training.hybrid.phone_graph import PhoneGraph

_LOWEST = -40.0  # a score that is further below its step's best counts as this, to stay in float32


class SparseMatrix:
    """Its product with a dense matrix takes no more memory than the result does."""

    def __init__(
        self,
        rows: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        height: int,
        device: torch.device,
    ) -> None:
        order = np.lexsort((columns, rows))
        parts = (columns[order], splits_of_rows(rows, height)[:-1], values[order])
        self.columns, self.firsts, self.values = (torch.from_numpy(p).to(device) for p in parts)
        self.values = self.values.float()

    def __matmul__(self, dense: Tensor) -> Tensor:
        weights = self.values.to(dense.dtype)
        return nn.functional.embedding_bag(
            self.columns, dense, self.firsts, mode="sum", per_sample_weights=weights
        )


class Denominator:
    """Works on probabilities, which are scaled at each step. No path is pruned.

    Before each step, a path may jump to any state, with ``leak`` times its initial probability.
    """

    def __init__(
        self, graph: PhoneGraph, num_tied_states: int, leak: float, device: torch.device
    ) -> None:
        size, self._leak = len(graph.initial), leak
        self._initial = torch.from_numpy(graph.initial).float().to(device)
        arcs = (graph.probabilities, size, device)
        self._ahead = SparseMatrix(graph.targets, graph.sources, *arcs)
        self._back = SparseMatrix(graph.sources, graph.targets, *arcs)
        self._entering, self._staying = torch.from_numpy(graph.tied_states.T.copy()).to(device)
        self._tie_entering, self._tie_staying = (
            SparseMatrix(tied, np.arange(size), np.ones(size), num_tied_states, device)
            for tied in graph.tied_states.T
        )

    @torch.no_grad()
    def __call__(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """Each chunk's log-sum over paths, and the occupancy of each tied state at each step.

        ``scores`` is (chunks, steps, tied states), and so is the occupancy.
        """
        peaks = scores.amax(2, keepdim=True)
        # Chunks lie along the last axis from here on, as the columns of matrices.
        likelihoods = (scores - peaks).clamp_(min=_LOWEST).exp_().permute(1, 2, 0).contiguous()
        initial = self._initial.to(scores.dtype)
        leaked = self._leak * initial[:, None]

        forward, history, sums = initial[:, None].expand(-1, len(scores)), [], []
        total = scores.new_ones(len(scores))
        for likelihood in likelihoods:
            stayed = torch.addcmul(leaked, forward, total.reciprocal())
            entered = self._ahead @ stayed
            forward = likelihood.index_select(0, self._entering).mul_(entered)
            forward.addcmul_(likelihood.index_select(0, self._staying), stayed)
            total = torch.ones_like(initial) @ forward
            history.append((entered, stayed))
            sums.append(total)

        backward, occupancy = torch.ones_like(forward), torch.empty_like(likelihoods)
        for step in reversed(range(len(likelihoods))):
            likelihood, (entered, stayed) = likelihoods[step] / sums[step], history.pop()
            through = self._tie_entering @ entered.mul_(backward)
            through += self._tie_staying @ stayed.mul_(backward)
            torch.mul(through, likelihood, out=occupancy[step])
            earlier = self._back @ likelihood.index_select(0, self._entering).mul_(backward)
            earlier.addcmul_(likelihood.index_select(0, self._staying), backward)
            backward = earlier.add_(leaked[:, 0] @ earlier)
        return torch.stack(sums).log().sum(0) + peaks.sum((1, 2)), occupancy.permute(2, 0, 1)
