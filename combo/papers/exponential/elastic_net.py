"""The elastic net, for batches of dictionaries that each serve several frames."""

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
    its one linear system is only as large as a frame.
    """
    identity = torch.eye(atoms.shape[2], dtype=atoms.dtype, device=atoms.device)
    gram = torch.baddbmm(identity, atoms.transpose(1, 2), atoms, beta=_PENALTY)
    correction = torch.linalg.inv_ex(gram).inverse @ atoms.transpose(1, 2)
    gains, threshold = allowed.to(atoms) / (1 + l2 / _PENALTY), l1 / _PENALTY
    state = _RELAXATION * frames @ correction
    for _ in range(iterations):
        sparse = nn.functional.softshrink(state, threshold).mul_(gains)
        residual = torch.baddbmm(frames, torch.lerp(state, sparse, 2.0), atoms, alpha=-1)
        state.lerp_(sparse, _RELAXATION).baddbmm_(residual, correction, alpha=_RELAXATION)
    return nn.functional.softshrink(state, threshold).mul_(gains)
