"""An optimiser for Gaussian mixtures, whose one learning rate suits any features and any corpus.

A general optimiser steps in the units of the features, and moves a Gaussian that has seen three
frames as far as one that has seen thousands. Extended Baum-Welch does neither, and this module
gives its two remedies to a loop of minibatches: the natural gradient, and I-smoothing.
"""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import torch

from combo.common.errors import require
from combo.emissions.gaussian import GaussianMixtures
from combo.system.system import System, require_one_system


class GaussianOptimiser(torch.optim.Optimizer):
    """Gradient descent for a system's Gaussians, in steps that are shares of their deviations.

    Each Gaussian follows its natural gradient, divided by the root mean square of its mean's
    gradients so far, as in RMSprop. How far an epoch goes depends little on the size of the batches
    or of the corpus, and not at all on the scale of the loss or of the features.

    Example::

        batches = system.batches(cuts)
        loss, optimiser = combo.MPELoss(system), combo.GaussianOptimiser(system, len(batches))
        for batch in batches:
            optimiser.zero_grad()
            loss(batch).backward()
            optimiser.step()

    Args:
        system: The Gaussians among its emissions are trained, in place, and nothing else is.
        steps_per_epoch: The number of batches. A step has the size of ``lr`` over its root.
        lr: About how far an epoch moves a mean, in standard deviations, if its batches disagree.
        smoothing: Each Gaussian's mean square gains this share of the average over all Gaussians,
            so that one with little evidence moves little.

    Raises:
        ComboError: If ``system`` is a fusion or has no Gaussians among its emissions, or another
            argument is not a number above zero.
    """

    def __init__(
        self, system: System, steps_per_epoch: int, lr: float = 0.11, smoothing: float = 0.5
    ) -> None:
        require_one_system(system, "GaussianOptimiser")
        settings = {"steps_per_epoch": steps_per_epoch, "lr": lr, "smoothing": smoothing}
        for name, value in settings.items():
            require(
                isinstance(value, Real) and 0 < value < math.inf,
                f"{name} must be a number above zero, and is {value!r:.40}.",
            )
        groups = [
            {"params": [part.means, part.log_variances, part.weight_logits]}
            for part in system.emissions.modules()
            if isinstance(part, GaussianMixtures)
        ]
        require(
            groups,
            f"This system's emissions are a {type(system.emissions).__name__}, with no Gaussians. "
            "Train them with torch.optim.Adam(system.emissions.parameters()).",
        )
        super().__init__(groups, settings)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update the Gaussians from their gradients.

        Args:
            closure: It computes the loss and its gradients first, as for any optimiser.

        Returns:
            The result of ``closure``, or None without one.
        """
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            self._update(group)
        return loss

    @torch.no_grad()
    def _update(self, group: dict[str, Any]) -> None:
        """Update one set of mixtures. Frozen parameters stay as they are."""
        means, log_variances, weight_logits = group["params"]
        if means.grad is None:
            require(
                log_variances.grad is None and weight_logits.grad is None,
                "GaussianOptimiser sizes its steps by the gradients of means: do not freeze those.",
            )
            return
        variances = log_variances.exp()
        state = self.state[means]
        state["step"] = state.get("step", 0) + 1
        state["squares"] = state.get("squares", 0) + (means.grad.square() * variances).mean(1)
        mean_squares = state["squares"] / state["step"]
        smoothed = mean_squares + group["smoothing"] * mean_squares.mean()
        rates = group["lr"] * (group["steps_per_epoch"] * smoothed).rsqrt()
        rates = rates.masked_fill(smoothed == 0, 0)  # no utterance so far has aligned
        # The inverse of the Fisher information is the variance for a mean, and 2 for its log.
        means -= rates[:, None] * variances * means.grad
        if log_variances.grad is not None:
            log_variances -= rates[:, None] * 2 * log_variances.grad
        if weight_logits.grad is not None:
            weight_logits -= rates * weight_logits.grad
