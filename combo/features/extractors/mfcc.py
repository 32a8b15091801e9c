"""Mel-frequency cepstral coefficients, as Kaldi defines them, with C0 in place of energy."""

from torch import Tensor

from combo.common.audio_maths import torchaudio
from combo.common.storage import storable
from combo.features.config import MfccConfig
from combo.features.extractors.base import ENERGY_FLOOR, Extractor, lifter_weights
from combo.features.extractors.frequency_axis import mel_filters


@storable
class Mfcc(Extractor):
    """The cosine transform of log energies in mel bands."""

    name = "mfcc"
    cosines: Tensor

    def __init__(self, config: MfccConfig, sample_rate: int) -> None:
        super().__init__(config, sample_rate, config.cepstra)
        self.config = config
        cosines = torchaudio().functional.create_dct(config.cepstra, config.mel_bins, "ortho")
        self._keep(cosines=cosines * lifter_weights(config.cepstra, config.lifter))

    def transform(self, frames: Tensor, warp: float) -> Tensor:
        bins = self.config.mel_bins
        filters = mel_filters(bins, self.fft_size, self.sample_rate, self.band, warp)
        energies = self._squares(frames, self.config.preemphasis) @ filters.to(frames.device)
        return energies.clamp(min=ENERGY_FLOOR).log() @ self.cosines
