"""Numba's decorator with this project's settings, and with types that mypy can follow."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

F = TypeVar("F", bound=Callable[..., Any])


class _ForgivingCache:
    """A cache only saves time, so a damaged file is a miss and a full disk is no error."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._files: Any = FunctionCache(function)
        self.cache_path, self.flush = self._files.cache_path, self._files.flush

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return self._files.load_overload(signature, context)
        except Exception:  # a damaged pickle can raise anything
            with suppress(OSError):
                self._files.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # it reads the index first, which may still be damaged
            self._files.save_overload(signature, compiled)


def jit(function: F, cache: bool = True, **options: Any) -> F:
    """Compile without the interpreter lock, and with NumPy's rules for division by zero."""
    compiled: Any = numba.njit(nogil=True, error_model="numpy", **options)(function)
    if cache:
        with suppress(RuntimeError, OSError):  # there is no source file, or nowhere to write
            compiled._cache = _ForgivingCache(function)
    return cast(F, compiled)


def inner(function: F) -> F:
    """For a function that allocates nothing and that only compiled code calls. It needs no wrappers
    and no counting of references."""
    return jit(function, False, no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)
