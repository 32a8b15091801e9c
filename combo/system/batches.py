"""Lhotse cuts as a dataset in a temporary folder, and as batches for a user's training loop."""

import shutil
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import torch

from combo.common.errors import require
from combo.features.dataset import Batch, Dataset, write_archive
from combo.system.model import AcousticModel

if TYPE_CHECKING:
    from lhotse.cut import Cut


class Batches:
    """Features are made once. Each iteration gives the same batches, in a new random order."""

    def __init__(self, cuts: Sequence["Cut"], model: AcousticModel) -> None:
        require(len({cut.id for cut in cuts}) == len(cuts), "Some of the cuts have the same id.")
        folder = Path(tempfile.mkdtemp(prefix="combo-"))
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        write_archive(folder, cuts, model.front_end)
        self.data = Dataset.open(folder, cuts, model.device)

    def __len__(self) -> int:
        return len(self.data)

    def __iter__(self) -> Iterator[Batch]:
        for index in torch.randperm(len(self)).tolist():
            yield self.data[index]
