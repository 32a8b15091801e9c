"""Jordan et al., "Muon": momentum, whose singular values are all brought near to one.

torch's own works in bfloat16, which most CPUs only emulate, and is not in older versions.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.95
_POLYNOMIAL, _ITERATIONS = (3.4445, -4.775, 2.0315), 5
_SIZE = 0.2  # the root mean square of an update. It is about Adam's, so one rate serves both


class Muon(torch.optim.Optimizer):
    """For matrices. A parameter of more axes is one with a row for each entry of the first."""

    def __init__(
        self, parameters: Iterable[Any], lr: float = 1e-3, weight_decay: float = 0
    ) -> None:
        """``parameters`` are tensors, or one group of them."""
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,), by_shape = self.param_groups, defaultdict(list)
        for parameter in group["params"]:
            if parameter.grad is not None:
                by_shape[parameter.shape].append(parameter)
        for parameters in by_shape.values():  # together, which spares a GPU many launches
            updates = orthogonalised(torch.stack([self._direction(each) for each in parameters]))
            rate = group["lr"] * _SIZE * max(updates.shape[1:]) ** 0.5
            for parameter, update in zip(parameters, updates, strict=True):
                parameter.mul_(1 - group["lr"] * group["weight_decay"])
                parameter.sub_(update.view_as(parameter), alpha=rate)

    def _direction(self, parameter: Any) -> Tensor:
        """With Nesterov's momentum."""
        state = self.state[parameter]
        if not state:
            state["momentum"] = torch.zeros_like(parameter)
        state["momentum"].lerp_(parameter.grad, 1 - _MOMENTUM)
        return parameter.grad.lerp(state["momentum"], _MOMENTUM).flatten(1)


def orthogonalised(matrices: Tensor) -> Tensor:
    """A batch of matrices, with the same singular vectors and with singular values near one.

    The Newton-Schulz iteration runs on the small square product of each with itself.
    """
    is_tall = matrices.shape[1] > matrices.shape[2]
    square = matrices.mT @ matrices if is_tall else matrices @ matrices.mT
    size = square.diagonal(dim1=1, dim2=2).sum(1)[:, None, None] + 1e-30
    square, factor = square / size, None
    constant, linear, quadratic = _POLYNOMIAL
    for remaining in reversed(range(_ITERATIONS)):
        step = torch.baddbmm(square, square, square, beta=linear, alpha=quadratic)
        step.diagonal(dim1=1, dim2=2).add_(constant)
        factor = step * size.rsqrt() if factor is None else step @ factor
        if remaining:
            square = step @ square @ step
    assert factor is not None
    return matrices @ factor if is_tall else factor @ matrices
