"""The one way in which CPU kernels are compiled."""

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


class _QuickCache(FunctionCache):
    """Loads a kernel without numba's compiler, which takes a third of a second to start."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # in a numba whose insides differ
            return super().load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        _explain_once()
        super().save_overload(signature, compiled)


@functools.cache
def _explain_once() -> None:
    log.info("Compiling kernels for this CPU, which later runs reuse.")


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
    with suppress(RuntimeError):  # neither the install nor the user's cache folder is writable
        compiled._cache = _QuickCache(function)
    return compiled


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile ``function`` on first use, cached on disk, to run without the GIL."""
    return _compile(function)


def hot_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A :func:`kernel` that allocates nothing, and so needs no reference counts in its loops."""
    return _compile(function, _nrt=False, fastmath=_FAST_MATH)
