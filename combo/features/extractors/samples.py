"""The waveform itself as a feature, for an emission model that reads audio."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from combo.common.storage import storable
from combo.features.config import MfccConfig
from combo.features.extractors.base import Extractor


@storable
class Samples(Extractor):
    """One shift of samples about each frame's centre, so that the rows join up to the waveform."""

    name = "audio"
    is_normalised = False

    def __init__(self, framing: MfccConfig, sample_rate: int) -> None:
        super().__init__(framing, sample_rate, int(framing.shift_seconds * sample_rate))

    def _extract(self, waveforms: Sequence[Tensor], lengths: np.ndarray, warp: float) -> Tensor:
        first = (self.frame_samples - self.shift_samples) // 2
        pairs = zip(waveforms, lengths * self.shift_samples, strict=True)
        samples = torch.cat([waveform[first : first + count] for waveform, count in pairs])
        return samples.view(-1, self.shift_samples).to(self.window.device)
