"""Mixed precision, for the device at hand."""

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
