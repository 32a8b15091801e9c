"""Lattice-free MMI on chunks, with its two regularisers."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from combo.training.hybrid.config import LossConfig
from combo.training.hybrid.denominator import Denominator
from combo.training.hybrid.numerator import Numerators


class Losses(NamedTuple):
    """Sums over the chunks that have a path. Only ``total`` is for gradients."""

    total: Tensor
    mmi: Tensor
    cross_entropy: Tensor
    steps: Tensor


def chunk_losses(
    scores: Tensor,
    logits: Tensor,
    numerators: Numerators,
    denominator: Denominator,
    config: LossConfig,
) -> Losses:
    """``logits`` learn the numerators' occupancy. Both outputs are (chunks, steps, states).

    That occupancy, which also says how right a boosted competitor is, counts as a constant.
    """
    columns, plain = numerators.columns(scores.shape[1]), scores.detach()
    right, targets = numerators.forward_backward(plain)
    negated, rivals = -targets, plain
    if config.boost:
        rivals = (plain + config.boost).scatter_add_(2, columns, config.boost * negated)
    every, occupancy = denominator(rivals)

    has_path = right > -math.inf
    mmi = torch.where(has_path, every - right, 0.0).sum()
    gradient = torch.add(config.output_l2 * plain, occupancy)
    gradient.scatter_add_(2, columns, negated).mul_(has_path[:, None, None])
    squares = (torch.linalg.vector_norm(plain, dim=(1, 2)).square() * has_path).sum()
    sequence = _WithGradient.apply(scores, mmi.add(squares, alpha=config.output_l2 / 2), gradient)

    cross_entropy = (logits.log_softmax(2).gather(2, columns) * negated).sum()
    total = sequence.add(cross_entropy, alpha=config.cross_entropy)
    return Losses(total, mmi, cross_entropy.detach(), has_path.sum() * scores.shape[1])


class _WithGradient(torch.autograd.Function):
    """A function of ``scores`` whose value and gradient are known already."""

    @staticmethod
    def forward(context: Any, scores: Tensor, value: Tensor, gradient: Tensor) -> Tensor:
        context.gradient = gradient
        return value.clone()

    @staticmethod
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return upstream * context.gradient, None, None
