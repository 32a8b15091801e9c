"""The frames of a first pass, for speech whose transcripts have given its speakers' transforms."""

from collections.abc import Iterator

from combo.common.modes import evaluating
from combo.common.parallel import shared_map
from combo.common.storage import storable
from combo.common.threads import threads_for
from combo.features.dataset import Dataset, Transforms
from combo.features.frames import Frames
from combo.features.front_end import DerivedFeature, FrontEnd
from combo.system.first_pass import FirstPass
from combo.system.model import AcousticModel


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
