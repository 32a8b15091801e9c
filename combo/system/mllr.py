"""MLLR: each speaker has affine transforms of the Gaussians' means.

This is Kaldi's ``gmm-est-regtree-mllr``. The regression tree and the estimation itself are in
:mod:`combo.emissions.mllr`.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from combo.common.parallel import distributed_map
from combo.common.storable import storable
from combo.config.decoding import DecodeConfig
from combo.emissions.gaussian import GaussianMixtures, WithGaussians, require_gaussians
from combo.emissions.mllr import RegressionTree, estimate_mllr, transform_means
from combo.emissions.streams import Streams, StreamStatistics, gaussian_streams
from combo.features.dataset import Dataset
from combo.system.fmllr import sum_by_speaker
from combo.system.model import AcousticModel, Adaptation, Align


@storable
class Mllr(Adaptation):
    """Model-space adaptation, with a transform for each class of Gaussians in a regression tree.

    A speaker's transforms are one vector, which holds those of each adapted stream in turn.

    Args:
        tree: The classes of the Gaussians, or of the first stream's.
        later_trees: Those of each further stream. Without them, only the first stream adapts.
    """

    name = "mllr"
    is_model_space = True

    def __init__(self, tree: RegressionTree, later_trees: Sequence[RegressionTree] = ()) -> None:
        super().__init__()
        self.tree, self.later_trees = tree, list(later_trees)

    @property
    def trees(self) -> list[RegressionTree]:
        """Return the regression tree of each stream that adapts."""
        return [self.tree, *self.later_trees]

    def estimate(
        self, target: AcousticModel, data: Dataset, align: Align, config: DecodeConfig
    ) -> dict[str, Tensor]:
        """Return each speaker's transforms of the means, from one alignment of ``data``."""
        streams, alignments = self._adapting_streams(target.emissions), align(target, data)
        gaussians = [stream.gaussian_part() for _, stream in streams]

        def accumulate(index: int) -> list[tuple[str, StreamStatistics]]:
            batch, alignment = data[index], alignments[index]
            frames, by_speaker = target.frames(batch), []
            for speaker, positions in batch.speakers():
                first, end = frames.splits[[positions.start, positions.stop]]
                entries = alignment.where((first <= alignment.frames) & (alignment.frames < end))
                occupancy = entries.occupancy(data.device)
                sums = [
                    stream.gaussian_statistics(frames.values[:, columns].contiguous(), occupancy)
                    for columns, stream in streams
                ]
                by_speaker.append((speaker, StreamStatistics(sums)))
            return by_speaker

        def transforms(statistics: StreamStatistics) -> Tensor:
            by_stream = zip(gaussians, statistics.parts, self.trees, strict=True)
            return torch.cat([estimate_mllr(*parts, config.mllr).flatten() for parts in by_stream])

        speakers = sum_by_speaker(distributed_map(accumulate, range(len(data)), "MLLR"))
        return {speaker: transforms(statistics) for speaker, statistics in speakers}

    def adapt_emissions(self, emissions: nn.Module, transform: Tensor | None) -> nn.Module:
        """Return emissions with one speaker's means, or unchanged if there is no transform yet."""
        if transform is None:
            return emissions
        adapted: list[GaussianMixtures] = []
        start = 0
        for (_, stream), tree in zip(self._adapting_streams(emissions), self.trees, strict=True):
            gaussians = stream.gaussian_part()
            shape = torch.Size([len(tree.parents), gaussians.dimension, gaussians.dimension + 1])
            matrices = transform[start : start + shape.numel()].view(shape)
            adapted.append(transform_means(gaussians, tree, matrices.to(gaussians.means.device)))
            start += shape.numel()
        if not self.later_trees:
            return require_gaussians(emissions).with_gaussian_part(adapted[0])
        assert isinstance(emissions, Streams)
        return Streams(adapted, emissions.widths, emissions.weights)

    def _adapting_streams(self, emissions: nn.Module) -> Sequence[tuple[slice, WithGaussians]]:
        """Return the part of the emissions that each tree adapts, with its columns of a frame."""
        if self.later_trees:
            return gaussian_streams(emissions)
        return [(slice(None), require_gaussians(emissions))]
