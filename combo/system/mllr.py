"""MLLR: each speaker has affine transforms of the Gaussians' means.

This is Kaldi's ``gmm-est-regtree-mllr``. The regression tree and the estimation itself are in
:mod:`combo.emissions.mllr`.
"""

from torch import Tensor, nn

from combo.common.parallel import distributed_map
from combo.common.storable import storable
from combo.config.decoding import DecodeConfig
from combo.emissions.gaussian import require_gaussians
from combo.emissions.mixtures import GaussianStatistics
from combo.emissions.mllr import RegressionTree, estimate_mllr, transform_means
from combo.features.dataset import Dataset
from combo.system.fmllr import sum_by_speaker
from combo.system.model import AcousticModel, Adaptation, Align


@storable
class Mllr(Adaptation):
    """Model-space adaptation, with a transform for each class of Gaussians in ``tree``."""

    name = "mllr"
    is_model_space = True

    def __init__(self, tree: RegressionTree) -> None:
        super().__init__()
        self.tree = tree

    def estimate(
        self, target: AcousticModel, data: Dataset, align: Align, config: DecodeConfig
    ) -> dict[str, Tensor]:
        """Return each speaker's transforms of the means, from one alignment of ``data``."""
        emissions, alignments = require_gaussians(target.emissions), align(target, data)

        def accumulate(index: int) -> list[tuple[str, GaussianStatistics]]:
            batch, alignment = data[index], alignments[index]
            frames, by_speaker = target.frames(batch), []
            for speaker, positions in batch.speakers():
                first, end = frames.splits[[positions.start, positions.stop]]
                entries = alignment.where((first <= alignment.frames) & (alignment.frames < end))
                sums = emissions.gaussian_statistics(frames.values, entries.occupancy(data.device))
                by_speaker.append((speaker, sums))
            return by_speaker

        speakers = sum_by_speaker(distributed_map(accumulate, range(len(data)), "MLLR"))
        gaussians = emissions.gaussian_part()
        return {
            speaker: estimate_mllr(gaussians, sums, self.tree, config.mllr)
            for speaker, sums in speakers
        }

    def adapt_emissions(self, emissions: nn.Module, transform: Tensor | None) -> nn.Module:
        """Return emissions with one speaker's means, or unchanged if there is no transform yet."""
        if transform is None:
            return emissions
        mixtures = require_gaussians(emissions)
        gaussians = mixtures.gaussian_part()
        adapted = transform_means(gaussians, self.tree, transform.to(gaussians.means.device))
        return mixtures.with_gaussian_part(adapted)
