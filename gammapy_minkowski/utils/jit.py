"""Numba's options, set once for every kernel.

Numba's cache notices edits only in a kernel's own file. So a kernel, the kernels
that it calls and the constants that it reads share one file.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar, cast

import numba

_F = TypeVar("_F", bound=Callable[..., Any])

# No `parallel`: after a `prange`, OpenMP kills the children that Gammapy forks.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


def kernel(function: _F, **options: Any) -> _F:
    """Compile on first call, with a cache wherever a folder is writable."""
    compiled: Any = numba.njit(**_OPTIONS, **options)(function)
    if compiled is not function:  # which it is with NUMBA_DISABLE_JIT
        with suppress(RuntimeError):  # no folder is writable
            compiled.enable_caching()
            compiled.compile = partial(_compile, compiled)
    return cast(_F, compiled)


def fused_kernel(function: _F) -> _F:
    """Compile a `kernel` that may round a * b + c once; sums keep their order."""
    return kernel(function, fastmath={"contract"})


def _compile(compiled: Any, signature: Any) -> Any:
    """Load or compile a kernel. A cache that cannot be read is emptied, or named."""
    attempt = partial(type(compiled).compile, compiled, signature)
    try:
        return attempt()
    except numba.NumbaError:
        raise
    except Exception as error:  # a damaged pickle can raise anything
        with suppress(Exception):
            if not isinstance(error, OSError):  # on a full disk, only saving has failed
                compiled.recompile()
            return attempt()
        raise OSError(
            f"Numba's cache seems damaged ({error!r}); delete the folder "
            f"{compiled.stats.cache_path}, and run again"
        ) from error


def helper(function: _F) -> _F:
    """Compile a function that only kernels call, and let LLVM inline it.

    It gets no Python entry point, which saves compile time.
    """
    compiled = numba.njit(
        forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS
    )(function)
    return cast(_F, compiled)
