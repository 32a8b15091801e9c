"""The frames of several utterances, packed end to end without padding."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from combo.common.device import upload
from combo.common.ragged import expand, pack, rows_of, splits_of


@dataclass(frozen=True)
class Frames:
    values: Tensor  # (frames, dimension)
    lengths: np.ndarray  # (utterances,), on the host so that no shape waits for the device

    @staticmethod
    def beside(parts: Sequence["Frames"]) -> "Frames":
        """Several features of the same frames as one."""
        if len(parts) == 1:
            return parts[0]
        return parts[0].with_values(torch.cat([part.values for part in parts], dim=1))

    @staticmethod
    def join(parts: Sequence["Frames"]) -> "Frames":
        """Several runs of utterances as one."""
        if len(parts) == 1:
            return parts[0]
        lengths = np.concatenate([part.lengths for part in parts])
        return Frames(torch.cat([part.values for part in parts]), lengths)

    @cached_property
    def splits(self) -> np.ndarray:
        return splits_of(self.lengths)

    def with_values(self, values: Tensor) -> "Frames":
        return replace(self, values=values)

    def per_frame(self, rows: Tensor) -> Tensor:
        """Repeat one row for each utterance to one row for each frame."""
        return rows.index_select(0, upload(rows_of(self.splits), rows.device))

    def select(self, utterances: list[int]) -> "Frames":
        """The frames of the chosen utterances."""
        if list(utterances) == list(range(len(self.lengths))):
            return self
        _, index = expand(self.splits, np.array(utterances, dtype=np.int64))
        values = self.values.index_select(0, upload(index, self.values.device))
        return Frames(values, self.lengths[utterances])

    def part(self, utterances: slice) -> "Frames":
        """The frames of a run of utterances, as a view."""
        first, end = self.splits[[utterances.start, utterances.stop]]
        return Frames(self.values[first:end], self.lengths[utterances])

    def pieces(self, limit: int) -> list["Frames"]:
        """Runs of whole utterances, each of at most ``limit`` frames or of one utterance."""
        runs = pack(self.lengths.tolist(), float, limit)
        parts = self.values.split([sum(run) for run in runs])
        return [Frames(part, np.array(run)) for part, run in zip(parts, runs, strict=True)]

    def neighbours(self, context: int) -> Tensor:
        """The row of each frame and of ``context`` neighbours on either side: (frames, width).

        An utterance's first and last frames stand in for those beyond its ends.
        """
        device = self.values.device
        spans = np.stack([self.splits[:-1], self.splits[1:] - 1], axis=1)
        first, last = self.per_frame(upload(spans, device)).split(1, dim=1)
        offsets = torch.arange(-context, context + 1, device=device)
        return (torch.arange(len(first), device=device)[:, None] + offsets).clamp_(first, last)

    def spliced(self, neighbours: Tensor) -> Tensor:
        """The frames of some rows of :meth:`neighbours`, joined: (rows, width * dimension)."""
        width = neighbours.shape[1] * self.values.shape[1]
        return self.values.index_select(0, neighbours.flatten()).view(len(neighbours), width)


def padded_rows(splits: Tensor, length: int) -> tuple[Tensor, Tensor]:
    """Return the rows of each utterance's first ``length`` frames, and which are not padding.

    Both are (utterances, length). An utterance's last frame stands in for those that it lacks.
    """
    rows = splits[:-1, None] + torch.arange(length, device=splits.device)
    return rows.minimum(splits[1:, None] - 1), rows < splits[1:, None]
