"""How loops over events are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Unless it is inlined, a call reaches whichever copy of the callee was loaded first, and copies round differently.
OPTIONS = {
    "no_cfunc_wrapper": True,
    "forceinline": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
}
LATEST_TRIED = (0, 68)  # `numba_shortcuts` leans on Numba's internals, so a later Numba goes the plain way
SHORTCUTS = numba.version_info.short <= LATEST_TRIED and not numba.config.DISABLE_JIT

if SHORTCUTS:
    from neurofri_hw.core import numba_shortcuts


def compiled(function: Function) -> Function:
    """Compile on first use, keep the result on disk, and let other threads run meanwhile."""
    dispatcher = numba.njit(nogil=True, **OPTIONS)(function)
    with suppress(RuntimeError):  # a read-only install with no writable home compiles anew in every run
        if SHORTCUTS:
            numba_shortcuts.enable_caching(dispatcher)
        elif not numba.config.DISABLE_JIT:
            dispatcher.enable_caching()
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """For a function that only compiled code calls, and with no keywords. It is compiled as part of its callers."""
    return cast(Function, numba_shortcuts.part_of_its_callers(function, OPTIONS)) if SHORTCUTS else compiled(function)


def compiled_for(signature: Any) -> Callable[[Function], Function]:
    """Compile at once, for this signature alone."""

    def decorate(function: Function) -> Function:
        dispatcher: Any = compiled(function)
        dispatcher.compile(signature)
        dispatcher.disable_compile()
        return cast(Function, dispatcher)

    return decorate
