"""A model's way from waveforms to the frames that its emissions score."""

from collections.abc import Iterable

from torch import nn

from combo.common.storage import storable
from combo.features.config import FeatureConfig
from combo.features.frames import Frames
from combo.features.mfcc import Mfcc
from combo.features.vtln import Warper

storable(FeatureConfig)


@storable
class FrontEnd(nn.Module):
    """Normalised cepstra, which a :class:`~combo.features.dataset.Dataset` caches, then layers."""

    def __init__(
        self,
        config: FeatureConfig,
        sample_rate: int,
        layers: Iterable[nn.Module] = (),
        warper: Warper | None = None,
    ) -> None:
        super().__init__()
        self.config, self.sample_rate = config, sample_rate
        self.extractor = Mfcc(config.mfcc, sample_rate)
        self.layers, self.warper = nn.ModuleList(layers), warper

    def with_layers(self, *layers: nn.Module) -> "FrontEnd":
        """The same cepstra through other layers."""
        front_end = FrontEnd(self.config, self.sample_rate, layers, self.warper)
        return front_end.to(self.extractor.window.device)

    def forward(self, cepstra: Frames) -> Frames:
        for layer in self.layers:
            cepstra = layer(cepstra)
        return cepstra
