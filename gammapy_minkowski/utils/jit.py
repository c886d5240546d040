"""Numba's options, set once for every kernel.

Numba's cache notices edits only in a kernel's own file. So a kernel, the kernels
that it calls and the constants that it reads share one file.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

from .jit_cache import TolerantCache

_F = TypeVar("_F", bound=Callable[..., Any])

# No `parallel`: after a `prange`, OpenMP kills the children that Gammapy forks.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


def kernel(function: _F) -> _F:
    """Compile on first call, with a cache wherever a folder is writable."""
    compiled: Any = numba.njit(**_OPTIONS)(function)
    if compiled is not function:  # which it is with NUMBA_DISABLE_JIT
        # Numba may find no writable folder, or have changed how its cache is built.
        with suppress(AttributeError, OSError, RuntimeError):
            compiled._cache = TolerantCache(function)
    return cast(_F, compiled)


def helper(function: _F) -> _F:
    """Compile a function that only kernels call, and let LLVM inline it.

    It gets no Python entry point, which saves compile time.
    """
    compiled = numba.njit(
        forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS
    )(function)
    return cast(_F, compiled)
