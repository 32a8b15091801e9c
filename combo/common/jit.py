"""The decorators with which all CPU kernels are compiled by numba.

A kernel releases the GIL, so that batches run in parallel on threads. It is compiled on first use
and cached on disk, and it divides by zero as NumPy does, with no error.
"""

import functools
import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

log = logging.getLogger(__name__)

# Reordering and fusing are allowed. Infinities keep their meaning, since -inf is "no path".
_FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile ``function`` on first use, to run without the GIL, and cache it on disk."""
    return _compile(function)


def hot_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a :func:`kernel` for an inner loop, whose arithmetic may be reordered and fused.

    It must allocate nothing, since it is compiled without reference counts.
    """
    return _compile(function, _nrt=False, fastmath=_FAST_MATH)


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
    with suppress(
        RuntimeError
    ):  # It is raised if there is no folder that a cache can be written in.
        compiled._cache = _QuickCache(function)
    return compiled


class _QuickCache(FunctionCache):
    """A cache that loads a kernel without starting numba's compiler, which takes 0.3 seconds."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # Another version of numba may lack these private parts.
            return super().load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        _explain_once()
        super().save_overload(signature, compiled)


@functools.cache
def _explain_once() -> None:
    log.info("Compiling kernels for this CPU, which later runs reuse.")
