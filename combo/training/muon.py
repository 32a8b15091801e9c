"""The Muon optimiser: momentum, whose singular values are all brought near to one.

It follows Jordan et al., "Muon: an optimizer for hidden layers in neural networks". torch has one
too, but that works in bfloat16, which most CPUs only emulate, and older versions of torch lack it.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from combo.common.device import without_tf32

_MOMENTUM = 0.95
_NEWTON_SCHULZ_COEFFICIENTS = (3.4445, -4.775, 2.0315)
_NEWTON_SCHULZ_ITERATIONS = 5
# The root mean square of an update at a rate of one. It is about Adam's, so one rate serves both.
_UPDATE_SIZE = 0.2


class Muon(torch.optim.Optimizer):
    """An optimiser of matrices. A parameter with more axes has all but its first flattened.

    Args:
        parameters: The tensors to optimise, or groups of them.
        lr: The learning rate. In a group, it may be a tensor on the device, as a CUDA graph needs.
        weight_decay: The decay, which is apart from the gradient, as in AdamW.
    """

    def __init__(
        self, parameters: Iterable[Any], lr: float = 1e-3, weight_decay: float = 0
    ) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        """Make one update, and return the loss of ``closure``, which is called first if given."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            self._step_group(group)
        return loss

    def _step_group(self, group: dict[str, Any]) -> None:
        """Update the parameters of each shape together, which spares a GPU many launches."""
        by_shape = defaultdict(list)
        for parameter in group["params"]:
            if parameter.grad is not None:
                by_shape[parameter.shape].append(parameter)
        rate = group["lr"]
        shrinkage = 1 - rate * group["weight_decay"]
        for shape, parameters in by_shape.items():
            updates = orthogonalised(self._directions(parameters).flatten(2))
            updates *= rate * (_UPDATE_SIZE * max(updates.shape[1:]) ** 0.5)
            torch._foreach_mul_(parameters, shrinkage)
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
    """Return matrices that have the same singular vectors, and singular values near one.

    The Newton-Schulz iteration runs on the Gram matrix of the shorter side, which is small. That
    squares the singular values, so the small ones need all of float32: TF32 would lose them.

    Args:
        matrices: A batch of shape (matrices, rows, columns). The result has the same shape.
    """
    is_tall = matrices.shape[1] > matrices.shape[2]
    gram = matrices.mT @ matrices if is_tall else matrices @ matrices.mT
    squared_norm = gram.diagonal(dim1=1, dim2=2).sum(1)[:, None, None] + 1e-30
    gram = gram / squared_norm
    factor = None  # the product of the steps so far, which turns the matrices into the result
    constant, linear, quadratic = _NEWTON_SCHULZ_COEFFICIENTS
    for remaining in reversed(range(_NEWTON_SCHULZ_ITERATIONS)):
        step = torch.baddbmm(gram, gram, gram, beta=linear, alpha=quadratic)
        step.diagonal(dim1=1, dim2=2).add_(constant)
        factor = step * squared_norm.rsqrt() if factor is None else step @ factor
        if remaining:
            gram = step @ gram @ step
    assert factor is not None
    return matrices @ factor if is_tall else factor @ matrices
