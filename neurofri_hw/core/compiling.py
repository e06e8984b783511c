"""How loops over events are compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled_for(signature: Any) -> Callable[[Function], Function]:
    """Compile at once, for this signature alone."""

    def decorate(function: Function) -> Function:
        dispatcher: Any = compiled(function)
        dispatcher.compile(signature)
        dispatcher.disable_compile()
        return cast(Function, dispatcher)

    return decorate


def compiled(function: Function) -> Function:
    """Compile on first use, keep the result on disk, and let other threads run meanwhile."""
    # Unless it is inlined, a call reaches whichever copy of the callee was loaded first, and copies round differently.
    fastmath = {"reassoc", "contract", "nsz", "arcp"}
    jit = partial(
        numba.njit, nogil=True, no_cfunc_wrapper=True, forceinline=True, error_model="numpy", fastmath=fastmath
    )
    try:
        return cast(Function, jit(cache=True)(function))
    except RuntimeError:  # a read-only install with no writable home compiles anew in every run
        return cast(Function, jit()(function))
