"""The elastic net, for batches of dictionaries that each serve several frames."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

_PENALTY = 0.5  # ADMM's rho, which suits atoms and frames of unit length
_RELAXATION = 1.7


def elastic_net(
    atoms: Tensor, frames: Tensor, allowed: Tensor, l1: float, l2: float, iterations: int
) -> Tensor:
    """The ``b`` that minimises ``|frame - b @ atoms|^2 / 2 + l1 |b|_1 + l2 |b|^2 / 2``.

    ``atoms`` is (dictionaries, atoms, dimension) and ``frames`` (dictionaries, frames, dimension).
    ``allowed`` and the result are (dictionaries, frames, atoms); other coefficients stay zero.

    This is ADMM. Unlike gradient steps, it is not slowed by atoms that are all much alike, and
    its one linear system is only as large as a frame, or as the dictionary if that is smaller.
    """
    start, fit_of_residual = _ridge_regression(atoms, frames)
    gains, threshold = allowed.to(atoms) / (1 + l2 / _PENALTY), l1 / _PENALTY
    state = _RELAXATION * start
    for _ in range(iterations):
        sparse = nn.functional.softshrink(state, threshold).mul_(gains)
        step = fit_of_residual(torch.lerp(state, sparse, 2.0))
        state.lerp_(sparse, _RELAXATION).add_(step, alpha=_RELAXATION)
    return nn.functional.softshrink(state, threshold).mul_(gains)


def _ridge_regression(atoms: Tensor, frames: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """The coefficients that fit the frames, and those that fit what some others leave of them."""
    count, dimension = atoms.shape[1:]
    identity = torch.eye(min(count, dimension), dtype=atoms.dtype, device=atoms.device)
    if count < dimension:
        gram = torch.baddbmm(identity, atoms, atoms.mT, beta=_PENALTY)
        inverse = torch.linalg.inv_ex(gram).inverse
        fit, mixing = frames @ atoms.mT @ inverse, identity - _PENALTY * inverse
        return fit, lambda others: torch.baddbmm(fit, others, mixing, alpha=-1)
    gram = torch.baddbmm(identity, atoms.mT, atoms, beta=_PENALTY)
    solver = torch.linalg.inv_ex(gram).inverse @ atoms.mT
    return frames @ solver, lambda others: torch.baddbmm(frames, others, atoms, alpha=-1) @ solver
