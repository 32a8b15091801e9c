"""A dataset as batches for a user's training loop."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch

from combo.features.dataset import Batch, Dataset


@dataclass(frozen=True)
class Batches:
    """Each iteration gives the same batches, in a new random order."""

    data: Dataset

    def __len__(self) -> int:
        return len(self.data)

    def __iter__(self) -> Iterator[Batch]:
        for index in torch.randperm(len(self)).tolist():
            yield self.data[index]
