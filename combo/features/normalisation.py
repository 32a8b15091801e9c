"""Mean and variance normalisation by utterance or by speaker."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from combo.features.config import FeatureConfig
from combo.features.frames import Frames

_VARIANCE_FLOOR = 1e-4


def utterance_moments(frames: Frames) -> Tensor:
    """Sums of the powers 0, 1 and 2 of each utterance's frames: (utterances, 3, dimension)."""
    values = frames.values.double()
    powers = torch.stack([torch.ones_like(values), values, values.square()], dim=1)
    utterances = frames.per_frame(torch.arange(len(frames.lengths), device=values.device))
    return powers.new_zeros(len(frames.lengths), *powers.shape[1:]).index_add(0, utterances, powers)


def estimate_normalisation(
    moments: Tensor, speakers: Sequence[str], config: FeatureConfig
) -> Tensor:
    """The scale and offset of each utterance: (utterances, 2, dimension)."""
    if config.normalise_by == "speaker":
        groups = torch.from_numpy(np.unique(speakers, return_inverse=True)[1]).to(moments.device)
        moments = torch.zeros_like(moments).index_add(0, groups, moments)[groups]
    _, mean, square = (moments / moments[:, :1].clamp(min=1)).unbind(1)
    scale = torch.ones_like(mean)
    if config.normalise_variance:
        scale = (square - mean.square()).clamp(min=_VARIANCE_FLOOR).rsqrt()
    offset = torch.zeros_like(mean) if config.normalise_by == "none" else -mean * scale
    return torch.stack([scale, offset], dim=1).float()


def normalise(frames: Frames, normalisation: Tensor) -> Frames:
    """Apply what :func:`estimate_normalisation` gave for these utterances."""
    scale, offset = frames.per_frame(normalisation).unbind(1)
    return frames.with_values(torch.addcmul(offset, frames.values, scale))
