"""A vector of eight doubles for Numba.

Numba leaves `exp` scalar and does not vectorise short loops with several sums. With LLVM's
vector type stated outright, the loops get whatever vector instructions the processor has.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Signature
from numba.extending import intrinsic, models, overload, register_model

# Eight doubles, which exist in compiled code only.
Vector: TypeAlias = Any
# What Numba asks of an intrinsic: its signature, and what emits its instructions.
Lowering: TypeAlias = tuple[Signature, Callable[..., ir.Value]]

LANES = 8
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
_FUSE = ("contract",)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="mohsm_vector")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, numba_type: types.Type) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


def _broadcast(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    if isinstance(value.type, ir.VectorType):
        return value
    blank = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
    first = builder.insert_element(blank, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(ir.IntType(32), LANES)([0] * LANES))


def _llvm(builder: ir.IRBuilder, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> ir.Value:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), _DOUBLES.as_pointer())


def _first_lanes(builder: ir.IRBuilder, count: ir.Value) -> ir.Value:
    return builder.icmp_signed("<", _INTEGERS(list(range(LANES))), _broadcast(builder, count))


@intrinsic
def splat(_: object, value: types.Type) -> Lowering:
    return _vector(types.float64), lambda context, builder, _, args: _broadcast(builder, args[0])


@intrinsic
def load(_: object, array: types.Type, offset: types.Type) -> Lowering:
    """Eight values from a flat offset into a C-contiguous array. Nothing checks bounds."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _vector(array, types.intp), build


@intrinsic
def store(_: object, array: types.Type, offset: types.Type, value: types.Type) -> Lowering:
    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=8)

    return types.void(array, types.intp, _vector), build


@intrinsic
def load_first(_: object, array: types.Type, offset: types.Type, count: types.Type) -> Lowering:
    """Like `load`, but lanes from `count` on are zero and their memory is not touched."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        address = _address(context, builder, signature, args)
        mask = _first_lanes(builder, args[2])
        name = f"llvm.masked.load.v{LANES}f64.p0"
        return _llvm(builder, name, _DOUBLES, address, ir.IntType(32)(8), mask, _DOUBLES(None))

    return _vector(array, types.intp, types.intp), build


@intrinsic
def store_first(
    _: object, array: types.Type, offset: types.Type, value: types.Type, count: types.Type
) -> Lowering:
    """Like `store`, but the memory of lanes from `count` on is not touched."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> None:
        address, mask = _address(context, builder, signature, args), _first_lanes(builder, args[3])
        name = f"llvm.masked.store.v{LANES}f64.p0"
        _llvm(builder, name, ir.VoidType(), args[2], address, ir.IntType(32)(8), mask)

    return types.void(array, types.intp, _vector, types.intp), build


@intrinsic
def total(_: object, value: types.Type) -> Lowering:
    def build(
        context: BaseContext, builder: ir.IRBuilder, _: object, args: Sequence[ir.Value]
    ) -> ir.Value:
        sums, width = args[0], LANES
        while width > 1:
            width //= 2
            picks = ir.VectorType(ir.IntType(32), width)
            low, high = (picks(list(range(first, first + width))) for first in (0, width))
            sums = builder.fadd(
                builder.shuffle_vector(sums, sums, low), builder.shuffle_vector(sums, sums, high)
            )
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float64(_vector), build


@intrinsic
def sqrt(_: object, value: types.Type) -> Lowering:
    def build(
        context: BaseContext, builder: ir.IRBuilder, _: object, args: Sequence[ir.Value]
    ) -> ir.Value:
        return _llvm(builder, f"llvm.sqrt.v{LANES}f64", _DOUBLES, args[0])

    return _vector(_vector), build


@intrinsic
def at_least(_: object, value: types.Type, floor: types.Type) -> Lowering:
    """The larger of the two; NaN stays NaN."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, _: object, args: Sequence[ir.Value]
    ) -> ir.Value:
        bound = _broadcast(builder, args[1])
        return builder.select(builder.fcmp_ordered("<", args[0], bound), bound, args[0])

    return _vector(_vector, types.float64), build


@intrinsic
def _low_bits_to_exponent(_: object, value: types.Type) -> Lowering:
    def build(
        context: BaseContext, builder: ir.IRBuilder, _: object, args: Sequence[ir.Value]
    ) -> ir.Value:
        bits = builder.shl(builder.bitcast(args[0], _INTEGERS), _INTEGERS([52] * LANES))
        return builder.bitcast(bits, _DOUBLES)

    return _vector(_vector), build


def _define(operation: Callable[..., object], instruction: str) -> None:
    @intrinsic
    def apply(_: object, left: types.Type, right: types.Type) -> Lowering:
        def build(
            context: BaseContext, builder: ir.IRBuilder, _: object, args: Sequence[ir.Value]
        ) -> ir.Value:
            operands = (_broadcast(builder, arg) for arg in args)
            return getattr(builder, instruction)(*operands, flags=_FUSE)

        return _vector(left, right), build

    @overload(operation)
    def select(left, right):  # type: ignore[no-untyped-def]  # Numba compares the signatures
        if _vector in (left, right) and {left, right} <= {_vector, types.float64}:
            return lambda left, right: apply(left, right)
        return None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")

# Adding this rounds to an integer and leaves it, with the exponent's bias, in the low bits.
_ROUND = 1.5 * 2.0**52 + 1023.0
_LOG2_E, _LN_2 = math.log2(math.e), math.log(2.0)
_C = tuple(1.0 / math.factorial(power) for power in range(12))
# A floor far below rounding error, which keeps slow denormal numbers out of LAPACK.
_LOWEST_EXPONENT = -80.0


@njit(inline="always")
def exp(x: Vector) -> Vector:
    """exp(x) for x ≤ 0, to a relative error of 1e-14."""
    x = at_least(x, _LOWEST_EXPONENT)
    rounded = x * _LOG2_E + _ROUND
    r = x - (rounded - _ROUND) * _LN_2
    r2 = r * r
    r4 = r2 * r2
    # Estrin's scheme: shorter chains of dependent operations than Horner's.
    low = (r * _C[1] + _C[0]) + r2 * (r * _C[3] + _C[2])
    middle = (r * _C[5] + _C[4]) + r2 * (r * _C[7] + _C[6])
    high = (r * _C[9] + _C[8]) + r2 * (r * _C[11] + _C[10])
    return (low + r4 * (middle + r4 * high)) * _low_bits_to_exponent(rounded)
