"""All that leans on Numba's internals, to compile and to start sooner. The numbers are the same without it."""

import hashlib
from collections.abc import Callable
from functools import cache
from types import CodeType, ModuleType
from typing import Any

from numba.core import caching, cgutils, codegen, compiler, registry
from numba.core.runtime import rtsys
from numba.core.types.containers import StarArgTuple
from numba.core.types.misc import unliteral
from numba.extending import intrinsic


@cache
def _fingerprint(function: Callable[..., Any]) -> str:
    """Of its code, and of the constants and compiled functions that it names, also through a module."""
    code = function.__code__
    parts: list[object] = [code.co_code, code.co_names]
    parts += [constant for constant in code.co_consts if not isinstance(constant, CodeType)]
    values = [function.__globals__.get(name) for name in code.co_names]
    modules = [value for value in values if isinstance(value, ModuleType) and not value.__name__.startswith("numpy")]
    for value in values + [vars(module).get(name) for module in modules for name in code.co_names]:
        if callee := getattr(value, "py_func", None):
            parts.append(_fingerprint(callee))
        elif not isinstance(value, ModuleType):
            parts.append(getattr(value, "_fields", None) if callable(value) else value)
    return hashlib.sha256(repr(parts).encode()).hexdigest()


class _Cache(caching.FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would first import all that it needs to compile, which takes a quarter of a second."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)

    def _index_key(self, signature: Any, generator: Any) -> Any:
        """Numba watches only the function's own file, and would keep running the old code of a callee in another."""
        return *super()._index_key(signature, generator), _fingerprint(self._py_func)


def enable_caching(dispatcher: Any) -> None:
    dispatcher._cache = _Cache(dispatcher.py_func)


class _Unoptimised(codegen.JITCodeLibrary):
    """Code that is only ever linked into other code, and is optimised and turned into machine code there."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def part_of_its_callers(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Numba would optimise a callee once for itself, and again inside each function above it."""

    @cache
    def lowered(arguments: tuple[Any, ...]) -> Any:
        target, flags = registry.cpu_target, compiler.Flags()
        target.options.parse_as_flags(flags, options | {"nopython": True, "no_cpython_wrapper": True})
        flags.no_compile = True
        contexts = target.typing_context, target.target_context
        library = _Unoptimised(target.target_context.codegen(), function.__name__)
        return compiler.compile_extra(*contexts, function, arguments, None, flags, {}, library)

    def typed(_: Any, *arguments: Any) -> Any:
        callee = lowered(tuple(map(unliteral, arguments)))

        def call(context: Any, builder: Any, _: Any, packed: Any) -> Any:
            context.add_linking_libs([callee.library])
            values = cgutils.unpack_tuple(builder, packed[0])
            return context.call_internal(builder, callee.fndesc, callee.signature, values)

        return callee.signature.return_type(StarArgTuple.from_types(callee.signature.args)), call

    part = intrinsic(typed)
    part.py_func = function
    return part
