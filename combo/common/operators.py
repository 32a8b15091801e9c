"""Operators of ``torch.library`` that are fused Triton kernels on a GPU, and tensor code elsewhere.

They are for recursions over frames, such as forward-backward, in which tensor code would launch
several kernels for every frame. A Triton program holds a row, such as the scores of a graph's
states, in its registers, and loops over the frames. No program reads what its own launch has
written, so none needs a barrier.
"""

import functools
import importlib.util
import logging
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from torch.torch_version import TorchVersion

from combo.common.device import is_out_of_memory, without_tf32

log = logging.getLogger(__name__)

Results = tuple[Tensor, ...]

_NARROWEST, WIDEST_BLOCK = 32, 8192  # the sizes of the blocks in which a program can hold a row
PLAIN_VARIABLE = "COMBO_PLAIN_CUDA"  # the environment variable that turns off kernels and graphs
_RELATIVE_TOLERANCE = 1e-4
_LIBRARY = torch.library.Library("combo", "DEF")

turned_off: set[str] = set()  # the names of the operators whose kernels failed in this process


class Operator:
    """The operator ``torch.ops.combo.NAME``, which has no gradient of its own.

    A race in a kernel shows only on a real GPU. So the first batch of each size of block is also
    given to the tensor code, and a kernel that disagrees or fails is turned off for the process.

    Args:
        schema: Its name, arguments and results, as ``torch.library`` takes them.
        tensor_code: The implementation for any device. It returns a tuple of tensors.
        kernels: Imports and returns the module that has the fused implementation, which is a
            function of the operator's name. It takes the size of a block, and then the arguments.
        width: Takes the arguments, and returns the length of the row that a program holds.
        tolerance: The absolute difference that rounding may cause, beside a relative 1e-4.
    """

    def __init__(
        self,
        schema: str,
        tensor_code: Callable[..., Results],
        kernels: Callable[[], ModuleType],
        width: Callable[..., int],
        tolerance: float,
    ) -> None:
        self.name, self.tolerance = schema.partition("(")[0], tolerance
        self._tensor_code, self._kernels, self._width = tensor_code, kernels, width
        self._checked_blocks: set[int] = set()
        self._checking = threading.Lock()
        self._calls: list[tuple[Any, ...]] | None = None
        _LIBRARY.define(schema)
        _LIBRARY.impl(self.name, self.tensor_code, "CPU")
        _LIBRARY.impl(self.name, self._on_cuda, "CUDA")

    @torch.no_grad()
    def __call__(self, *arguments: Any) -> Results:
        if self._calls is not None:
            self._calls.append(arguments)
        return tuple(getattr(torch.ops.combo, self.name)(*arguments))

    @contextmanager
    def watched(self) -> Iterator[list[tuple[Any, ...]]]:
        """Collect the arguments of each call in the block, so that a check can repeat it."""
        self._calls = []
        try:
            yield self._calls
        finally:
            self._calls = None

    def tensor_code(self, *arguments: Any) -> Results:
        """Run the implementation that is made of torch's own operations."""
        with torch.autocast(arguments[0].device.type, enabled=False), without_tf32():
            return self._tensor_code(*arguments)

    def kernel(self, *arguments: Any) -> Results:
        """Run the fused implementation, with no check."""
        launch = getattr(self._kernels(), self.name)
        return launch(block_of(self._width(*arguments)), *map(_contiguous, arguments))

    def checked_kernel(self, *arguments: Any) -> Results:
        """Run the kernel if it suits the arguments and can be trusted, or else the tensor code."""
        block = block_of(self._width(*arguments))
        if self.name in turned_off or block > WIDEST_BLOCK or arguments[0].dtype != torch.float32:
            return self.tensor_code(*arguments)
        if block in self._checked_blocks:
            return self.kernel(*arguments)
        with self._checking:
            expected = self.tensor_code(*arguments)
            if fault := self._fault(arguments, expected):
                turned_off.add(self.name)
                log.warning(
                    "The GPU kernel %s %s. Slower tensor code takes its place.", self.name, fault
                )
            self._checked_blocks.add(block)
            return expected

    def error(self, results: Sequence[Tensor], expected: Sequence[Tensor]) -> float:
        """Return the largest difference between two results, as a share of what is allowed."""
        worst = 0.0
        for actual, reference in zip(results, expected, strict=True):
            if not reference.is_floating_point():
                worst = max(worst, 0.0 if torch.equal(actual, reference) else math.inf)
            elif reference.numel():
                is_same = (actual == reference) | (actual.isnan() & reference.isnan())
                allowed = reference.abs().mul_(_RELATIVE_TOLERANCE).add_(self.tolerance)
                shares = (actual - reference).abs_().div_(allowed)
                shares.masked_fill_(is_same, 0).nan_to_num_(math.inf, math.inf)
                worst = max(worst, float(shares.max()))
        return worst

    def _fault(self, arguments: Sequence[Any], expected: Results) -> str | None:
        """Return what is wrong with the kernel on these arguments, or None if nothing is."""
        try:
            results = self.kernel(*arguments)
        except Exception as error:  # Triton raises many kinds, and needs a C compiler too.
            if is_out_of_memory(error):
                raise
            return f"cannot run here ({type(error).__name__}: {error})"
        return "disagrees with the tensor code" if self.error(results, expected) > 1 else None

    def _on_cuda(self, *arguments: Any) -> Results:
        device = arguments[0].device
        if why_no_kernels(device):
            return self.tensor_code(*arguments)
        with torch.cuda.device(device):  # Triton launches on the current device.
            return self.checked_kernel(*arguments)


@functools.cache
def why_no_kernels(device: torch.device) -> str | None:
    """Return why Triton cannot serve this GPU, or None if it can."""
    if is_plain():
        return f"{PLAIN_VARIABLE} is set"
    if torch.version.hip or torch.cuda.get_device_capability(device)[0] < 8:
        return "they need an NVIDIA GPU of compute capability 8.0 or more"
    if importlib.util.find_spec("triton") is None:
        return "Triton is not installed"
    import triton

    # Triton 3.3 takes many minutes and gigabytes to compile a gather from a long row.
    is_recent = TorchVersion(triton.__version__) >= "3.6"
    return None if is_recent else "they need Triton 3.6 or later, as torch 2.11 has"


def is_plain() -> bool:
    """Return whether the user has asked for neither kernels nor CUDA graphs."""
    return os.environ.get(PLAIN_VARIABLE, "0") not in ("", "0")


def block_of(width: int) -> int:
    """Return the size of the block that holds a row of ``width``. Triton needs a power of two.

    >>> block_of(5), block_of(64), block_of(65)
    (32, 64, 128)
    """
    return max(_NARROWEST, 1 << (width - 1).bit_length())


def warps_for(block: int) -> int:
    """Return how many warps of 32 threads share a block, so that each thread has a few values."""
    return min(max(block // 128, 1), 16)


def _contiguous(argument: Any) -> Any:
    if isinstance(argument, list | tuple):
        return [_contiguous(part) for part in argument]
    return argument.contiguous() if isinstance(argument, Tensor) else argument
