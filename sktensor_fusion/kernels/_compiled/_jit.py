"""Compilation settings. Modules that import this one import Numba, so they are reached through `_loading.loops`."""

from collections.abc import Callable
from typing import Any

import numba.extending

from sktensor_fusion.kernels._loading import uninterrupted

_REORDERING = {"reassoc", "contract", "nsz"}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a serial loop that releases the GIL. Sums may be reordered; infinities stay meaningful."""
    return compiled_exactly(function, _REORDERING)


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only loops of the same file call. It needs no wrapper for Python, which saves time."""
    return numba.extending.register_jitable(fastmath=_REORDERING, error_model="numpy", no_cfunc_wrapper=True)(function)


def compiled_exactly(function: Callable[..., Any], fastmath: set[str] | bool = False) -> Callable[..., Any]:
    """The same, with every operation rounded as it is written."""
    options: dict[str, Any] = {"nogil": True, "fastmath": fastmath, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        loop = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No writable cache directory.
        loop = numba.njit(**options)(function)
    if hasattr(loop, "compile"):  # Unless NUMBA_DISABLE_JIT is set.
        loop.compile = uninterrupted()(loop.compile)
    return loop
