"""How loops over events are compiled."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from neurofri_hw.core.private_folder import private_folder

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
OUR_PACKAGES = "neurofri_hw", "firmware_sim"
COMPILING = "compiling what this job needs, which can take half a minute; later runs reuse it"
COMPILING_EVERY_TIME = (
    "compiling what this job needs, which can take half a minute; every run will, since no folder can keep the result: "
    "set NUMBA_CACHE_DIR to a folder that only you can write to"
)

if SHORTCUTS:
    from neurofri_hw.core import numba_shortcuts

_log = logging.getLogger(__name__)


class _Announcer(event.Listener):
    """Numba calls it when it finds nothing in its cache. It also hears of the user's own functions."""

    def on_start(self, compilation: Any) -> None:
        dispatcher = compilation.data["dispatcher"]
        if str(dispatcher.py_func.__module__).partition(".")[0] in OUR_PACKAGES:
            _say_once(COMPILING if dispatcher.stats.cache_path else COMPILING_EVERY_TIME)

    def on_end(self, compilation: Any) -> None:
        pass


@cache
def _say_once(message: str) -> None:
    _log.warning(message)  # the least level that Python shows where logging has not been set up


event.register("numba:compile", _Announcer())


def keep_on_disk(dispatcher: Any) -> None:
    """In one of Numba's usual folders, or else in a private one. With neither, each run compiles anew."""
    if numba.config.DISABLE_JIT or _enable_caching(dispatcher) or not (folder := private_folder()):
        return
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        _enable_caching(dispatcher)
    finally:
        numba.config.CACHE_DIR = usual  # the user's own functions stay where they were


def _enable_caching(dispatcher: Any) -> bool:
    with suppress(RuntimeError):  # Numba can write to none of its folders
        if SHORTCUTS:
            numba_shortcuts.enable_caching(dispatcher)
        else:
            dispatcher.enable_caching()
        return True
    return False


def compiled(function: Function) -> Function:
    """Compile on first use, keep the result on disk, and let other threads run meanwhile."""
    own_compiler = {"pipeline_class": numba_shortcuts.Compiler} if SHORTCUTS else {}
    dispatcher = numba.njit(nogil=True, **OPTIONS, **own_compiler)(function)
    keep_on_disk(dispatcher)
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """For a function that only compiled code calls, and with no keywords. It is compiled as part of its callers."""
    return _part_of_its_callers(function, inline=True)


def subroutine(function: Function) -> Function:
    """The same for a function whose loops outweigh a call, which stays a call.

    The time to optimise a function grows faster than its length, and each inlined copy is optimised again.
    """
    return _part_of_its_callers(function, inline=False)


def _part_of_its_callers(function: Function, inline: bool) -> Function:
    if not SHORTCUTS:
        return compiled(function)
    return cast(Function, numba_shortcuts.part_of_its_callers(function, OPTIONS, inline))


def compiled_for(signature: Any) -> Callable[[Function], Function]:
    """Compile at once, for this signature alone."""

    def decorate(function: Function) -> Function:
        dispatcher: Any = compiled(function)
        dispatcher.compile(signature)
        dispatcher.disable_compile()
        return cast(Function, dispatcher)

    return decorate
