"""A vector of 16 floats for numba kernels, which LLVM maps to the CPU's own vector registers.

Automatic vectorisation does not keep several accumulators in registers across a short loop, and
that is what scoring Gaussians needs. Vectors support ``+``, ``-`` and ``*``.

The functions can be called only within a kernel, and without their first argument. Each is a numba
intrinsic, which is given the types of its arguments, and returns its signature and a function that
generates its LLVM code.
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
_FUSE = ("contract",)  # This lets a product and a sum become one instruction.
_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127  # of a float32


class _Vector(types.Type):
    """The type of a vector in numba."""

    def __init__(self) -> None:
        super().__init__(name="Vector")


_vector = _Vector()


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    """The form of a vector in LLVM."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """Return the vector at a flat offset of a contiguous float32 array."""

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
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] + [cgutils.int32_t] * 3)
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        # The three flags ask for a read, into the nearest cache, of data and not of code.
        builder.call(function, [address, *map(cgutils.int32_t, (0, 3, 1))])

    return types.void(array, types.intp), generate


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """Return a vector with ``value`` in every lane."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        first = builder.insert_element(_floats(0), args[0], cgutils.int32_t(0))
        return builder.shuffle_vector(first, first, _integers(0))

    return _vector(types.float32), generate


@intrinsic
def total(_: Any, value: Any) -> Any:
    """Return the sum of the lanes."""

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
    """Return the larger value in each lane."""
    return _vector(_vector, _vector), lambda _, builder, __, args: _maximum(builder, *args)


@intrinsic
def exp(_: Any, value: Any) -> Any:
    """Return ``e ** value``, for lanes that are at most zero. Lanes under -80 count as -80."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        # This is 2 ** whole, written into the exponent's bits, times a series for 2 ** rest.
        binary = builder.fmul(_maximum(builder, args[0], _floats(-80)), _floats(1 / math.log(2)))
        whole = builder.fptosi(builder.fsub(binary, _floats(0.5)), _INTEGERS)
        rest = builder.fsub(binary, builder.sitofp(whole, _FLOATS))
        series = [math.log(2) ** n / math.factorial(n) for n in range(7)]
        exponent = builder.add(whole, _integers(_EXPONENT_BIAS))
        power = builder.shl(exponent, _integers(_MANTISSA_BITS))
        return builder.fmul(_polynomial(builder, rest, series), builder.bitcast(power, _FLOATS))

    return _vector(_vector), generate


@intrinsic
def log(_: Any, value: Any) -> Any:
    """Return the natural logarithm of positive lanes."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        # The value is split into 2 ** exponent and a mantissa from sqrt(1 / 2) to sqrt(2).
        bits, shift = builder.bitcast(args[0], _INTEGERS), _integers(_MANTISSA_BITS)
        root_half = _integers(0x3F3504F3)
        exponent = builder.ashr(builder.sub(bits, root_half), shift)
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), _FLOATS)
        # The mantissa's logarithm is 2 atanh(ratio), whose series converges quickly.
        ratio = builder.fdiv(builder.fsub(mantissa, _floats(1)), builder.fadd(mantissa, _floats(1)))
        series = _polynomial(builder, builder.fmul(ratio, ratio), [2, 2 / 3, 2 / 5, 2 / 7])
        whole = builder.fmul(builder.sitofp(exponent, _FLOATS), _floats(math.log(2)))
        return builder.fadd(whole, builder.fmul(ratio, series))

    return _vector(_vector), generate


def _define_operator(symbol: Callable[[Any, Any], Any], instruction: str) -> None:
    """Make a Python operator on two vectors compile to one LLVM instruction."""

    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=_FUSE)

        return _vector(_vector, _vector), generate

    @overload(symbol, strict=False)
    def choose(a: Any, b: Any) -> Any:
        return (lambda a, b: apply(a, b)) if a == b == _vector else None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")


def _floats(value: float) -> ir.Constant:
    return ir.Constant(_FLOATS, [value] * LANES)


def _integers(value: int) -> ir.Constant:
    return ir.Constant(_INTEGERS, [value] * LANES)


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [offset])


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """Generate Horner's rule, for ``coefficients`` from the constant term up."""
    result = _floats(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        product = builder.fmul(result, x, flags=_FUSE)
        result = builder.fadd(product, _floats(coefficient), flags=_FUSE)
    return result


def _maximum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)
