"""The feature transforms that are trained against Gaussians: fMLLR, and STC (or MLLT).

fMLLR and semi-tied covariance both maximise, over a matrix with rows ``w``::

    count * log|det| + sum over rows of (w @ linear[row] - w @ quadratic[row] @ w / 2)

:class:`TransformStatistics` does so one row at a time (Gales, "Maximum likelihood linear
transformations for HMM-based speech recognition"). An affine transform has one more column, outside
the determinant.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from combo.common.jit import kernel

_CPU_BLOCK_FRAMES, _GPU_BLOCK_FRAMES = 512, 32768  # whose outer products are formed at once
_RIDGE = 1e-8  # This share of its mean diagonal is added to a quadratic before it is inverted.


@dataclass
class TransformStatistics:
    """The statistics of a linear or affine transform, which Kaldi calls beta, K and G."""

    count: Tensor  # a scalar
    linear: Tensor  # (rows, columns)
    quadratic: Tensor  # (rows, columns, columns)

    def __add__(self, other: "TransformStatistics") -> "TransformStatistics":
        return TransformStatistics(
            self.count + other.count, self.linear + other.linear, self.quadratic + other.quadratic
        )

    def objective(self, matrix: Tensor) -> Tensor:
        """Return the auxiliary function at ``matrix``, which is (rows, columns)."""
        matrix = matrix.to(self.linear)
        volume = torch.linalg.slogdet(matrix[:, : len(matrix)])[1]
        spread = (matrix[:, None] @ self.quadratic @ matrix[:, :, None]).sum()
        return self.count * volume + (matrix * self.linear).sum() - spread / 2

    def maximise(self, start: Tensor, sweeps: int, diagonal: bool = False) -> Tensor:
        """Return a better transform than ``start``, or ``start`` if the statistics give none.

        Args:
            sweeps: How many times each row is updated.
            diagonal: Whether to estimate only the diagonal and any offsets.
        """
        rows, columns = self.linear.shape
        quadratic, matrix = self.quadratic, start.to(self.linear)
        ridge = _RIDGE * quadratic.diagonal(dim1=1, dim2=2).mean(1, keepdim=True)
        if diagonal:
            sweeps = 1  # The rows are independent.
            free = torch.ones_like(self.linear)
            free[:, :rows] = torch.eye(rows).to(free)
            mask = free[:, :, None] * free[:, None, :]
            quadratic, matrix = quadratic * mask, matrix * free
        inverses = torch.linalg.inv_ex(quadratic + ridge.expand(-1, columns).diag_embed())[0]
        if diagonal:
            inverses *= mask
        inverse = torch.linalg.inv_ex(matrix[:, :rows])[0]
        arrays = [
            tensor.cpu().contiguous().numpy() for tensor in (matrix, inverse, inverses, self.linear)
        ]
        updated = torch.from_numpy(_update_rows(*arrays, float(self.count), sweeps)).to(start)
        return updated if self.objective(updated) > self.objective(start) else start


def weighted_scatter(frames: Tensor, weights: Tensor) -> Tensor:
    """Return the weighted sum of the frames' outer products, for each column of ``weights``.

    Args:
        frames: Of shape (frames, dimension).
        weights: Of shape (frames, columns).

    Returns:
        A float64 tensor of (columns, dimension, dimension).
    """
    if frames.device.type != "cpu":
        blocks = zip(frames.split(_GPU_BLOCK_FRAMES), weights.split(_GPU_BLOCK_FRAMES), strict=True)
        sums = (((weight.T[:, None] * values.T) @ values).double() for values, weight in blocks)
        return reduce(torch.add, sums)
    size = frames.shape[1]
    lower = frames.new_zeros(size * (size + 1) // 2, weights.shape[1], dtype=torch.float64)
    for values, weight in zip(
        frames.split(_CPU_BLOCK_FRAMES), weights.split(_CPU_BLOCK_FRAMES), strict=True
    ):
        lower += torch.from_numpy(_row_products(values.T.contiguous().detach().numpy())) @ weight
    return _symmetric(lower.T, size)


def fetch_statistics(parts: Sequence[TransformStatistics]) -> list[TransformStatistics]:
    """Fetch several statistics from a GPU together, in a quarter of their bytes.

    The quadratics are symmetric, and their terms were made in float32, so one triangle is sent in
    that type.
    """
    if parts[0].count.device.type == "cpu":
        return list(parts)
    counts = torch.stack([part.count for part in parts])
    linear = torch.stack([part.linear for part in parts])
    size = linear.shape[2]
    rows, columns = torch.tril_indices(size, size, device=linear.device)
    lower = torch.stack([part.quadratic for part in parts])[:, :, rows, columns].float().cpu()
    quadratic = _symmetric(lower.double(), size)
    return list(map(TransformStatistics, counts.cpu(), linear.cpu(), quadratic))


def _symmetric(lower: Tensor, size: int) -> Tensor:
    """Return the matrices whose lower triangles lie, row after row, along the last axis."""
    rows, columns = np.indices((size, size))
    far, near = np.maximum(rows, columns), np.minimum(rows, columns)
    positions = far * (far + 1) // 2 + near
    return torch.from_numpy(lower.numpy().take(positions, axis=-1))


@kernel
def _row_products(values: np.ndarray) -> np.ndarray:
    """Return each row times itself and times each row before it, as a lower triangle's cells."""
    size, length = values.shape
    products, pair = np.empty((size * (size + 1) // 2, length), values.dtype), 0
    for row in range(size):
        for earlier in range(row + 1):
            for i in range(length):
                products[pair, i] = values[row, i] * values[earlier, i]
            pair += 1
    return products


@kernel
def _update_rows(
    start: np.ndarray,
    inverse: np.ndarray,
    inverses: np.ndarray,
    linear: np.ndarray,
    count: float,
    sweeps: int,
) -> np.ndarray:
    """Return the transform after ``sweeps`` of Gales's update of each row.

    Args:
        start: The transform to start from, (rows, columns).
        inverse: The inverse of its square part. It is kept up to date, in place.
        inverses: The inverse of each row's quadratic, (rows, columns, columns).
    """
    matrix = start.copy()
    rows, columns = matrix.shape
    centres, direction, overlaps = np.zeros_like(matrix), np.empty(columns), np.empty(rows)
    for row in range(rows):
        for i in range(columns):
            centres[row] += inverses[row, i] * linear[row, i]
    for step in range(sweeps * rows):
        row = step % rows
        # The best row is ``centre + length * direction``, where the length solves a quadratic.
        cofactor, centre = inverse[:, row].copy(), centres[row]
        direction[:] = 0.0
        for i in range(rows):
            for j in range(columns):
                direction[j] += inverses[row, i, j] * cofactor[i]
        a = b = 0.0
        for i in range(rows):
            a, b = a + cofactor[i] * direction[i], b + cofactor[i] * centre[i]
        # Of the two roots, this one keeps the determinant's sign.
        length = (np.sqrt(b * b + 4 * a * count) - b) / (2 * a)
        for i in range(columns):
            matrix[row, i] = length * direction[i] + centre[i]
        # One row has changed, so the Sherman-Morrison formula gives the new inverse.
        overlaps[:] = 0.0
        overlaps[row] = -1.0
        for i in range(rows):
            for other in range(rows):
                overlaps[other] += inverse[i, other] * matrix[row, i]
        overlaps /= length * a + b
        for i in range(rows):
            for other in range(rows):
                inverse[i, other] -= overlaps[other] * cofactor[i]
    return matrix
