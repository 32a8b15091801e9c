"""The acoustic model: all that training estimates."""

from typing import Any

import torch
from torch import nn

from combo.common.errors import ComboError
from combo.common.storage import arguments, storable
from combo.emissions.base import Emissions, as_kind
from combo.emissions.gaussian import GaussianMixtures
from combo.emissions.regression import RegressionTree
from combo.emissions.streams import Streams, gaussian_streams
from combo.features.dataset import Batch
from combo.features.frames import Frames
from combo.features.front_end import FrontEnd
from combo.features.layers import Branches
from combo.features.offsets import FeatureOffsets
from combo.graphs.hmm import Hmm
from combo.graphs.tree import Tree


@storable
class AcousticModel(nn.Module):
    """A front end, HMMs, their tree, and a module from frames to the scores of tied states.

    Frames go through the front end, the speaker's fMLLR transform, and then ``offsets``.
    ``unadapted`` and ``guide`` are Gaussians, or streams of them.

    Args:
        unadapted: After speaker-adaptive training, the same components for the frames of a
            speaker whose transform is not yet known. Its presence turns fMLLR on.
        guide: The Gaussians that ``emissions`` was trained from, or replaced. They go on
            aligning transcripts and estimating fMLLR transforms, which needs true likelihoods.
        regression_tree: Classes of Gaussians. Its presence turns MLLR on.
        score_scale: Multiplies log-likelihoods wherever they meet a graph. It is under one for
            many correlated features, so that beams and LM weights mean what they usually do.
    """

    def __init__(
        self,
        front_end: FrontEnd,
        hmm: Hmm,
        tree: Tree,
        emissions: nn.Module,
        unadapted: nn.Module | None = None,
        guide: nn.Module | None = None,
        offsets: FeatureOffsets | Branches | None = None,
        regression_tree: RegressionTree | None = None,
        score_scale: float = 1.0,
    ) -> None:
        super().__init__()
        self.front_end, self.hmm, self.tree, self.emissions = front_end, hmm, tree, emissions
        self.unadapted, self.guide = unadapted, guide
        self.offsets, self.regression_tree, self.score_scale = offsets, regression_tree, score_scale

    def replace(self, **changes: Any) -> "AcousticModel":
        """A model that shares this one's other parts."""
        return AcousticModel(**arguments(self) | changes)

    def guiding(self) -> "AcousticModel":
        """The maximum-likelihood model behind this one."""
        if self.guide is None:
            return self.replace(regression_tree=None)
        return self.replace(emissions=self.guide, guide=None, offsets=None, regression_tree=None)

    def first_stream(self) -> "AcousticModel":
        """The maximum-likelihood model of the first stream alone, if there are several."""
        model = self.guiding()
        if not isinstance(model.emissions, Streams):
            return model
        columns, gaussians = gaussian_streams(model.emissions)[0]
        front_end = self.front_end.columns(0, columns.stop)
        unadapted = None if self.unadapted is None else gaussian_streams(self.unadapted)[0][1]
        return model.replace(
            front_end=front_end, emissions=gaussians, unadapted=unadapted, offsets=None
        )

    def succeeded_by(self, emissions: nn.Module) -> "AcousticModel":
        """This model with emissions that are not its maximum-likelihood ones."""
        return self.replace(emissions=emissions, guide=self.guiding().emissions)

    @property
    def device(self) -> torch.device:
        return self.front_end.device

    @property
    def dimension(self) -> int:
        """The size of the frames."""
        return as_kind(Emissions, self.guiding().emissions).dimension

    @property
    def gaussians(self) -> GaussianMixtures:
        """The emissions, for work that only Gaussians allow."""
        if not isinstance(self.emissions, GaussianMixtures):
            raise ComboError(f"This needs Gaussian emissions, not {type(self.emissions).__name__}.")
        return self.emissions

    def frames(self, batch: Batch) -> Frames:
        """The frames that :meth:`emissions_for` this batch score."""
        frames = batch.adapt(self.front_end(batch))
        return frames if self.offsets is None else self.offsets(frames)

    def emissions_for(self, batch: Batch) -> nn.Module:
        return self.scaled(self.unscaled_for(batch))

    def unscaled_for(self, batch: Batch) -> nn.Module:
        if batch.transforms is None and self.unadapted is not None:
            return self.unadapted
        return self.emissions

    def scaled(self, emissions: nn.Module | None = None) -> nn.Module:
        """The scores of ``emissions``, by default this model's own, times ``score_scale``."""
        emissions = self.emissions if emissions is None else emissions
        if self.score_scale == 1:
            return emissions
        if type(emissions) is Streams and not torch.is_grad_enabled():
            weights = emissions.weights * self.score_scale  # flat streams are scored on demand
            return Streams(emissions.streams, emissions.widths, weights, emissions.states)
        weights = torch.full((self.tree.num_states, 1), self.score_scale, device=self.device)
        scaled = Streams([emissions], [self.dimension], weights)
        scaled.weights.requires_grad_(False)
        return scaled
