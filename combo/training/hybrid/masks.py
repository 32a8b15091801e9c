"""Park et al., "SpecAugment": bands and stretches of a chunk are set to the mean, which is zero."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from combo.common.device import upload
from combo.training.hybrid.config import MaskConfig


def masked(
    frames: Tensor,
    widths: Sequence[int],
    frame_shift: float,
    config: MaskConfig,
    random: np.random.Generator,
) -> Tensor:
    """``frames`` is (chunks, frames, values). Each feature, of ``widths``, loses a band."""
    count, length, _ = frames.shape
    bands = [_gaps(np.ones(count), width, config.band * width, random) for width in widths]
    longest = min(config.longest / frame_shift, length / 2)
    gaps = _gaps(random.poisson(2 * config.time * length / longest, count), length, longest, random)
    for lost in (np.concatenate(bands, axis=1)[:, None], gaps[:, :, None]):
        frames = frames * upload(~lost, frames.device)
    return frames


def _gaps(counts: np.ndarray, size: int, longest: float, random: np.random.Generator) -> np.ndarray:
    """For each row, which of ``size`` places lie in any of its ``counts`` random runs."""
    shape = (int(counts.max()), len(counts), 1)
    lengths = random.uniform(0, longest, shape) * (np.arange(shape[0])[:, None] < counts)[..., None]
    firsts, places = random.uniform(0, size - lengths), np.arange(size) + 0.5
    return np.logical_or.reduce((firsts <= places) & (places < firsts + lengths))
