"""Mel-frequency cepstral coefficients, as Kaldi defines them, with C0 in place of energy."""

import functools

import numpy as np
from torch import Tensor, nn

from combo.audio.resampling import torchaudio
from combo.common.storage import storable
from combo.config.features import MfccConfig
from combo.features.extractor import ENERGY_FLOOR, Extractor, lifter_weights

# --- The piecewise linear warp of vocal tract length normalisation, and mel filters under it.


def _knees(band: tuple[float, float]) -> tuple[float, float]:
    """The warp is linear between these."""
    return band[0] + 80, band[1] * 15 / 16


def warp_corners(band: tuple[float, float], warp: float) -> tuple[np.ndarray, np.ndarray]:
    """The warp's corners in hertz, before and after it. The band's edges stay in place."""
    low, high = _knees(band)
    knees = np.array([low * max(1, warp), high * min(1, warp)])
    return np.r_[band[0], knees, band[1]], np.r_[band[0], knees / warp, band[1]]


@functools.cache
def mel_filters(
    bins: int, fft_size: int, rate: int, band: tuple[float, float], warp: float
) -> Tensor:
    """A row for the real and for the imaginary part of each FFT bin, up to half the rate."""
    filters, _ = torchaudio().compliance.kaldi.get_mel_banks(
        bins, fft_size, rate, *band, *_knees(band), warp
    )
    return nn.functional.pad(filters, (0, 1)).T.repeat_interleave(2, dim=0)


def mel_centres(bins: int, band: tuple[float, float]) -> np.ndarray:
    """Where the unwarped :func:`mel_filters` peak, in hertz."""
    return np.geomspace(700 + band[0], 700 + band[1], bins + 2)[1:-1] - 700


# --- Mel-frequency cepstral coefficients, as Kaldi defines them, with C0 in place of energy.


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


# --- Log energies in mel bands, which suit a network better than their cosine transform does.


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


# --- MFCC with more cepstra than the run's own.


@storable
class WideMfcc(Mfcc):
    """A dataset holds features by name, so it needs its own to stand beside the run's MFCC."""

    name = "wide_mfcc"
