"""Numba's decorator with this project's settings, and with types that mypy can follow."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def jit(function: F, cache: bool = True, **options: Any) -> F:
    """Compile without the interpreter lock, and with NumPy's rules for division by zero."""
    return cast(F, numba.njit(cache=cache, nogil=True, error_model="numpy", **options)(function))
