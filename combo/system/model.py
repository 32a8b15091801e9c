"""The acoustic model: all that training estimates."""

from typing import Any

import torch
from torch import nn

from combo.common.storage import storable
from combo.emissions.gaussian import GaussianMixtures
from combo.features.dataset import Batch
from combo.features.frames import Frames
from combo.features.front_end import FrontEnd
from combo.graphs.hmm import Hmm
from combo.graphs.tree import Tree


@storable
class AcousticModel(nn.Module):
    """A front end, HMMs, their tree, and emissions for its tied states.

    After speaker-adaptive training, ``emissions`` expects transformed frames, and ``unadapted``
    has the same components for the frames of a speaker whose transform is not yet known.
    """

    def __init__(
        self,
        front_end: FrontEnd,
        hmm: Hmm,
        tree: Tree,
        emissions: GaussianMixtures,
        unadapted: GaussianMixtures | None = None,
    ) -> None:
        super().__init__()
        self.front_end, self.hmm, self.tree = front_end, hmm, tree
        self.emissions, self.unadapted = emissions, unadapted

    def replace(self, **changes: Any) -> "AcousticModel":
        """A model that shares this one's other parts."""
        names = ("front_end", "hmm", "tree", "emissions", "unadapted")
        return AcousticModel(**{name: getattr(self, name) for name in names} | changes)

    @property
    def device(self) -> torch.device:
        return self.front_end.extractor.window.device

    def frames(self, batch: Batch) -> Frames:
        """The frames to score, through the speakers' transforms if the batch has them."""
        return batch.adapt(self.front_end(batch.cepstra))

    def emissions_for(self, batch: Batch) -> GaussianMixtures:
        """The emissions that suit :meth:`frames` of this batch."""
        if batch.transforms is None and self.unadapted is not None:
            return self.unadapted
        return self.emissions
