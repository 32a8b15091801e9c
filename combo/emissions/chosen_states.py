"""Scoring only some tied states for each utterance, such as those that its transcript's graph has.

Alignment on a GPU needs a few hundred of a model's thousands of mixtures for each utterance, and
different ones for each. ``MIXTURE_SCORES`` computes those for one stream, by the Triton kernel of
``gpu_kernels`` where it can, and otherwise by the tensor code here.
"""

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

_CHUNK_FRAMES = 32  # the tensor code scores so many frames of each utterance at once


def score_chosen(streams: Sequence[MixtureStream], frames: Frames, states: Tensor) -> Tensor:
    """Return each frame's scores of its own utterance's ``states``, (frames, columns).

    Args:
        streams: The model, as ``Emissions.on_demand`` gives it.
        frames: The features of all streams side by side.
        states: (utterances, columns), the tied states to score. A column of -1 is padding, and
            scores zero.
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
    """Return the bytes that the tensor code takes when an utterance chooses each tied state."""
    costs = []
    for stream in streams:
        component_bytes = 4 * stream.natural.shape[1] + 8 * _CHUNK_FRAMES + 32
        costs.append(stream.sizes[stream.mixtures.cpu().numpy()] * component_bytes)
    return np.sum(costs, axis=0)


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
    """Score one stream in tensor code, with a matrix product for each utterance and chunk.

    ``component_splits`` has the row splits from a mixture to its components, and ``longest`` is the
    number of frames in the longest utterance. See ``MixtureStream`` for the model's other tensors.
    """
    component_columns, components = _chosen_components(states, component_splits, mixtures)
    natural, constants = natural[components].transpose(1, 2), constants[components][:, None]
    rows, is_frame = padded_rows(frame_splits, longest)
    parts = []
    for chunk_rows in rows.split(_CHUNK_FRAMES, 1):
        joint = torch.baddbmm(constants, powers_of(frames[chunk_rows]), natural)
        # A log-sum-exp over each column's components follows, with a spare column for padding.
        columns, shape = (
            component_columns[:, None].expand_as(joint),
            (*chunk_rows.shape, states.shape[1] + 1),
        )
        best = joint.new_full(shape, -math.inf).scatter_reduce_(2, columns, joint, "amax")
        shares = joint.sub_(best.gather(2, columns)).exp_()
        scores = torch.zeros_like(best).scatter_add_(2, columns, shares).log_().add_(best)
        parts.append(scores[:, :, :-1] * (weights[states] * (states >= 0))[:, None])
    return (torch.cat(parts, dim=1)[is_frame],)


def _chosen_components(
    states: Tensor, component_splits: Tensor, mixtures: Tensor
) -> tuple[Tensor, Tensor]:
    """List the components of each utterance's ``states``, end to end.

    Returns:
        The column that each belongs to, and its index in the model. Both are (utterances, most
        components), and what pads them goes to a spare column after the last.
    """
    chosen = mixtures[states]
    counts = component_splits.diff()[chosen].masked_fill(states < 0, 1)
    ends = counts.cumsum(1)
    positions = torch.arange(int(ends.max()), device=states.device).repeat(len(states), 1)
    columns = torch.searchsorted(ends, positions, right=True)
    shifts = component_splits[chosen] - (ends - counts)
    components = positions + shifts.gather(1, columns.clamp(max=states.shape[1] - 1))
    return columns, components.minimum(component_splits[-1] - 1)


def _kernels() -> ModuleType:
    """Import the module of the kernel, and with it Triton, which only a GPU needs."""
    from combo.emissions import gpu_kernels

    return gpu_kernels


MIXTURE_SCORES = Operator(
    "mixture_scores(Tensor frames, Tensor frame_splits, Tensor states, Tensor natural, "
    "Tensor constants, Tensor component_splits, Tensor mixtures, Tensor weights, int longest) "
    "-> Tensor[]",
    _mixture_scores,
    _kernels,
    width=lambda *_: 32,  # a tile has so many columns, however many there are in all
    tolerance=0.02,
)
