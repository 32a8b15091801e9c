"""Subvector quantisation: each run of a frame's values is coded by a codebook of its own."""

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.errors import require
from combo.common.ragged import rows_of, splits_of
from combo.common.storage import storable

_CPU_BLOCK, _GPU_BLOCK = 128, 65536  # frames at once
_LLOYD_ROUNDS = 15


@storable
class Codebooks(nn.Module):
    """
    Args:
        widths: Of the subvectors, in order.
        centroids: (entries, dimension). Row ``k`` joins the ``k``-th entries of all codebooks.
        deviations: The unit of distance in each dimension.
    """

    centroids: Tensor
    deviations: Tensor
    members: Tensor  # (dimension, codebooks): one where the value is in that subvector

    def __init__(self, widths: list[int], centroids: Tensor, deviations: Tensor) -> None:
        super().__init__()
        self.widths = widths
        self.register_buffer("centroids", centroids)
        self.register_buffer("deviations", deviations)
        members = torch.eye(len(widths))[rows_of(splits_of(widths))].to(centroids)
        self.register_buffer("members", members, persistent=False)

    @staticmethod
    @torch.no_grad()
    def fit(frames: Tensor, widths: list[int], entries: int, seed: int) -> "Codebooks":
        """k-means on all subvectors at once, from frames drawn at random."""
        require(len(frames) >= entries, f"{len(frames)} frames are too few for {entries} entries.")
        random, deviations = np.random.default_rng(seed), frames.std(0).clamp(min=1e-6)
        owners = torch.from_numpy(rows_of(splits_of(widths))).to(frames.device)
        centroids = frames[random.choice(len(frames), entries, replace=False)]
        for _ in range(_LLOYD_ROUNDS):
            codes = Codebooks(widths, centroids, deviations)(frames)[:, owners]
            sums = torch.zeros_like(centroids).scatter_add(0, codes, frames)
            counts = torch.zeros_like(centroids).scatter_add(0, codes, torch.ones_like(frames))
            spares = frames[random.choice(len(frames), entries, replace=False)]
            centroids = torch.where(counts > 0, sums / counts, spares)
        return Codebooks(widths, centroids, deviations)

    @torch.no_grad()
    def forward(self, frames: Tensor) -> Tensor:
        """Eq. 1, the nearest entry of each codebook: (frames, codebooks)."""
        weights = self.centroids / self.deviations.square()
        table = (self.members[:, :, None] * weights.T[:, None]).flatten(1)
        halves = ((weights * self.centroids) @ self.members).T.flatten() / 2
        shape = (-1, len(self.widths), len(self.centroids))
        on_cpu = frames.device.type == "cpu"
        blocks = frames.to(table).split(_CPU_BLOCK if on_cpu else _GPU_BLOCK)
        scores = (torch.addmm(-halves, block, table).view(shape) for block in blocks)
        if on_cpu:  # where numpy's argmax is many times faster
            return torch.from_numpy(np.concatenate([each.numpy().argmax(2) for each in scores]))
        return torch.cat([each.argmax(2) for each in scores])


def even_widths(dimension: int, codebooks: int, blocks: int = 1) -> list[int]:
    """Subvectors of nearly equal size, the narrower first, alike in each of ``blocks``.

    Three blocks of 13 in 21 codebooks are those of the paper: energy alone, and then pairs.
    """
    require(codebooks <= dimension, f"{codebooks} codebooks are too many for {dimension} values.")
    if dimension % blocks or codebooks % blocks:
        blocks = 1
    width, wider = divmod(dimension // blocks, codebooks // blocks)
    return ([width] * (codebooks // blocks - wider) + [width + 1] * wider) * blocks
