"""MLLR: each speaker has transforms of the Gaussians' means."""

from torch import Tensor, nn

from combo.common.parallel import shared_map
from combo.common.storage import storable
from combo.config.decoding import DecodeConfig
from combo.emissions.gaussian import with_gaussians
from combo.emissions.mixtures import GaussianStatistics
from combo.emissions.regression_tree import RegressionTree, estimate_mllr, transform_means
from combo.features.dataset import Dataset
from combo.system.fmllr import sum_by_speaker
from combo.system.model import AcousticModel, Adaptation, Align


@storable
class Mllr(Adaptation):
    """Model-space adaptation, with a transform for each class of Gaussians in ``tree``."""

    name, is_model_space = "mllr", True

    def __init__(self, tree: RegressionTree) -> None:
        super().__init__()
        self.tree = tree

    def estimate(
        self, target: AcousticModel, data: Dataset, align: Align, config: DecodeConfig
    ) -> dict[str, Tensor]:
        emissions, alignments = with_gaussians(target.emissions), align(target, data)

        def accumulate(index: int) -> list[tuple[str, GaussianStatistics]]:
            batch, alignment = data[index], alignments[index]
            frames, found = target.frames(batch), []
            for speaker, places in batch.speakers():
                first, end = frames.splits[[places.start, places.stop]]
                own = alignment.where((first <= alignment.frames) & (alignment.frames < end))
                sums = emissions.gaussian_statistics(frames.values, own.occupancy(data.device))
                found.append((speaker, sums))
            return found

        speakers = sum_by_speaker(shared_map(accumulate, range(len(data)), "MLLR"))
        gaussians = emissions.gaussian_part()
        return {s: estimate_mllr(gaussians, sums, self.tree, config.mllr) for s, sums in speakers}

    def adapt_emissions(self, emissions: nn.Module, transform: Tensor | None) -> nn.Module:
        if transform is None:
            return emissions
        whole = with_gaussians(emissions)
        gaussians = whole.gaussian_part()
        moved = transform_means(gaussians, self.tree, transform.to(gaussians.means.device))
        return whole.with_gaussian_part(moved)
