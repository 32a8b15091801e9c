"""The maximum-likelihood linear transform of frames under diagonal Gaussians.

fMLLR and semi-tied covariance both maximise, over a matrix with rows ``w``,

    count * log|det| + sum over rows of (w @ linear[row] - w @ quadratic[row] @ w / 2)

one row at a time (Gales, "Maximum likelihood linear transformations for HMM-based speech
recognition"). An affine transform has one more column, outside the determinant.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from combo.common.jit import kernel

_CPU_BLOCK, _GPU_BLOCK = 512, 32768  # frames whose products are formed at once
_RIDGE = 1e-8


def weighted_scatter(frames: Tensor, weights: Tensor) -> Tensor:
    """For each column of ``weights``, the weighted sum of the frames' outer products."""
    size = frames.shape[1]
    rows, columns = torch.tril_indices(size, size, device=frames.device)
    lower = frames.new_zeros(len(rows), weights.shape[1], dtype=torch.float64)
    block = _CPU_BLOCK if frames.device.type == "cpu" else _GPU_BLOCK
    for values, block_weights in zip(frames.split(block), weights.split(block), strict=True):
        values = values.T.contiguous()
        lower += values.index_select(0, rows).mul_(values.index_select(0, columns)) @ block_weights
    scatter = lower.new_zeros(weights.shape[1], size, size)
    scatter[:, rows, columns] = scatter[:, columns, rows] = lower.T
    return scatter


@dataclass
class TransformStatistics:
    count: Tensor  # scalar
    linear: Tensor  # (rows, columns)
    quadratic: Tensor  # (rows, columns, columns)

    def __add__(self, other: "TransformStatistics") -> "TransformStatistics":
        return TransformStatistics(
            self.count + other.count, self.linear + other.linear, self.quadratic + other.quadratic
        )

    def objective(self, matrix: Tensor) -> Tensor:
        matrix = matrix.to(self.linear)
        volume = torch.linalg.slogdet(matrix[:, : len(matrix)])[1]
        spread = torch.einsum("ri,rij,rj->", matrix, self.quadratic, matrix)
        return self.count * volume + (matrix * self.linear).sum() - spread / 2

    def maximise(self, start: Tensor, sweeps: int, diagonal: bool = False) -> Tensor:
        """Improve on ``start``, which is returned if the statistics are too poor for that."""
        rows, columns = self.linear.shape
        identity = torch.eye(columns).to(self.linear)
        free = torch.ones_like(self.linear)
        if diagonal:
            free[:, :rows], sweeps = identity[:rows, :rows], 1  # the rows are then independent
        mask = free[:, :, None] * free[:, None, :]
        ridge = _RIDGE * self.quadratic.diagonal(dim1=1, dim2=2).mean(1)[:, None, None] * identity
        inverses = torch.linalg.inv_ex(self.quadratic * mask + ridge)[0] * mask
        matrix = start.to(self.linear) * free
        arrays = [
            each.cpu().contiguous().numpy()
            for each in (matrix, torch.linalg.inv_ex(matrix[:, :rows])[0].T, inverses, self.linear)
        ]
        found = torch.from_numpy(_update_rows(*arrays, float(self.count), sweeps)).to(start)
        return found if self.objective(found) > self.objective(start) else start


@kernel
def _update_rows(
    start: np.ndarray,
    cofactors: np.ndarray,
    inverses: np.ndarray,
    linear: np.ndarray,
    count: float,
    sweeps: int,
) -> np.ndarray:
    """``cofactors`` is the transposed inverse of the square part, and is kept so."""
    matrix = start.copy()
    rows, columns = matrix.shape
    direction, centre = np.empty(columns), np.empty(columns)
    for step in range(sweeps * rows):
        row = step % rows
        cofactor = cofactors[row].copy()
        direction[:] = centre[:] = 0.0
        for i in range(columns):
            for j in range(columns):
                centre[j] += inverses[row, i, j] * linear[row, i]
                direction[j] += inverses[row, i, j] * (cofactor[i] if i < rows else 0.0)
        a = b = 0.0
        for i in range(rows):
            a, b = a + cofactor[i] * direction[i], b + cofactor[i] * centre[i]
        length = (np.sqrt(b * b + 4 * a * count) - b) / (2 * a)  # keeps the determinant's sign
        for i in range(columns):
            matrix[row, i] = length * direction[i] + centre[i]
        for other in range(rows):
            overlap = -1.0 if other == row else 0.0
            for i in range(rows):
                overlap += cofactors[other, i] * matrix[row, i]
            overlap /= length * a + b
            for i in range(rows):
                cofactors[other, i] -= overlap * cofactor[i]
    return matrix
