"""Numba, with its cache on disk wherever that can be written."""

from collections.abc import Callable
from typing import Any

import numba

Function = Callable[..., Any]


def jit(function: Function, **options: Any) -> Function:
    try:
        return numba.njit(cache=True, nogil=True, **options)(function)
    except RuntimeError:  # a read-only install with no writable home compiles anew in every run
        return numba.njit(nogil=True, **options)(function)


def compiled(function: Function) -> Function:
    return jit(function, error_model="numpy")


def inlined(function: Function) -> Function:
    return jit(function, inline="always")
