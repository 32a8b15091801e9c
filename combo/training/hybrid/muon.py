"""Jordan et al., "Muon": momentum, whose singular values are all brought near to one.

torch's own works in bfloat16, which most CPUs only emulate, and is not in older versions.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from combo.common.precision import without_tf32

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
        """Update the parameters of each shape together, which spares a GPU many launches.

        The rate may be a tensor on the device, as a CUDA graph needs.
        """
        (group,), by_shape = self.param_groups, defaultdict(list)
        for parameter in group["params"]:
            if parameter.grad is not None:
                by_shape[parameter.shape].append(parameter)
        rate = group["lr"]
        kept = 1 - rate * group["weight_decay"]
        for shape, parameters in by_shape.items():
            updates = orthogonalised(self._directions(parameters).flatten(2))
            updates *= rate * (_SIZE * max(updates.shape[1:]) ** 0.5)
            torch._foreach_mul_(parameters, kept)
            torch._foreach_sub_(parameters, updates.view(-1, *shape).unbind())

    def _directions(self, parameters: list[Any]) -> Tensor:
        """Return the stacked gradients, with Nesterov's momentum."""
        for parameter in parameters:
            if not self.state[parameter]:
                self.state[parameter]["momentum"] = torch.zeros_like(parameter)
        momenta = [self.state[parameter]["momentum"] for parameter in parameters]
        gradients = [parameter.grad for parameter in parameters]
        torch._foreach_mul_(momenta, _MOMENTUM)
        torch._foreach_add_(momenta, gradients, alpha=1 - _MOMENTUM)
        return torch.stack(gradients).lerp_(torch.stack(momenta), _MOMENTUM)


@without_tf32()
def orthogonalised(matrices: Tensor) -> Tensor:
    """A batch of matrices, with the same singular vectors and with singular values near one.

    The Newton-Schulz iteration runs on the small square product of each with itself. That
    squares the singular values, so the small ones need all of float32: TF32 would lose them.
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
