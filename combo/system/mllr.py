"""MLLR transforms for each speaker of a dataset."""

from collections.abc import Sequence

from torch import Tensor

from combo.common.parallel import parallel_map
from combo.emissions.config import MllrConfig
from combo.emissions.regression import RegressionTree, estimate_mllr
from combo.emissions.statistics import GaussianStatistics
from combo.features.dataset import Dataset
from combo.system.alignment import Alignment
from combo.system.fmllr import sum_by_speaker
from combo.system.model import AcousticModel


def mllr_transforms(
    model: AcousticModel,
    tree: RegressionTree,
    data: Dataset,
    alignments: Sequence[Alignment],
    config: MllrConfig,
) -> dict[str, Tensor]:
    def accumulate(index: int) -> list[tuple[str, GaussianStatistics]]:
        batch, alignment = data[index], alignments[index]
        frames, found = model.frames(batch), []
        for speaker, places in batch.speakers():
            first, end = frames.splits[[places.start, places.stop]]
            own = alignment.where((first <= alignment.frames) & (alignment.frames < end))
            found.append((speaker, model.gaussians.new_statistics()))
            model.gaussians.accumulate(found[-1][1], frames.values, own.occupancy(data.device))
        return found

    speakers = sum_by_speaker(parallel_map(accumulate, range(len(data)), "MLLR"))
    return {name: estimate_mllr(model.gaussians, sums, tree, config) for name, sums in speakers}
