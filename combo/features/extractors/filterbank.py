"""Log energies in mel bands, which suit a network better than their cosine transform does."""

from torch import Tensor

from combo.common.storage import storable
from combo.features.config import MfccConfig
from combo.features.extractors.base import ENERGY_FLOOR, Extractor
from combo.features.extractors.frequency_axis import mel_filters


@storable
class Filterbank(Extractor):
    name = "fbank"
    is_half = True

    def __init__(self, framing: MfccConfig, sample_rate: int, bins: int) -> None:
        super().__init__(framing, sample_rate, bins)
        self.bins = bins

    def transform(self, frames: Tensor, warp: float) -> Tensor:
        filters = mel_filters(self.bins, self.fft_size, self.sample_rate, self.band, warp)
        energies = self._squares(frames, self.framing.preemphasis) @ filters.to(frames.device)
        return energies.clamp(min=ENERGY_FLOOR).log()
