"""Modules from frames to frames."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.device import upload
from combo.common.storage import storable
from combo.features.frames import Frames


@storable
class Deltas(nn.Module):
    """Append regression coefficients over ``context`` frames either side, up to ``order``."""

    filters: Tensor

    def __init__(self, order: int = 2, context: int = 2) -> None:
        super().__init__()
        self.order, self.context = order, context
        slope = np.arange(-context, context + 1.0)
        filters = [np.ones(1)]
        for _ in range(order):
            filters.append(np.convolve(filters[-1], slope / (slope @ slope)))
        padded = [np.pad(taps, (len(filters[-1]) - len(taps)) // 2) for taps in filters]
        self.register_buffer("filters", torch.tensor(np.array(padded)).float(), persistent=False)

    def forward(self, frames: Frames) -> Frames:
        identity = torch.eye(frames.values.shape[1], device=self.filters.device)
        windows = frames.spliced(frames.neighbours(self.order * self.context))
        return frames.with_values(windows @ torch.kron(self.filters, identity).T)


@storable
class Splice(nn.Module):
    """Join each frame with ``context`` neighbours on either side, ``step`` frames apart."""

    def __init__(self, context: int, step: int = 1) -> None:
        super().__init__()
        self.context, self.step = context, step

    def forward(self, frames: Frames) -> Frames:
        neighbours = frames.neighbours(self.context * self.step)[:, :: self.step]
        return frames.with_values(frames.spliced(neighbours))


@storable
class Projection(nn.Module):
    """Multiply by an estimated matrix of shape (outputs, inputs), such as LDA with STC."""

    matrix: Tensor

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.register_buffer("matrix", matrix.float())

    def forward(self, frames: Frames) -> Frames:
        return frames.with_values(frames.values @ self.matrix.T)


@storable
class Standardise(nn.Module):
    """Subtract an estimated mean, and divide by an estimated standard deviation."""

    mean: Tensor
    deviation: Tensor

    def __init__(self, mean: Tensor, deviation: Tensor) -> None:
        super().__init__()
        self.register_buffer("mean", mean.float())
        self.register_buffer("deviation", deviation.float())

    def forward(self, frames: Frames) -> Frames:
        return frames.with_values((frames.values - self.mean) / self.deviation)


@storable
class Branches(nn.Module):
    """Chains of layers, each on its own ``columns`` of the frames, with outputs side by side."""

    def __init__(self, columns: list[list[int]], chains: Iterable[Iterable[nn.Module]]) -> None:
        super().__init__()
        self.columns, self.chains = columns, nn.ModuleList(map(nn.ModuleList, chains))

    def forward(self, frames: Frames) -> Frames:
        outputs = []
        for columns, chain in zip(self.columns, self.chains, strict=True):
            own = frames.with_values(frames.values[:, columns])
            outputs.append(nn.Sequential(*chain.children())(own))
        return Frames.beside(outputs)


def transform_utterances(frames: Frames, transforms: Tensor) -> Frames:
    """Apply one affine transform, (dimension, dimension + 1), to each utterance."""
    if frames.values.device.type != "cpu":
        return transform_padded(frames, transforms)
    parts, linear = frames.values.split(frames.lengths.tolist()), transforms[:, :, :-1].mT
    triples = zip(parts, linear.contiguous(), transforms[:, :, -1].contiguous(), strict=True)
    return frames.with_values(torch.cat([(x @ matrix).add_(shift) for x, matrix, shift in triples]))


def transform_padded(frames: Frames, transforms: Tensor) -> Frames:
    """The same as one batched product, whose padding a GPU prefers to many small ones."""
    values = frames.values
    real = np.arange(frames.lengths.max()) < frames.lengths[:, None]
    index = upload(np.flatnonzero(real), values.device)
    padded = values.new_zeros(real.size, values.shape[1]).index_copy(0, index, values)
    linear, offsets = transforms[:, :, :-1].transpose(1, 2), transforms[:, None, :, -1]
    padded = torch.baddbmm(offsets, padded.view(*real.shape, values.shape[1]), linear)
    return frames.with_values(padded.flatten(0, 1).index_select(0, index))
