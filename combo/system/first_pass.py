"""What one system makes of the speech, as a feature for the systems that follow it."""

from collections.abc import Iterator

from combo.common.device import evaluating
from combo.common.parallel import shared_map, threads_for
from combo.common.storage import storable
from combo.features.dataset import Dataset, Transforms
from combo.features.frames import Frames
from combo.features.front_end import DerivedFeature, FrontEnd
from combo.system.decoder import Decoder
from combo.system.model import AcousticModel
from combo.system.system import System

# --- What one system makes of the speech, as a feature for the systems that follow it.


@storable
class FirstPass(DerivedFeature):
    """The frames that ``system`` scores, after its unsupervised adaptation and any offsets."""

    name = "first_pass"

    def __init__(self, system: System) -> None:
        super().__init__()
        self.system, self.dimension = system.requires_grad_(False), system.dimension

    def inputs(self) -> FrontEnd:
        return self.system.model.front_end

    def compute(self, data: Dataset) -> Iterator[Frames]:
        model = self.system.model.in_feature_space()
        data = self.decoder(model).adapted(data)
        with evaluating(model):
            yield from shared_map(lambda i: model.frames(data[i]), range(len(data)), "First pass")

    def as_model(self) -> AcousticModel:
        """The system's own emissions, reading this feature."""
        model = self.system.model
        front_end = model.front_end.reading(self)
        return model.replace(front_end=front_end, adaptations=(), adapted_layers=(), source=None)

    def decoder(self, model: AcousticModel) -> Decoder:
        """The system's search, with a model on the same tree."""
        system = self.system
        return Decoder(model, system.vocabulary, system.graph, system.config, system.engine())


# --- The frames of a first pass, for speech whose transcripts have given its speakers' transforms.


@storable
class KnownPass(DerivedFeature):
    name = FirstPass.name
    is_half = True

    def __init__(self, model: AcousticModel, transforms: Transforms) -> None:
        super().__init__()
        self.model, self.transforms, self.dimension = model, transforms, model.dimension

    def inputs(self) -> FrontEnd:
        return self.model.front_end

    def compute(self, data: Dataset) -> Iterator[Frames]:
        data = data.adapted(self.transforms)
        with evaluating(self.model):
            indices, threads = range(len(data)), threads_for(data.device)
            yield from shared_map(lambda i: self.model.frames(data[i]), indices, "Frames", threads)
