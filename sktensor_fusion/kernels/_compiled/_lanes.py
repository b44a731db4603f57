"""SIMD operations for compiled loops over a factor's row.

Ranks are too small for the compiler's own vectoriser, whose set-up costs more than the arithmetic. Here a
real row, padded with zeros to a multiple of `WIDTH`, is handled that many columns at a time, with ``+`` and
``*`` acting lane by lane. A complex row goes through the same calls one column at a time.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 4
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_FUSE = ("contract", "nsz")


class _LanesType(types.Type):
    pass


_LANES = _LanesType("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _unit(dtype: Any) -> Any:
    return _LANES if dtype == types.float64 else dtype


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    matrix, index_types = signature.args[0], signature.args[1:3]
    indices = [context.cast(builder, *index, types.intp) for index in zip(args[1:3], index_types, strict=True)]
    array = context.make_array(matrix)(context, builder, args[0])
    pointer = cgutils.get_item_pointer(context, builder, matrix, array, indices)
    return builder.bitcast(pointer, context.get_value_type(_unit(matrix.dtype)).as_pointer())


@intrinsic
def lane_count(_: Any, matrix: Any) -> Any:
    """How many columns of ``matrix`` one `load` covers."""
    count = WIDTH if matrix.dtype == types.float64 else 1
    return types.intp(matrix), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def load(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _unit(matrix.dtype)(matrix, row, column), emit


@intrinsic
def store(_: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[3], _address(context, builder, signature, args), align=8)

    return types.void(matrix, row, column, _unit(matrix.dtype)), emit


@intrinsic
def spread(_: Any, matrix: Any, scalar: Any) -> Any:
    """Put ``scalar`` in every lane, to be combined with loads from ``matrix``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if signature.return_type != _LANES:
            return args[1]
        vector = _VECTOR(ir.Undefined)
        for lane in range(WIDTH):
            vector = builder.insert_element(vector, args[1], ir.IntType(32)(lane))
        return vector

    return _unit(matrix.dtype)(matrix, matrix.dtype), emit


@intrinsic
def lane_sum(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if signature.args[0] != _LANES:
            return args[0]
        a, b, c, d = (builder.extract_element(args[0], ir.IntType(32)(lane)) for lane in range(WIDTH))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return (types.float64 if value == _LANES else value)(value), emit


@intrinsic
def conj(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if signature.args[0] == _LANES:
            return args[0]
        return builder.insert_value(args[0], builder.fneg(builder.extract_value(args[0], 1)), 1)

    return value(value), emit


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    @intrinsic
    def operation(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=_FUSE)

        return _LANES(_LANES, _LANES), emit

    def select(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return operation(left, right)

        return implementation if left == right == _LANES else None

    for python_operator in operators:
        overload(python_operator)(select)


_define("fadd", operator.add, operator.iadd)
_define("fmul", operator.mul, operator.imul)
