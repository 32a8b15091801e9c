"""The speaker-adapted frames of one system, as a feature for the systems that follow it.

This is how a network is trained on fMLLR features, as after Kaldi's ``make_fmllr_feats.sh``.
:class:`FirstPass` decodes to find each speaker's transform, and is what a checkpoint holds.
:class:`KnownPass` stands in for it in training, where transcripts have given the transforms.
"""

from collections.abc import Iterator

from combo.common.device import evaluating
from combo.common.parallel import distributed_map, threads_for
from combo.common.storable import storable
from combo.features.dataset import Dataset, Transforms
from combo.features.frames import Frames
from combo.features.front_end import DerivedFeature, FrontEnd
from combo.system.decoder import Decoder
from combo.system.model import AcousticModel
from combo.system.system import System


@storable
class FirstPass(DerivedFeature):
    """The frames that ``system`` scores, after its unsupervised adaptation and any fMPE offsets."""

    name = "first_pass"

    def __init__(self, system: System) -> None:
        super().__init__()
        self.system, self.dimension = system.requires_grad_(False), system.dimension

    def inputs(self) -> FrontEnd:
        """Return the front end whose features the system reads."""
        return self.system.model.front_end

    def compute(self, data: Dataset) -> Iterator[Frames]:
        """Adapt to the speakers of ``data``, and yield the frames of each batch."""
        model = self.system.model.in_feature_space()
        data = self.decoder(model).adapted(data)
        with evaluating(model):
            yield from distributed_map(
                lambda i: model.frames(data[i]), range(len(data)), "First pass"
            )

    def as_model(self) -> AcousticModel:
        """Return a model whose front end is this feature, with the system's own emissions."""
        model = self.system.model
        front_end = model.front_end.reading(self)
        return model.replace(front_end=front_end, adaptations=(), adapted_layers=(), source=None)

    def decoder(self, model: AcousticModel) -> Decoder:
        """Return the system's decoder, with another ``model`` on the same tree."""
        system = self.system
        return Decoder(model, system.vocabulary, system.graph, system.config, system.engine())


@storable
class KnownPass(DerivedFeature):
    """The frames of a :class:`FirstPass`, for speakers whose ``transforms`` are already known."""

    name = FirstPass.name
    is_half = True

    def __init__(self, model: AcousticModel, transforms: Transforms) -> None:
        super().__init__()
        self.model, self.transforms, self.dimension = model, transforms, model.dimension

    def inputs(self) -> FrontEnd:
        """Return the front end whose features the model reads."""
        return self.model.front_end

    def compute(self, data: Dataset) -> Iterator[Frames]:
        """Yield the adapted frames of each batch of ``data``."""
        data = data.adapted(self.transforms)
        with evaluating(self.model):
            indices, threads = range(len(data)), threads_for(data.device)
            yield from distributed_map(
                lambda i: self.model.frames(data[i]), indices, "Frames", threads
            )
