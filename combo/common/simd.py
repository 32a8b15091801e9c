"""A vector of 16 floats for numba kernels, which LLVM maps to the CPU's own vector registers.

Automatic vectorisation does not keep several accumulators in registers across a short loop,
and that is what scoring Gaussians needs. Vectors support ``+``, ``-`` and ``*``.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

LANES = 16

# An intrinsic is called without its first argument, which a type checker cannot follow.
intrinsic: Any = extending.intrinsic

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_FUSE = ("contract",)


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Vector")


_vector = _Vector()


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _floats(value: float) -> ir.Constant:
    return ir.Constant(_FLOATS, [value] * LANES)


def _integers(value: int) -> ir.Constant:
    return ir.Constant(_INTEGERS, [value] * LANES)


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [offset])


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    result = _floats(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        product = builder.fmul(result, x, flags=_FUSE)
        result = builder.fadd(product, _floats(coefficient), flags=_FUSE)
    return result


def _maximum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """The vector at a flat offset of a contiguous float32 array."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        address = _address(context, builder, array, *args)
        return builder.load(builder.bitcast(address, _FLOATS.as_pointer()), align=4)

    return _vector(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write a vector at a flat offset of a contiguous float32 array."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        address = _address(context, builder, array, *args[:2])
        builder.store(args[2], builder.bitcast(address, _FLOATS.as_pointer()), align=4)

    return types.void(array, types.intp, _vector), generate


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Ask for the cache line at a flat offset of a contiguous array. Any offset is safe."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        address = builder.bitcast(_address(context, builder, array, *args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] + [cgutils.int32_t] * 3)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *map(cgutils.int32_t, (0, 3, 1))])

    return types.void(array, types.intp), generate


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """A vector with ``value`` in every lane."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        first = builder.insert_element(_floats(0), args[0], cgutils.int32_t(0))
        return builder.shuffle_vector(first, first, _integers(0))

    return _vector(types.float32), generate


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        result, half = args[0], LANES // 2
        while half:
            order = ir.Constant(_INTEGERS, [lane ^ half for lane in range(LANES)])
            result = builder.fadd(result, builder.shuffle_vector(result, result, order))
            half //= 2
        return builder.extract_element(result, cgutils.int32_t(0))

    return types.float32(_vector), generate


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    """The larger value in each lane."""
    return _vector(_vector, _vector), lambda _, builder, __, args: _maximum(builder, *args)


@intrinsic
def exp(_: Any, value: Any) -> Any:
    """``e ** value`` for lanes that are at most zero. Lanes under -80 count as -80."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        binary = builder.fmul(_maximum(builder, args[0], _floats(-80)), _floats(1 / math.log(2)))
        whole = builder.fptosi(builder.fsub(binary, _floats(0.5)), _INTEGERS)
        rest = builder.fsub(binary, builder.sitofp(whole, _FLOATS))
        series = [math.log(2) ** n / math.factorial(n) for n in range(7)]
        power = builder.shl(builder.add(whole, _integers(127)), _integers(23))
        return builder.fmul(_polynomial(builder, rest, series), builder.bitcast(power, _FLOATS))

    return _vector(_vector), generate


@intrinsic
def log(_: Any, value: Any) -> Any:
    """The natural logarithm of positive lanes."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], _INTEGERS)
        root_half = _integers(0x3F3504F3)  # so that the mantissa is centred on one
        exponent = builder.ashr(builder.sub(bits, root_half), _integers(23))
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, _integers(23))), _FLOATS)
        ratio = builder.fdiv(builder.fsub(mantissa, _floats(1)), builder.fadd(mantissa, _floats(1)))
        series = _polynomial(builder, builder.fmul(ratio, ratio), [2, 2 / 3, 2 / 5, 2 / 7])
        whole = builder.fmul(builder.sitofp(exponent, _FLOATS), _floats(math.log(2)))
        return builder.fadd(whole, builder.fmul(ratio, series))

    return _vector(_vector), generate


def _define(symbol: Callable[[Any, Any], Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=_FUSE)

        return _vector(_vector, _vector), generate

    @overload(symbol, strict=False)
    def choose(a: Any, b: Any) -> Any:
        return (lambda a, b: apply(a, b)) if a == b == _vector else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
