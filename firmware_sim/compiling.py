"""Numba, with its cache on disk wherever that can be written."""

from collections.abc import Callable
from typing import Any

import numba

Function = Callable[..., Any]
UNCACHED: list[Function] = []  # those for which Numba has no folder, in case the program has one


def jit(function: Function, **options: Any) -> Function:
    try:
        return numba.njit(cache=True, nogil=True, **options)(function)
    except RuntimeError:  # a read-only install with no writable home
        UNCACHED.append(numba.njit(nogil=True, **options)(function))
        return UNCACHED[-1]


def compiled(function: Function) -> Function:
    return jit(function, error_model="numpy")


def inlined(function: Function) -> Function:
    return jit(function, inline="always")
