"""All that leans on Numba's internals, to compile and to start sooner. The numbers are the same without it."""

import hashlib
from collections.abc import Callable
from functools import cache
from types import CodeType, ModuleType
from typing import Any

from numba.core import caching, cgutils, codegen, compiler, lowering, registry, typed_passes, types
from numba.core.compiler_machinery import register_pass
from numba.core.runtime import rtsys
from numba.core.types.containers import BaseTuple, StarArgTuple
from numba.core.types.misc import NoneType, unliteral
from numba.extending import intrinsic

_NUMBERS = types.Number, types.Boolean, NoneType
_SUBROUTINES: set[str] = set()  # their symbols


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


class _Linked(codegen.JITCodeLibrary):
    """A function that Python calls, with all that it calls in turn."""

    def _optimize_final_module(self) -> None:
        """Each keeps its own subroutines. Otherwise a call would reach whichever copy was loaded first."""
        for function in self._final_module.functions:
            if function.name in _SUBROUTINES:
                function.linkage = "internal"
        super()._optimize_final_module()


class _Unoptimised(codegen.JITCodeLibrary):
    """Code that is only ever linked into other code, and is optimised and turned into machine code there."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Subroutine(_Unoptimised):
    """The same, but it stays a function of its own."""


def _is_made_of(kind: Any, parts: tuple[type, ...]) -> bool:
    if isinstance(kind, BaseTuple):
        return all(_is_made_of(one, parts) for one in kind)
    return isinstance(kind, parts)


class _Lower(lowering.Lower):
    def extract_function_arguments(self) -> Any:
        """Numba counts each use of an array, with atomic instructions that threads then contend for.

        A function that returns only numbers cannot keep an array, so it borrows its caller's count.
        """
        values, kinds = super().extract_function_arguments(), self.fndesc.argtypes
        can_keep_nothing = all(_is_made_of(kind, (*_NUMBERS, types.Array, types.Record)) for kind in kinds)
        if can_keep_nothing and _is_made_of(self.fndesc.restype, _NUMBERS):
            self.fnargs = list(map(self._borrowed, kinds, values))
        return self.fnargs

    def _borrowed(self, kind: Any, value: Any) -> Any:
        """Its arrays have no owner, as if they were a foreign library's."""
        if isinstance(kind, types.Array):
            place = self.context.data_model_manager[kind].get_field_position("meminfo")
            return self.builder.insert_value(value, cgutils.get_null_value(value.type.elements[place]), place)
        for place, part in enumerate(kind if isinstance(kind, BaseTuple) else ()):
            item = self._borrowed(part, self.builder.extract_value(value, place))
            value = self.builder.insert_value(value, item, place)
        return value

    def post_lower(self) -> None:
        super().post_lower()
        if isinstance(self.library, _Subroutine):
            self.function.attributes.discard("alwaysinline")
            self.function.attributes.add("noinline")
            _SUBROUTINES.add(self.function.name)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "neurofri_lowering"
    lowering_class = _Lower


class Compiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        if self.state.library is None:
            self.state.library = _Linked(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
            self.state.library.enable_object_caching()
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (_Lowering if step is typed_passes.NativeLowering else step, name) for step, name in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


def part_of_its_callers(function: Callable[..., Any], options: dict[str, Any], inline: bool) -> Any:
    """Numba would optimise a callee once for itself, and again inside each function above it."""

    @cache
    def lowered(arguments: tuple[Any, ...]) -> Any:
        target, flags = registry.cpu_target, compiler.Flags()
        target.options.parse_as_flags(flags, options | {"nopython": True, "no_cpython_wrapper": True})
        flags.no_compile = True
        contexts = target.typing_context, target.target_context
        library = (_Unoptimised if inline else _Subroutine)(target.target_context.codegen(), function.__name__)
        return compiler.compile_extra(*contexts, function, arguments, None, flags, {}, library, Compiler)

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
