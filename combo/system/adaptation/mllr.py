"""MLLR transforms for each speaker of a dataset, and the emissions that they give."""

from collections.abc import Iterator, Mapping, Sequence

from torch import Tensor, nn

from combo.common.parallel import shared_map
from combo.emissions.base import Emissions, as_kind
from combo.emissions.config import MllrConfig
from combo.emissions.regression import RegressionTree, estimate_mllr, transform_means
from combo.emissions.statistics import GaussianStatistics
from combo.features.dataset import Batch, Dataset
from combo.features.frames import Frames
from combo.system.adaptation.fmllr import sum_by_speaker
from combo.system.alignment import Alignment
from combo.system.model import AcousticModel


def mllr_transforms(
    model: AcousticModel,
    tree: RegressionTree,
    data: Dataset,
    alignments: Sequence[Alignment],
    config: MllrConfig,
) -> dict[str, Tensor]:
    emissions = as_kind(Emissions, model.emissions)

    def accumulate(index: int) -> list[tuple[str, GaussianStatistics]]:
        batch, alignment = data[index], alignments[index]
        frames, found = model.frames(batch), []
        for speaker, places in batch.speakers():
            first, end = frames.splits[[places.start, places.stop]]
            own = alignment.where((first <= alignment.frames) & (alignment.frames < end))
            sums = emissions.gaussian_statistics(frames.values, own.occupancy(data.device))
            found.append((speaker, sums))
        return found

    speakers = sum_by_speaker(shared_map(accumulate, range(len(data)), "MLLR"))
    gaussians = emissions.gaussian_part()
    return {name: estimate_mllr(gaussians, sums, tree, config) for name, sums in speakers}


def adapted_emissions(
    model: AcousticModel, batch: Batch, mllr: Mapping[str, Tensor] | None
) -> Iterator[tuple[nn.Module, Frames]]:
    """The batch's frames in runs, each with its speaker's emissions. Without MLLR, one run."""
    frames, tree = model.frames(batch), model.regression_tree
    if not mllr or tree is None:
        yield model.emissions_for(batch), frames
        return
    emissions = as_kind(Emissions, model.emissions)
    for speaker, places in batch.speakers():
        moved = transform_means(emissions.gaussian_part(), tree, mllr[speaker].to(model.device))
        yield model.scaled(emissions.with_gaussian_part(moved)), frames.select(list(places))
