"""Mixed precision, for the device at hand."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch


@dataclass(frozen=True)
class Precision:
    device: torch.device
    dtype: torch.dtype  # of matrix products

    @staticmethod
    def of(setting: str, device: torch.device) -> "Precision":
        """``auto`` is mixed on CUDA, and on a CPU that has bfloat16 instructions."""
        if device.type == "cuda":
            # Before Ampere, as on a T4 or a V100, torch supports bfloat16 only by emulating it.
            is_native = torch.cuda.get_device_capability(device)[0] >= 8
            is_fast = True
            half = torch.bfloat16 if is_native and torch.cuda.is_bf16_supported() else torch.float16
        else:
            is_fast, half = getattr(torch.cpu, "_is_avx512_bf16_supported", bool)(), torch.bfloat16
        is_mixed = setting == "mixed" or (setting == "auto" and is_fast)
        return Precision(device, half if is_mixed else torch.float32)

    def autocast(self) -> torch.autocast:
        is_mixed = self.dtype != torch.float32
        return torch.autocast(self.device.type, self.dtype if is_mixed else None, is_mixed)

    def scaler(self) -> Any:
        """What keeps float16 gradients from underflow. With other types it does nothing."""
        kind = getattr(torch.amp, "GradScaler", None) or torch.cuda.amp.GradScaler
        return kind(enabled=self.dtype == torch.float16)


def scoring_precision(device: torch.device) -> torch.autocast:
    """Return the context in which networks score: mixed precision on CUDA, and float32 on a CPU."""
    return Precision.of("auto" if device.type == "cuda" else "float32", device).autocast()


@contextmanager
def without_tf32() -> Iterator[None]:
    """Keep all the bits of float32 in a GPU's matrix products, whatever the program has chosen."""
    matmul = torch.backends.cuda.matmul
    # torch 2.9 has a second switch, and raises if the first is read after the second was set.
    was_on = matmul.fp32_precision == "tf32" if torch.__version__ >= "2.9" else matmul.allow_tf32
    if was_on:
        matmul.allow_tf32 = False
    try:
        yield
    finally:
        if was_on:
            matmul.allow_tf32 = True
