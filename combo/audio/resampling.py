"""Resampling with torchaudio's windowed sinc filters, which a numba kernel applies.

torchaudio itself applies them as a convolution, which compiles new code for each length of audio.
That takes longer than the arithmetic, and stalls the other threads.
"""

from fractions import Fraction
from functools import cache
from types import ModuleType

import numpy as np

from combo.common.errors import ComboError
from combo.common.jit import hot_kernel


def torchaudio() -> ModuleType:
    """Import ``torchaudio`` on first use, and return it. If it cannot load, say what to do."""
    try:
        import torchaudio
    except Exception as error:  # A mismatch raises an OSError, ImportError or RuntimeError.
        raise ComboError(
            f"torchaudio cannot load ({error}). It may be built for another torch. Install both "
            "from one source, for example: pip install --force-reinstall torch torchaudio"
        ) from error
    return torchaudio


def resample(samples: np.ndarray, rate: int, target: int, zero_crossings: int) -> np.ndarray:
    """Resample one channel from ``rate`` to ``target``, both in hertz.

    Args:
        samples: Of shape ``(samples,)``. They are returned as they are if the rates are equal.
        zero_crossings: Of the sinc, on either side. More give a sharper filter.
    """
    # A period of ``old`` samples becomes one of ``new``. The filter bank grows with these two, to
    # gigabytes for a rate such as 22051 Hz, so the ratio is rounded.
    old, new = Fraction(rate, target).limit_denominator(2000).as_integer_ratio()
    if old == new:
        return samples
    filters, margin = _filter_bank(old, new, zero_crossings)
    padded = np.zeros(len(samples) + 2 * margin + old, np.float32)
    padded[margin : margin + len(samples)] = samples
    periods = np.empty((len(samples) // old + 1, new), np.float32)
    _apply_filters(padded, filters, old, periods)
    length = (len(samples) * new + old - 1) // old
    return periods.ravel()[:length]


@cache
def _filter_bank(old: int, new: int, zero_crossings: int) -> tuple[np.ndarray, int]:
    """Return a filter for each of the ``new`` samples of a period, and how far back they reach."""
    resampler = torchaudio().transforms.Resample(old, new, lowpass_filter_width=zero_crossings)
    return np.ascontiguousarray(resampler.kernel[:, 0].numpy()), resampler.width


@hot_kernel
def _apply_filters(samples: np.ndarray, filters: np.ndarray, step: int, result: np.ndarray) -> None:
    """Fill ``result``, (periods, phases), moving ``step`` samples on for each period."""
    for period in range(len(result)):
        window = samples[period * step :]
        for phase in range(len(filters)):
            total = np.float32(0)
            for tap in range(filters.shape[1]):
                total += filters[phase, tap] * window[tap]
            result[period, phase] = total
