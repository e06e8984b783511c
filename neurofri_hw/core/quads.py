"""Four doubles at a time, in compiled code: SIMD for loops that are too short for the compiler to vectorise well.

LLVM's own vector loops take 16 at a time after a test for overlap, and leave the rest to a scalar loop. Quads add,
subtract and multiply, also with a float. Each function's body says what it does, and runs if compiling is turned off.
"""

import inspect
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 4
Quad = np.ndarray
Function = TypeVar("Function", bound=Callable[..., Any])
_VECTOR, _INDEX = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)
_ALIGNMENT = 8  # in bytes: that of one double


class _QuadType(types.Type):
    def __init__(self) -> None:
        super().__init__("quad")


@register_model(_QuadType)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_QUAD, _ROW = _QuadType(), types.float64[::1]


def _compiled_as(signature: Any, emit: Callable[..., Any]) -> Callable[[Function], Function]:
    """`emit` takes LLVM's builder and the arguments, of which a row is the pointer to its data."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        values = [
            context.make_array(kind)(context, builder, value).data if kind == _ROW else value
            for kind, value in zip(signature.args, values)
        ]
        return emit(builder, *values) or context.get_dummy_value()

    def decorate(function: Function) -> Function:
        def typer(*kinds: Any) -> Any:
            pairs = zip(kinds, signature.args, strict=True)
            fits = all(a == b or (isinstance(a, types.Integer) and b == types.intp) for a, b in pairs)
            return signature if fits else None

        typer.pysig = inspect.signature(function)  # type: ignore[attr-defined]
        type_callable(function)(lambda context: typer)
        lower_builtin(function, *signature.args)(lower)
        return function

    return decorate


def _shuffled(builder: Any, first: Any, second: Any, *lanes: int) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, LANES), list(lanes)))


def _emit_quad(builder: Any, *values: Any) -> Any:
    vector = ir.Constant(ir.VectorType(values[0].type, LANES), ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, _INDEX(lane))
    return vector


def _reach(builder: Any, data: Any, start: Any, stop: Any) -> tuple[Any, Any, Any]:
    """Where the quad lies, how many values are left before `stop`, and whether they fill it."""
    place, left = builder.bitcast(builder.gep(data, [start]), _VECTOR.as_pointer()), builder.sub(stop, start)
    return place, left, builder.icmp_signed(">=", left, left.type(LANES))


def _emit_load(builder: Any, data: Any, start: Any, stop: Any) -> Any:
    (place, left, is_whole), result = _reach(builder, data, start, stop), cgutils.alloca_once(builder, _VECTOR)
    with builder.if_else(is_whole, likely=True) as (whole, part):
        with whole:
            builder.store(builder.load(place, align=_ALIGNMENT), result)
        with part:
            lanes = ir.Constant(ir.VectorType(left.type, LANES), list(range(LANES)))
            mask = builder.icmp_signed("<", lanes, _emit_quad(builder, *[left] * LANES))
            arguments = place, _INDEX(_ALIGNMENT), mask, _VECTOR(None)
            kind = ir.FunctionType(_VECTOR, [argument.type for argument in arguments])
            masked_load = cgutils.get_or_insert_function(builder.module, kind, "llvm.masked.load.v4f64.p0")
            builder.store(builder.call(masked_load, arguments), result)
    return builder.load(result)


def _emit_store(builder: Any, data: Any, start: Any, stop: Any, values: Any) -> None:
    place, left, is_whole = _reach(builder, data, start, stop)
    with builder.if_else(is_whole, likely=True) as (whole, part):
        with whole:
            builder.store(values, place, align=_ALIGNMENT)
        with part:  # a masked store is slow on AMD's processors
            for lane in range(LANES - 1):
                with builder.if_then(builder.icmp_signed(">", left, left.type(lane))):
                    value = builder.extract_element(values, _INDEX(lane))
                    builder.store(value, builder.gep(data, [builder.add(start, start.type(lane))]))


def _emit_total(builder: Any, values: Any) -> Any:
    halves = builder.fadd(values, _shuffled(builder, values, values, 2, 3, 0, 1))
    return builder.fadd(builder.extract_element(halves, _INDEX(0)), builder.extract_element(halves, _INDEX(1)))


def _emit_totals(builder: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    first, second = (
        builder.fadd(_shuffled(builder, x, y, 0, 4, 2, 6), _shuffled(builder, x, y, 1, 5, 3, 7))
        for x, y in ((a, b), (c, d))
    )
    return builder.fadd(_shuffled(builder, first, second, 0, 1, 6, 7), _shuffled(builder, first, second, 2, 3, 4, 5))


@_compiled_as(_QUAD(*[types.float64] * LANES), _emit_quad)
def quad(a: float, b: float, c: float, d: float) -> Quad:
    return np.array([a, b, c, d])


@_compiled_as(_QUAD(), lambda builder: _VECTOR(None))
def zero() -> Quad:
    return np.zeros(LANES)


@_compiled_as(_QUAD(_ROW, types.intp, types.intp), _emit_load)
def load(row: np.ndarray, start: int, stop: int) -> Quad:
    """With zeros from `stop` on, where nothing is read."""
    return np.array([row[i] if i < stop else 0.0 for i in range(start, start + LANES)])


@_compiled_as(types.none(_ROW, types.intp, types.intp, _QUAD), _emit_store)
def store(row: np.ndarray, start: int, stop: int, values: Quad) -> None:
    """Nothing is written from `stop` on."""
    for i in range(start, min(start + LANES, stop)):
        row[i] = values[i - start]


@_compiled_as(types.float64(_QUAD), _emit_total)
def total(values: Quad) -> float:
    return float(values.sum())


@_compiled_as(_QUAD(*[_QUAD] * LANES), _emit_totals)
def totals(a: Quad, b: Quad, c: Quad, d: Quad) -> Quad:
    return np.array([a.sum(), b.sum(), c.sum(), d.sum()])


def _add_operator(operation: Any, instruction: str) -> None:
    def typer(left: Any, right: Any) -> Any:
        return _QUAD if {left, right} - {types.float64} == {_QUAD} else None

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        values = [value if value.type == _VECTOR else _emit_quad(builder, *[value] * LANES) for value in values]
        return getattr(builder, instruction)(*values)

    type_callable(operation)(lambda context: typer)
    for kinds in ((_QUAD, _QUAD), (_QUAD, types.float64), (types.float64, _QUAD)):
        lower_builtin(operation, *kinds)(lower)


# There is no +=, which in Python would change every name for the same array.
_add_operator(operator.add, "fadd")
_add_operator(operator.sub, "fsub")
_add_operator(operator.mul, "fmul")
