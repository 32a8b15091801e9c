"""The one way in which CPU kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba

# Reordering and fusing are allowed. Infinities keep their meaning, since -inf is "no path".
_FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    options.update(nogil=True, error_model="numpy")
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return numba.njit(**options)(function)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile ``function`` on first use, cached on disk, to run without the GIL."""
    return _compile(function)


def hot_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A :func:`kernel` that allocates nothing, and so needs no reference counts in its loops."""
    return _compile(function, _nrt=False, fastmath=_FAST_MATH)
