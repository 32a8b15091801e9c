"""Attaching a gradient that is known already to a value, so that autograd can go through it.

The forward-backward algorithm gives a log-sum over paths and, in the same run, the occupancy of
each state, which is the gradient of that sum by the scores. Autograd need not record the loop over
frames, and has only to scale the occupancy.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from combo.common.device import upload
from combo.common.ragged import rows_of


def with_known_gradient(
    value: Tensor, inputs: Tensor, gradient: Tensor, splits: np.ndarray | None = None
) -> Tensor:
    """Return ``value`` as a differentiable function of ``inputs``.

    Args:
        value: A scalar, or with ``splits`` one value for each utterance. The result shares its
            memory.
        inputs: The tensor from which ``value`` was computed, outside autograd.
        gradient: The derivative of ``value`` by ``inputs``, in the shape of ``inputs``. It counts
            as a constant, so there is no second derivative.
        splits: The row splits of utterances, if ``inputs`` is (frames, columns). ``value[i]``
            then depends on the rows ``splits[i]:splits[i + 1]`` alone.

    >>> x = torch.tensor([1.0, 3.0], requires_grad=True)
    >>> plain = x.detach()
    >>> squares = with_known_gradient(plain.square().sum(), x, 2 * plain)
    >>> (10 * squares).backward()
    >>> x.grad.tolist()
    [20.0, 60.0]
    """
    return _KnownGradient.apply(value, inputs, gradient, splits)


class _KnownGradient(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, value: Tensor, inputs: Tensor, gradient: Tensor, splits: np.ndarray | None
    ) -> Tensor:
        context.gradient, context.splits = gradient, splits
        # Autograd would turn ``value`` itself into a view that cannot be changed in place, and a
        # copy would cost a launch.
        return value.detach()

    @staticmethod
    def backward(context: Any, upstream: Tensor) -> tuple[None, Tensor, None, None]:
        if context.splits is not None:
            utterances = upload(rows_of(context.splits), upstream.device)
            upstream = upstream.index_select(0, utterances)[:, None]
        return None, context.gradient * upstream, None, None
