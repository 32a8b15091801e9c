"""Resampling with torchaudio's filters.

torchaudio applies them as a convolution, which compiles new code for each length of audio. That
takes longer than the arithmetic, and stalls the other threads.
"""

from fractions import Fraction
from functools import cache
from types import ModuleType

import numpy as np

from combo.common.errors import ComboError
from combo.common.jit import hot_kernel

# --- torchaudio, imported on first use and with a useful message where it cannot load.


def torchaudio() -> ModuleType:
    """The ``torchaudio`` module."""
    try:
        import torchaudio
    except Exception as error:  # an OSError, ImportError or RuntimeError, by what does not match
        raise ComboError(
            f"torchaudio cannot load ({error}). It may be built for another torch. Install both "
            "from one source, for example: pip install --force-reinstall torch torchaudio"
        ) from error
    return torchaudio


# --- Resampling with torchaudio's filters.
#
# torchaudio applies them as a convolution, which compiles new code for each length of audio. That
# takes longer than the arithmetic, and stalls the other threads.


def resampled(samples: np.ndarray, rate: int, target: int, zero_crossings: int) -> np.ndarray:
    """Return one channel at the ``target`` rate. More ``zero_crossings`` give a sharper filter."""
    # The filter bank grows with the ratio's terms, to gigabytes for a rate such as 22051 Hz.
    old, new = Fraction(rate, target).limit_denominator(2000).as_integer_ratio()
    if old == new:
        return samples
    filters, margin = _filters(old, new, zero_crossings)
    padded = np.zeros(len(samples) + 2 * margin + old, np.float32)
    padded[margin : margin + len(samples)] = samples
    result = np.empty((len(samples) // old + 1, new), np.float32)
    _filter(padded, filters, old, result)
    return result.ravel()[: -(-len(samples) * new // old)]


@cache
def _filters(old: int, new: int, zero_crossings: int) -> tuple[np.ndarray, int]:
    """Return a filter for each of the ``new`` samples of a period, and how far back they reach."""
    resampler = torchaudio().transforms.Resample(old, new, lowpass_filter_width=zero_crossings)
    return np.ascontiguousarray(resampler.kernel[:, 0].numpy()), resampler.width


@hot_kernel
def _filter(samples: np.ndarray, filters: np.ndarray, step: int, result: np.ndarray) -> None:
    for period in range(len(result)):
        window = samples[period * step :]
        for phase in range(len(filters)):
            total = np.float32(0)
            for tap in range(filters.shape[1]):
                total += filters[phase, tap] * window[tap]
            result[period, phase] = total
