"""Scores of only some tied states for each utterance, such as those that its graph has."""

import math
from collections.abc import Sequence
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from combo.common.device import upload
from combo.common.operators import Operator
from combo.common.ragged import splits_of
from combo.emissions.base import MixtureStream
from combo.emissions.mixtures import powers_of
from combo.features.frames import Frames, padded_rows

_CHUNK_FRAMES = 32  # of each utterance, which the tensor code scores at once


def score_chosen(streams: Sequence[MixtureStream], frames: Frames, states: Tensor) -> Tensor:
    """Return each frame's scores of its own utterance's ``states``: (frames, columns).

    ``states`` is (utterances, columns). A column of -1 is padding, and scores zero.
    """
    widths = [stream.natural.shape[1] // 2 for stream in streams]
    frame_splits, longest = upload(frames.splits, states.device), int(frames.lengths.max())
    total = None
    for stream, values in zip(streams, frames.values.float().split(widths, dim=1), strict=True):
        component_splits = upload(splits_of(stream.sizes), states.device)
        model = (
            stream.natural,
            stream.constants,
            component_splits,
            stream.mixtures,
            stream.weights,
        )
        (scores,) = MIXTURE_SCORES(values, frame_splits, states, *model, longest)
        total = scores if total is None else total.add_(scores)
    assert total is not None
    return total


def state_bytes(streams: Sequence[MixtureStream]) -> np.ndarray:
    """Return the memory that the tensor code takes for choosing each tied state once."""
    return np.sum(
        [
            stream.sizes[stream.mixtures.cpu().numpy()]
            * (4 * stream.natural.shape[1] + 8 * _CHUNK_FRAMES + 32)
            for stream in streams
        ],
        axis=0,
    )


def _mixture_scores(
    frames: Tensor,
    frame_splits: Tensor,
    states: Tensor,
    natural: Tensor,
    constants: Tensor,
    component_splits: Tensor,
    mixtures: Tensor,
    weights: Tensor,
    longest: int,
) -> tuple[Tensor]:
    owners, components = _chosen_components(states, component_splits, mixtures)
    natural, constants = natural[components].transpose(1, 2), constants[components][:, None]
    rows, is_frame = padded_rows(frame_splits, longest)
    parts = []
    for own in rows.split(_CHUNK_FRAMES, 1):
        joint = torch.baddbmm(constants, powers_of(frames[own]), natural)
        places, shape = owners[:, None].expand_as(joint), (*own.shape, states.shape[1] + 1)
        best = joint.new_full(shape, -math.inf).scatter_reduce_(2, places, joint, "amax")
        shares = joint.sub_(best.gather(2, places)).exp_()
        scores = torch.zeros_like(best).scatter_add_(2, places, shares).log_().add_(best)
        parts.append(scores[:, :, :-1] * (weights[states] * (states >= 0))[:, None])
    return (torch.cat(parts, dim=1)[is_frame],)


def _chosen_components(
    states: Tensor, component_splits: Tensor, mixtures: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the column and the number of each utterance's components, which lie end to end.

    Those that pad them go to a spare column.
    """
    chosen = mixtures[states]
    counts = component_splits.diff()[chosen].masked_fill(states < 0, 1)
    ends = counts.cumsum(1)
    places = torch.arange(int(ends.max()), device=states.device).repeat(len(states), 1)
    owners = torch.searchsorted(ends, places, right=True)
    shifts = component_splits[chosen] - (ends - counts)
    components = places + shifts.gather(1, owners.clamp(max=states.shape[1] - 1))
    return owners, components.minimum(component_splits[-1] - 1)


def _kernels() -> ModuleType:
    from combo.emissions import gpu_kernels

    return gpu_kernels


MIXTURE_SCORES = Operator(
    "mixture_scores(Tensor frames, Tensor frame_splits, Tensor states, Tensor natural, "
    "Tensor constants, Tensor component_splits, Tensor mixtures, Tensor weights, int longest) "
    "-> Tensor[]",
    _mixture_scores,
    _kernels,
    width=lambda *_: 32,  # columns of a tile, however many there are in all
    tolerance=0.02,
)
