"""The piecewise linear warp of vocal tract length normalisation, and mel filters under it."""

import functools

import numpy as np
from torch import Tensor, nn

from combo.common.audio_maths import torchaudio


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
