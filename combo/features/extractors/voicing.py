"""How periodic the waveform is around each frame.

The measure is that of Zolnay, Schlüter and Ney, "Robust speech recognition using a
voiced-unvoiced feature".
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from combo.common.storage import storable
from combo.features.config import MfccConfig
from combo.features.extractors.base import Extractor

_WINDOW_SECONDS = 0.04
_PITCH_SECONDS = (0.0025, 0.0125)  # periods of 400 to 80 Hz
_POWER_FLOOR = 1e-3  # far under one step of 16-bit audio; makes digital silence unvoiced


@storable
class Voicing(Extractor):
    """The greatest unbiased autocorrelation at a pitch period, over that at lag zero.

    It is near one for a vowel and near zero for white noise. It has no frequency axis to warp.
    """

    name = "voicing"
    overlaps: Tensor

    def __init__(self, framing: MfccConfig, sample_rate: int) -> None:
        super().__init__(framing, sample_rate, 1)
        self.window_samples = round(_WINDOW_SECONDS * sample_rate)
        self.shortest, longest = (round(seconds * sample_rate) for seconds in _PITCH_SECONDS)
        self.fft_size = 2 ** math.ceil(math.log2(self.window_samples + longest))  # no lag wraps
        self._keep(overlaps=self.window_samples - torch.arange(longest + 1.0))

    def _extract(self, waveforms: Sequence[Tensor], lengths: np.ndarray, warp: float) -> Tensor:
        size, shift, block = self.window_samples, self.shift_samples, self._block_frames
        lead = (size - self.frame_samples) // 2
        values = self.window.new_empty(int(lengths.sum()), 1)  # small parts would fragment the heap
        for waveform, own in zip(waveforms, values.split(lengths.tolist()), strict=True):
            for first in range(0, len(own), block):
                part = own[first : first + block]
                count = (len(part) - 1) * shift + size
                frames = self._excerpt(waveform, first * shift - lead, count).unfold(0, size, shift)
                part.copy_(self.transform(frames - frames.mean(dim=1, keepdim=True), warp))
        return values

    def transform(self, frames: Tensor, warp: float) -> Tensor:
        spectra = torch.fft.rfft(frames, self.fft_size)
        lags = torch.fft.irfft(spectra * spectra.conj())[:, : len(self.overlaps)] / self.overlaps
        peaks = lags[:, self.shortest :].amax(dim=1, keepdim=True)
        return peaks / lags[:, :1].clamp(min=_POWER_FLOOR)
