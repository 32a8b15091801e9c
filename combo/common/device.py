"""The choice of device, and the way to it."""

import numpy as np
import torch
from torch import Tensor

from combo.common.errors import ComboError


def choose_device(name: str | torch.device) -> torch.device:
    """``auto`` is CUDA where there is a GPU, and otherwise the CPU."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    kind, _, index = str(name).partition(":")
    if kind not in ("cpu", "cuda") or not (index or "0").isdecimal():
        raise ComboError(f"device={name} is unknown. Choose auto, cpu, cuda or cuda:N.")
    if kind == "cuda" and int(index or 0) >= torch.cuda.device_count():
        raise ComboError(
            f"device={name} was asked for, but torch finds no such GPU. Use device=cpu."
        )
    return torch.device(name)


def load_linear_algebra(device: torch.device) -> None:
    """Call this before threads use ``torch.linalg``. On CUDA, two that race to load it raise."""
    torch.linalg.inv_ex(torch.ones(1, 1, device=device))


def upload(values: np.ndarray | Tensor, device: torch.device) -> Tensor:
    """Send ``values`` to ``device``. A GPU gets them from pinned memory, so nothing waits."""
    tensor = torch.from_numpy(values) if isinstance(values, np.ndarray) else values
    if device.type != "cuda" or tensor.is_cuda:
        return tensor.to(device)
    pinned = torch.empty(tensor.shape, dtype=tensor.dtype, pin_memory=True).copy_(tensor)
    return pinned.to(device, non_blocking=True)
