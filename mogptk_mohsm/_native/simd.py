"""This module gives Numba a SIMD vector of eight doubles.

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

# A vector of eight doubles exists in compiled code only.
Vector: TypeAlias = Any
# An intrinsic returns its signature, and the function that emits its instructions.
Lowering: TypeAlias = tuple[Signature, Callable[..., ir.Value]]

LANES = 8  # A vector holds this many doubles.
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
_FAST_MATH_FLAGS = ("contract",)  # LLVM may fuse a multiplication with an addition.


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="mohsm_vector")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, numba_type: types.Type) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


def _broadcast(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """Return a vector with the scalar in every lane. A vector is returned as it is."""
    if isinstance(value.type, ir.VectorType):
        return value
    blank = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
    first = builder.insert_element(blank, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(ir.IntType(32), LANES)([0] * LANES))


def _call_llvm(builder: ir.IRBuilder, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
    """Emit a call to the named LLVM intrinsic, and return its result."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> ir.Value:
    """Return a vector pointer into the array `arguments[0]`, at the flat offset `arguments[1]`."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), _DOUBLES.as_pointer())


def _first_lanes(builder: ir.IRBuilder, count: ir.Value) -> ir.Value:
    """Return a mask that is true in the first `count` lanes."""
    return builder.icmp_signed("<", _INTEGERS(list(range(LANES))), _broadcast(builder, count))


@intrinsic
def splat(_: object, value: types.Type) -> Lowering:
    """Return a vector with the value in every lane."""
    return _vector(types.float64), lambda context, builder, _, args: _broadcast(builder, args[0])


@intrinsic
def load(_: object, array: types.Type, offset: types.Type) -> Lowering:
    """Return eight values from a flat offset into a C-contiguous array, without a bounds check."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _vector(array, types.intp), build


@intrinsic
def store(_: object, array: types.Type, offset: types.Type, value: types.Type) -> Lowering:
    """Write eight values at a flat offset into a C-contiguous array, without a bounds check."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=8)

    return types.void(array, types.intp, _vector), build


@intrinsic
def load_first(_: object, array: types.Type, offset: types.Type, count: types.Type) -> Lowering:
    """Return `count` values as `load` does. The other lanes are zero, and read no memory."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        address = _address(context, builder, signature, args)
        mask = _first_lanes(builder, args[2])
        name = f"llvm.masked.load.v{LANES}f64.p0"
        return _call_llvm(builder, name, _DOUBLES, address, ir.IntType(32)(8), mask, _DOUBLES(None))

    return _vector(array, types.intp, types.intp), build


@intrinsic
def store_first(
    _: object, array: types.Type, offset: types.Type, value: types.Type, count: types.Type
) -> Lowering:
    """Write the first `count` lanes as `store` does, and leave the memory after them alone."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> None:
        address, mask = _address(context, builder, signature, args), _first_lanes(builder, args[3])
        name = f"llvm.masked.store.v{LANES}f64.p0"
        _call_llvm(builder, name, ir.VoidType(), args[2], address, ir.IntType(32)(8), mask)

    return types.void(array, types.intp, _vector, types.intp), build


@intrinsic
def total(_: object, value: types.Type) -> Lowering:
    """Return the sum of the lanes."""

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
        return _call_llvm(builder, f"llvm.sqrt.v{LANES}f64", _DOUBLES, args[0])

    return _vector(_vector), build


@intrinsic
def at_least(_: object, value: types.Type, floor: types.Type) -> Lowering:
    """Return the larger of the value and the floor in each lane. NaN stays NaN."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, _: object, args: Sequence[ir.Value]
    ) -> ir.Value:
        bound = _broadcast(builder, args[1])
        return builder.select(builder.fcmp_ordered("<", args[0], bound), bound, args[0])

    return _vector(_vector, types.float64), build


@intrinsic
def _low_bits_to_exponent(_: object, value: types.Type) -> Lowering:
    """Return the power of two whose biased exponent is in each lane's low bits."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, _: object, args: Sequence[ir.Value]
    ) -> ir.Value:
        bits = builder.shl(builder.bitcast(args[0], _INTEGERS), _INTEGERS([52] * LANES))
        return builder.bitcast(bits, _DOUBLES)

    return _vector(_vector), build


def _define_operator(operation: Callable[..., object], instruction: str) -> None:
    """Overload an arithmetic operator for vectors, and for a vector with a scalar."""

    @intrinsic
    def apply(_: object, left: types.Type, right: types.Type) -> Lowering:
        def build(
            context: BaseContext, builder: ir.IRBuilder, _: object, args: Sequence[ir.Value]
        ) -> ir.Value:
            operands = (_broadcast(builder, arg) for arg in args)
            return getattr(builder, instruction)(*operands, flags=_FAST_MATH_FLAGS)

        return _vector(left, right), build

    @overload(operation)
    def select(left, right):  # type: ignore[no-untyped-def]  # Numba compares the signatures
        if _vector in (left, right) and {left, right} <= {_vector, types.float64}:
            return lambda left, right: apply(left, right)
        return None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")

# Adding this rounds to an integer and leaves it, with the exponent's bias, in the low bits.
_ROUNDING_OFFSET = 1.5 * 2.0**52 + 1023.0
_LOG2_E = math.log2(math.e)
_LN_2 = math.log(2.0)
# These are the Taylor coefficients of exp.
_TAYLOR = tuple(1.0 / math.factorial(power) for power in range(12))
# This floor is far below rounding error, and keeps slow denormal numbers out of LAPACK.
MIN_EXPONENT = -80.0


@njit(inline="always")
def exp(x: Vector) -> Vector:
    """Return exp(x) for x ≤ 0, to a relative error of 1e-14."""
    x = at_least(x, MIN_EXPONENT)
    rounded = x * _LOG2_E + _ROUNDING_OFFSET
    r = x - (rounded - _ROUNDING_OFFSET) * _LN_2
    r2 = r * r
    r4 = r2 * r2
    # Estrin's scheme has shorter chains of dependent operations than Horner's.
    low = (r * _TAYLOR[1] + _TAYLOR[0]) + r2 * (r * _TAYLOR[3] + _TAYLOR[2])
    middle = (r * _TAYLOR[5] + _TAYLOR[4]) + r2 * (r * _TAYLOR[7] + _TAYLOR[6])
    high = (r * _TAYLOR[9] + _TAYLOR[8]) + r2 * (r * _TAYLOR[11] + _TAYLOR[10])
    return (low + r4 * (middle + r4 * high)) * _low_bits_to_exponent(rounded)
