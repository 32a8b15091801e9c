"""The features that come from a frame's autocorrelation: PLP, LPCC and voicing.

PLP and LPCC are the cepstra of an all-pole model, of the auditory spectrum and of the frame itself.
Voicing measures how periodic the waveform is around a frame.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from combo.common.errors import require
from combo.common.storable import storable
from combo.config.features import LpccConfig, MfccConfig, PlpConfig
from combo.features.extractor import ENERGY_FLOOR, Extractor, lifter_weights
from combo.features.mfcc import mel_centres, mel_energies, warp_corners

storable(LpccConfig)
storable(PlpConfig)

# This share of a frame's power is added as white noise, or a pure tone would be predicted exactly.
_WHITE_FLOOR = 1e-10

_VOICING_WINDOW_SECONDS = 0.04
_PITCH_SECONDS = (0.0025, 0.0125)  # the periods of 400 Hz and 80 Hz
_POWER_FLOOR = 1e-3  # It is far under one step of 16-bit audio, and makes digital silence unvoiced.


@storable
class Plp(Extractor):
    """The cepstra of Hermansky, "Perceptual linear predictive (PLP) analysis of speech".

    The critical bands are mel bands. The equal-loudness curve takes the place of pre-emphasis.
    """

    name = "plp"
    loudness: Tensor
    cosines: Tensor
    lifter: Tensor

    def __init__(self, config: PlpConfig, framing: MfccConfig, sample_rate: int) -> None:
        super().__init__(framing, sample_rate, config.cepstra)
        self.config, self.order = config, config.chosen_order
        cosines = _inverse_transform(np.linspace(0, math.pi, config.mel_bins + 2), self.order)
        cosines[[1, -2]] += cosines[[0, -1]]  # The outer bands stand in for the spectrum's ends.
        loudness = _equal_loudness(mel_centres(config.mel_bins, self.band))
        self._register_constants(
            loudness=torch.from_numpy(loudness),
            cosines=cosines[1:-1],
            lifter=lifter_weights(config.cepstra, config.lifter),
        )

    def transform(self, frames: Tensor, warp: float) -> Tensor:
        energies = mel_energies(self, frames, self.config.mel_bins, warp, preemphasis=0)
        auditory = (energies * self.loudness) ** (1 / 3)
        return _all_pole_cepstra(auditory @ self.cosines, self.dimension) * self.lifter


@storable
class Lpcc(Extractor):
    """Linear prediction of the pre-emphasised, windowed frame, by the autocorrelation method.

    The autocorrelation comes from the power spectrum, where it can be warped and kept to the
    band. The band is widened to whole FFT bins, which makes the default one the whole spectrum.
    """

    name = "lpcc"
    lifter: Tensor

    def __init__(self, config: LpccConfig, framing: MfccConfig, sample_rate: int) -> None:
        super().__init__(framing, sample_rate, config.cepstra)
        self.config = config
        self.order = config.order or 2 + round((self.band[1] - self.band[0]) / 500)
        require(
            self.order < self.frame_samples,
            f"method.lpcc.order is {self.order}, and must be under the {self.frame_samples} "
            "samples of a frame.",
        )
        # The FFT is long enough that no lag wraps around.
        self.fft_size = 2 ** math.ceil(math.log2(self.frame_samples + self.order))
        self._register_constants(lifter=lifter_weights(config.cepstra, config.lifter))

    def transform(self, frames: Tensor, warp: float) -> Tensor:
        cosines = _band_to_lags(self.order, self.fft_size, self.sample_rate, self.band, warp)
        squares = self.squared_spectrum(frames, self.framing.preemphasis).double()
        return _all_pole_cepstra(squares @ cosines.to(frames.device), self.dimension) * self.lifter


@storable
class Voicing(Extractor):
    """The greatest unbiased autocorrelation at a pitch period, over that at lag zero.

    The measure is that of Zolnay, Schlüter and Ney, "Robust speech recognition using a
    voiced-unvoiced feature". It is near one for a vowel and near zero for white noise. It has no
    frequency axis to warp.
    """

    name = "voicing"
    overlaps: Tensor

    def __init__(self, framing: MfccConfig, sample_rate: int) -> None:
        super().__init__(framing, sample_rate, 1)
        self.window_samples = round(_VOICING_WINDOW_SECONDS * sample_rate)
        self.shortest, longest = (round(seconds * sample_rate) for seconds in _PITCH_SECONDS)
        # The FFT is long enough that no lag wraps around.
        self.fft_size = 2 ** math.ceil(math.log2(self.window_samples + longest))
        self._register_constants(overlaps=self.window_samples - torch.arange(longest + 1.0))

    def _extract(self, waveforms: Sequence[Tensor], lengths: np.ndarray, warp: float) -> Tensor:
        size, shift, block = self.window_samples, self.shift_samples, self._block_frames
        lead = (size - self.frame_samples) // 2
        # One tensor is filled, since many small parts would fragment the heap.
        values = self.window.new_empty(int(lengths.sum()), 1)
        for waveform, utterance in zip(waveforms, values.split(lengths.tolist()), strict=True):
            for first in range(0, len(utterance), block):
                part = utterance[first : first + block]
                count = (len(part) - 1) * shift + size
                frames = self._excerpt(waveform, first * shift - lead, count).unfold(0, size, shift)
                part.copy_(self.transform(frames - frames.mean(dim=1, keepdim=True), warp))
        return values

    def transform(self, frames: Tensor, warp: float) -> Tensor:
        spectra = torch.fft.rfft(frames, self.fft_size)
        lags = torch.fft.irfft(spectra * spectra.conj())[:, : len(self.overlaps)] / self.overlaps
        peaks = lags[:, self.shortest :].amax(dim=1, keepdim=True)
        return peaks / lags[:, :1].clamp(min=_POWER_FLOOR)


def _all_pole_cepstra(autocorrelation: Tensor, cepstra: int) -> Tensor:
    """Return the cepstra of each frame's all-pole model, as float32 (frames, cepstra).

    C0 is the log of the prediction error.

    Args:
        autocorrelation: Lags 0 to the order, as float64 (frames, order + 1). The Levinson-Durbin
            recursion loses as many digits as the spectrum spans, which for a tone is more than
            float32 has.
    """
    lags = autocorrelation.T.contiguous()
    order = len(lags) - 1
    error = lags[0] * (1 + _WHITE_FLOOR) + ENERGY_FLOOR
    predictor = lags.new_zeros(max(order, cepstra), lags.shape[1])
    for step in range(order):
        backward = predictor[:step].flip(0)
        reflection = (lags[step + 1] - (backward * lags[1 : step + 1]).sum(dim=0)) / error
        predictor[:step] -= reflection * backward
        predictor[step] = reflection
        error = error * (1 - reflection.square())
    index = torch.arange(1, cepstra, device=lags.device)[:, None]
    # The recursion from predictor to cepstra turns this into each cepstrum times its index.
    scaled = predictor[: cepstra - 1] * index
    for step in range(1, cepstra - 1):
        scaled[step] += (scaled[:step] * predictor[:step].flip(0)).sum(dim=0)
    return torch.cat([error.log()[None], scaled / index]).T.float()


def _inverse_transform(angles: np.ndarray, order: int) -> Tensor:
    """Return the matrix from powers at rising ``angles``, 0 to pi, to lags 0 to ``order``.

    It is the trapezium rule, whose weights are positive, so the all-pole model is always stable.
    """
    padded = np.pad(angles, 1, mode="edge")
    weights = (padded[2:] - padded[:-2]) / (2 * math.pi)
    return torch.from_numpy(weights[:, None] * np.cos(np.outer(angles, np.arange(order + 1))))


def _equal_loudness(hertz: np.ndarray) -> np.ndarray:
    """Return the ear's sensitivity near 40 dB, as a gain in power."""
    square = (2 * math.pi * hertz) ** 2
    return (square / (square + 6.3e6)) ** 2 * (square + 56.8e6) / (square + 0.38e9)


@functools.cache
def _band_to_lags(
    order: int, fft_size: int, rate: int, band: tuple[float, float], warp: float
) -> Tensor:
    """Return the matrix from a squared spectrum to the autocorrelation of the warped band."""
    spacing = rate / fft_size
    edges = (math.floor(band[0] / spacing) * spacing, math.ceil(band[1] / spacing) * spacing)
    before, after = warp_corners(edges, warp)
    hertz = np.interp(np.arange(fft_size // 2 + 1) * spacing, after, before)
    angles = math.pi * (hertz - edges[0]) / (edges[1] - edges[0])
    return _inverse_transform(angles, order).repeat_interleave(2, dim=0)
