"""The frames of a batch of utterances, and the simple operations on them.

:class:`Frames` packs the utterances end to end, without padding. The rest of the module is what
Kaldi does in a feature pipeline: ``apply-cmvn``, ``add-deltas``, ``splice-feats`` and
``transform-feats``. The modules from frames to frames are the layers of a front end.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.device import upload
from combo.common.ragged import expand, pack, rows_of, splits_of
from combo.common.storable import storable
from combo.config.features import FeatureConfig

_VARIANCE_FLOOR = 1e-4


@dataclass(frozen=True)
class Frames:
    """The frames of several utterances, packed end to end without padding."""

    values: Tensor  # (frames, dimension)
    lengths: np.ndarray  # (utterances,), on the host so that no shape waits for the device

    @staticmethod
    def beside(parts: Sequence["Frames"]) -> "Frames":
        """Join several features of the same frames side by side."""
        if len(parts) == 1:
            return parts[0]
        return parts[0].with_values(torch.cat([part.values for part in parts], dim=1))

    @staticmethod
    def join(parts: Sequence["Frames"]) -> "Frames":
        """Join several runs of utterances end to end."""
        if len(parts) == 1:
            return parts[0]
        lengths = np.concatenate([part.lengths for part in parts])
        return Frames(torch.cat([part.values for part in parts]), lengths)

    @cached_property
    def splits(self) -> np.ndarray:
        """Return the first frame of each utterance, and the end of the last."""
        return splits_of(self.lengths)

    def with_values(self, values: Tensor) -> "Frames":
        """Return the same utterances with other values, of any dimension."""
        return replace(self, values=values)

    def per_frame(self, rows: Tensor) -> Tensor:
        """Repeat one row for each utterance to one row for each frame."""
        return rows.index_select(0, upload(rows_of(self.splits), rows.device))

    def select(self, utterances: list[int]) -> "Frames":
        """Return the frames of the utterances at these indices."""
        if list(utterances) == list(range(len(self.lengths))):
            return self
        _, index = expand(self.splits, np.array(utterances, dtype=np.int64))
        values = self.values.index_select(0, upload(index, self.values.device))
        return Frames(values, self.lengths[utterances])

    def part(self, utterances: slice) -> "Frames":
        """Return the frames of a run of utterances, as a view."""
        first, end = self.splits[[utterances.start, utterances.stop]]
        return Frames(self.values[first:end], self.lengths[utterances])

    def pieces(self, limit: int) -> list["Frames"]:
        """Split into runs of whole utterances, of at most ``limit`` frames or one utterance."""
        runs = pack(self.lengths.tolist(), float, limit)
        parts = self.values.split([sum(run) for run in runs])
        return [Frames(part, np.array(run)) for part, run in zip(parts, runs, strict=True)]

    def neighbours(self, context: int) -> Tensor:
        """Return the rows from ``context`` before each frame to as far after: (frames, width).

        An utterance's first and last frames stand in for those beyond its ends.
        """
        device = self.values.device
        spans = np.stack([self.splits[:-1], self.splits[1:] - 1], axis=1)
        first, last = self.per_frame(upload(spans, device)).split(1, dim=1)
        offsets = torch.arange(-context, context + 1, device=device)
        return (torch.arange(len(first), device=device)[:, None] + offsets).clamp_(first, last)

    def spliced(self, neighbours: Tensor) -> Tensor:
        """Join the frames in some rows of :meth:`neighbours`: (rows, width * dimension)."""
        width = neighbours.shape[1] * self.values.shape[1]
        return self.values.index_select(0, neighbours.flatten()).view(len(neighbours), width)


def padded_rows(splits: Tensor, length: int) -> tuple[Tensor, Tensor]:
    """Return the rows of each utterance's first ``length`` frames, and which are not padding.

    Both are (utterances, length). An utterance's last frame stands in for those that it lacks.
    """
    rows = splits[:-1, None] + torch.arange(length, device=splits.device)
    return rows.minimum(splits[1:, None] - 1), rows < splits[1:, None]


def utterance_moments(frames: Frames) -> Tensor:
    """Return each utterance's count, sum and sum of squares: float64 (utterances, 3, dimension)."""
    values = frames.values.double()
    powers = torch.stack([torch.ones_like(values), values, values.square()], dim=1)
    utterances = frames.per_frame(torch.arange(len(frames.lengths), device=values.device))
    return powers.new_zeros(len(frames.lengths), *powers.shape[1:]).index_add(0, utterances, powers)


def estimate_normalisation(
    moments: Tensor, speakers: Sequence[str], config: FeatureConfig
) -> Tensor:
    """Return the scale and offset that normalise each utterance: (utterances, 2, dimension).

    Args:
        moments: The result of :func:`utterance_moments`.
        speakers: The speaker of each utterance.
        config: Says whether to pool a speaker's utterances, and whether to normalise variances.
    """
    if config.normalise_by == "speaker":
        groups = torch.from_numpy(np.unique(speakers, return_inverse=True)[1]).to(moments.device)
        moments = torch.zeros_like(moments).index_add(0, groups, moments)[groups]
    _, mean, square = (moments / moments[:, :1].clamp(min=1)).unbind(1)
    scale = torch.ones_like(mean)
    if config.normalise_variance:
        scale = (square - mean.square()).clamp(min=_VARIANCE_FLOOR).rsqrt()
    offset = torch.zeros_like(mean) if config.normalise_by == "none" else -mean * scale
    return torch.stack([scale, offset], dim=1).float()


def normalise(frames: Frames, normalisation: Tensor) -> Frames:
    """Apply what :func:`estimate_normalisation` gave for these utterances."""
    scale, offset = frames.per_frame(normalisation).unbind(1)
    return frames.with_values(torch.addcmul(offset, frames.values, scale))


@storable
class Deltas(nn.Module):
    """A layer that appends derivatives up to ``order``, by regression over ``context`` frames."""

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
    """A layer that joins each frame with ``context`` on either side, ``step`` frames apart."""

    def __init__(self, context: int, step: int = 1) -> None:
        super().__init__()
        self.context, self.step = context, step

    def forward(self, frames: Frames) -> Frames:
        neighbours = frames.neighbours(self.context * self.step)[:, :: self.step]
        return frames.with_values(frames.spliced(neighbours))


@storable
class Projection(nn.Module):
    """A layer that multiplies by an estimated (outputs, inputs) matrix, such as LDA with STC."""

    matrix: Tensor

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.register_buffer("matrix", matrix.float())

    def forward(self, frames: Frames) -> Frames:
        return frames.with_values(frames.values @ self.matrix.T)


@storable
class Standardise(nn.Module):
    """A layer that subtracts an estimated mean, and divides by an estimated deviation."""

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
            inputs = frames.with_values(frames.values[:, columns])
            outputs.append(nn.Sequential(*chain.children())(inputs))
        return Frames.beside(outputs)


def transform_utterances(frames: Frames, transforms: Tensor) -> Frames:
    """Apply an affine transform to each utterance, as in fMLLR.

    Args:
        transforms: Of shape (utterances, dimension, dimension + 1). The last column is the offset.
    """
    if frames.values.device.type != "cpu":
        return transform_padded(frames, transforms)
    utterances = frames.values.split(frames.lengths.tolist())
    matrices, offsets = transforms[:, :, :-1].mT.contiguous(), transforms[:, :, -1].contiguous()
    transformed = [
        (values @ matrix).add_(offset)
        for values, matrix, offset in zip(utterances, matrices, offsets, strict=True)
    ]
    return frames.with_values(torch.cat(transformed))


def transform_padded(frames: Frames, transforms: Tensor) -> Frames:
    """Do :func:`transform_utterances` as one padded product, which a GPU prefers to many."""
    values = frames.values
    is_frame = np.arange(frames.lengths.max()) < frames.lengths[:, None]
    index = upload(np.flatnonzero(is_frame), values.device)
    padded = values.new_zeros(is_frame.size, values.shape[1]).index_copy(0, index, values)
    linear, offsets = transforms[:, :, :-1].transpose(1, 2), transforms[:, None, :, -1]
    padded = torch.baddbmm(offsets, padded.view(*is_frame.shape, values.shape[1]), linear)
    return frames.with_values(padded.flatten(0, 1).index_select(0, index))
