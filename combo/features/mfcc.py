"""Mel-frequency cepstral coefficients and log mel energies, as Kaldi defines them.

They are those of ``compute-mfcc-feats`` with C0 in place of energy, and of ``compute-fbank-feats``.
The mel filters can be warped by Kaldi's piecewise linear function, for vocal tract length
normalisation. The other spectral features use the same warp.
"""

import functools

import numpy as np
from torch import Tensor, nn

from combo.audio.resampling import torchaudio
from combo.common.storable import storable
from combo.config.features import MfccConfig
from combo.features.extractor import ENERGY_FLOOR, Extractor, lifter_weights


@storable
class Mfcc(Extractor):
    """The cosine transform of log energies in mel bands."""

    name = "mfcc"
    cosines: Tensor

    def __init__(self, config: MfccConfig, sample_rate: int) -> None:
        super().__init__(config, sample_rate, config.cepstra)
        self.config = config
        cosines = torchaudio().functional.create_dct(config.cepstra, config.mel_bins, "ortho")
        self._register_constants(cosines=cosines * lifter_weights(config.cepstra, config.lifter))

    def transform(self, frames: Tensor, warp: float) -> Tensor:
        energies = mel_energies(self, frames, self.config.mel_bins, warp, self.config.preemphasis)
        return energies.log() @ self.cosines


@storable
class WideMfcc(Mfcc):
    """MFCC with more cepstra than the run's own.

    A dataset holds features by name, so these need a name of their own to stand beside those.
    """

    name = "wide_mfcc"


@storable
class Filterbank(Extractor):
    """Log energies in mel bands, which suit a network better than their cosine transform does."""

    name = "fbank"
    is_half = True

    def __init__(self, framing: MfccConfig, sample_rate: int, bins: int) -> None:
        super().__init__(framing, sample_rate, bins)
        self.bins = bins

    def transform(self, frames: Tensor, warp: float) -> Tensor:
        return mel_energies(self, frames, self.bins, warp, self.framing.preemphasis).log()


def mel_energies(
    extractor: Extractor, frames: Tensor, bins: int, warp: float, preemphasis: float
) -> Tensor:
    """Return the floored energies of ``extractor``'s frames in mel bands: (frames, bins)."""
    filters = _mel_filters(bins, extractor.fft_size, extractor.sample_rate, extractor.band, warp)
    energies = extractor.squared_spectrum(frames, preemphasis) @ filters.to(frames.device)
    return energies.clamp(min=ENERGY_FLOOR)


@functools.cache
def _mel_filters(
    bins: int, fft_size: int, rate: int, band: tuple[float, float], warp: float
) -> Tensor:
    """Return the warped mel filters, as a matrix of (fft_size + 2, bins).

    It has a row for the real part and one for the imaginary part of each FFT bin, up to half the
    rate, so that it takes their squares to the energies in the bands.
    """
    filters, _ = torchaudio().compliance.kaldi.get_mel_banks(
        bins, fft_size, rate, *band, *_knees(band), warp
    )
    return nn.functional.pad(filters, (0, 1)).T.repeat_interleave(2, dim=0)


def mel_centres(bins: int, band: tuple[float, float]) -> np.ndarray:
    """Return where the unwarped mel filters peak, in hertz."""
    return np.geomspace(700 + band[0], 700 + band[1], bins + 2)[1:-1] - 700


def warp_corners(band: tuple[float, float], warp: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the warp's corners in hertz, before and after it. The band's edges do not move."""
    low, high = _knees(band)
    knees = np.array([low * max(1, warp), high * min(1, warp)])
    return np.r_[band[0], knees, band[1]], np.r_[band[0], knees / warp, band[1]]


def _knees(band: tuple[float, float]) -> tuple[float, float]:
    """Return the frequencies between which the warp is a plain scaling, as Kaldi's cut-offs."""
    return band[0] + 80, band[1] * 15 / 16
