"""The one way in which this package compiles a function.

Compiled functions are serial and release the GIL; `threads.thread_map` runs them side by side. Numba's own
pool is not safe inside Dask workers or users' threads.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba

from .code_cache import code_cache

# Not "nnan" or "ninf": infinity marks a pair that was dropped.
_FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}
_OPTIONS: Any = {"error_model": "numpy", "no_cfunc_wrapper": True}  # nothing calls them through a pointer
_HELPER: Any = {"no_cpython_wrapper": True, "_nrt": False}  # no reference counts in the hot loop


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile on first call, and keep the machine code in the per-user cache if there is one."""
    dispatcher: Any = numba.njit(nogil=True, fastmath=_FAST_MATH, **_OPTIONS, **options)(function)
    if not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        dispatcher._cache = code_cache(dispatcher)
    return dispatcher


def in_place(function: Callable[..., Any]) -> Callable[..., Any]:
    """`compiled`, for a function that allocates nothing. With no references to count, it compiles sooner."""
    return compiled(function, _nrt=False)


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """A large helper, which only compiled functions call, and which is cached as a part of them."""
    return numba.njit(fastmath=_FAST_MATH, **_OPTIONS, **_HELPER)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A small helper that becomes part of the compiled functions that call it."""
    return numba.njit(forceinline=True, **_OPTIONS, **_HELPER)(function)
