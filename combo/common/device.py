"""The choice of device, and the memory and precision that work has on it.

Code that runs on a GPU sends its indices there with :func:`upload`, asks :func:`memory_budget` how
much memory it may take, and runs under :func:`run_in_parts`, which tries again on halves if memory
runs out all the same. :class:`Precision` chooses the type of a network's matrix products.
"""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.errors import ComboError

log = logging.getLogger(__name__)

Result = TypeVar("Result")

# On a CPU, torch and k2 raise a plain RuntimeError, so only its message tells that memory ran out.
_OUT_OF_MEMORY_SIGNS = (
    "out of memory",
    "can't allocate memory",
    "cannot allocate memory",
    "bad_alloc",
)

_CPU_BUDGET = 2**30  # It is fixed, so that results on a CPU do not depend on what else is running.
_ASSUMED_FREE_BYTES = 2**32  # of a GPU whose driver does not say
_gpu_lock = threading.RLock()


def choose_device(name: str | torch.device) -> torch.device:
    """Return the device of a name. ``auto`` is CUDA if there is a GPU, and otherwise the CPU."""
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
    """Load ``torch.linalg`` before threads use it, as two that race to do so on CUDA raise."""
    torch.linalg.inv_ex(torch.ones(1, 1, device=device))


def upload(values: np.ndarray | Tensor, device: torch.device) -> Tensor:
    """Send ``values`` to ``device``. A GPU gets them from pinned memory, so nothing waits."""
    tensor = torch.from_numpy(values) if isinstance(values, np.ndarray) else values
    if device.type != "cuda" or tensor.is_cuda:
        return tensor.to(device)
    pinned = torch.empty(tensor.shape, dtype=tensor.dtype, pin_memory=True).copy_(tensor)
    return pinned.to(device, non_blocking=True)


def free_bytes(device: torch.device) -> int:
    """Return the memory that a GPU has free, with the blocks that torch has cached for reuse."""
    try:
        free, _ = torch.cuda.mem_get_info(device.index)
    except RuntimeError:
        return _ASSUMED_FREE_BYTES
    # memory_reserved and memory_allocated would each flatten and sort all of these, which is slow.
    counts = torch.cuda.memory_stats_as_nested_dict(device)
    if not counts:
        return free
    reserved = counts["reserved_bytes"]["all"]["current"]
    allocated = counts["allocated_bytes"]["all"]["current"]
    return free + reserved - allocated


@contextmanager
def memory_budget(device: torch.device) -> Iterator[int]:
    """Yield the bytes that the work in the block may take on ``device``.

    On a GPU that is half of what is free, and threads take turns in such blocks. Their kernels
    would run one after another in any case. Leave the host's work outside, where it can use every
    core. Autograd has a thread of its own, so a backward pass in the block must not ask for a turn.
    """
    if device.type != "cuda":
        yield _CPU_BUDGET
        return
    with _gpu_lock:
        yield free_bytes(device) // 2


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether an error says that memory ran out, on the host or on a GPU."""
    if isinstance(error, RuntimeError):
        message = str(error).lower()
        return any(sign in message for sign in _OUT_OF_MEMORY_SIGNS)
    return isinstance(error, MemoryError)


def run_in_parts(
    work: Callable[[slice], Result], size: int, most: int | None = None
) -> list[Result]:
    """Call ``work`` on slices of ``size`` items, and return its results in order.

    A slice that runs out of memory is tried again as two halves, and so on down to one item.

    Args:
        work: Must change nothing before it fails.
        most: The most items in a slice. By default, the first attempt has them all.
    """

    def attempt(first: int, end: int) -> list[Result]:
        try:
            return [work(slice(first, end))]
        except (MemoryError, RuntimeError) as error:
            if end - first < 2 or not is_out_of_memory(error):
                raise
        # Only out here is the traceback gone, and with it the tensors of the failed attempt.
        torch.cuda.empty_cache()
        log.warning("Out of memory: trying a batch again in two halves.")
        middle = (first + end) // 2
        return attempt(first, middle) + attempt(middle, end)

    if most is None or size <= most:
        return attempt(0, size)
    results = []
    for first in range(0, size, most):
        results += attempt(first, min(first + most, size))
    return results


def run_within_budget(
    work: Callable[[slice], Result], size: int, item_bytes: int, device: torch.device
) -> list[Result]:
    """Do :func:`run_in_parts`, on slices that fit a GPU if each item takes ``item_bytes``."""
    if device.type != "cuda" or not item_bytes:
        return run_in_parts(work, size)
    with memory_budget(device) as available_bytes:
        return run_in_parts(work, size, max(1, available_bytes // item_bytes))


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Put a module in evaluation mode for the block, and then restore the mode of each part."""
    modes = {part: part.training for part in module.modules()}
    module.eval()
    try:
        yield
    finally:
        for part, mode in modes.items():
            part.training = mode


@dataclass(frozen=True)
class Precision:
    """The floating-point type in which a network multiplies matrices on a device."""

    device: torch.device
    dtype: torch.dtype

    @staticmethod
    def of(setting: str, device: torch.device) -> "Precision":
        """Return the precision for the setting ``float32``, ``mixed`` or ``auto``.

        ``auto`` is mixed on CUDA, and on a CPU that has bfloat16 instructions.
        """
        if device.type == "cuda":
            # Before Ampere, as on a T4 or a V100, torch supports bfloat16 only by emulating it.
            is_native = torch.cuda.get_device_capability(device)[0] >= 8
            half = torch.bfloat16 if is_native and torch.cuda.is_bf16_supported() else torch.float16
            is_half_faster = True
        else:
            half = torch.bfloat16
            has_instructions = getattr(torch.cpu, "_is_avx512_bf16_supported", None)
            is_half_faster = has_instructions is not None and has_instructions()
        is_mixed = setting == "mixed" or (setting == "auto" and is_half_faster)
        return Precision(device, half if is_mixed else torch.float32)

    def autocast(self) -> torch.autocast:
        """Return the context in which a network runs at this precision."""
        is_mixed = self.dtype != torch.float32
        return torch.autocast(self.device.type, self.dtype if is_mixed else None, is_mixed)

    def scaler(self) -> Any:
        """Return a scaler that keeps float16 gradients from underflow, and leaves others alone."""
        scaler_class = getattr(torch.amp, "GradScaler", None) or torch.cuda.amp.GradScaler
        return scaler_class(enabled=self.dtype == torch.float16)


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
