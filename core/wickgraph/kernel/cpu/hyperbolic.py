"""tanh, ln cosh and exp(-2 x) in loops over vectors. NumPy takes a fifth as long for them as the whole sweep does."""

import math
from typing import Any

import numba
from llvmlite import ir
from numba import types

from wickgraph.kernel.cpu.binding import primitive
from wickgraph.kernel.cpu.layout import HYPERBOLIC_BLOCK
from wickgraph.kernel.cpu.vectors import DOUBLE, Vector

_BLOCK = ir.VectorType(DOUBLE, HYPERBOLIC_BLOCK)
_LN_2_HIGH = math.floor(math.log(2) * 2**32) / 2**32  # short, so that its whole multiples are exact
_LN_2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2**52 + 1023  # adding it rounds to a whole number, and leaves a biased exponent in the last bits
_SATURATED = 350.0  # beyond this exp(-2 x) is about to underflow
_EXPM1_SERIES = [1 / math.factorial(power) for power in range(13, 1, -1)]
_ATANH_SERIES = [2 / power for power in range(33, 0, -2)]


def _horner(coefficients: list[float], x: Vector) -> Vector:
    total = x.constant(coefficients[0])
    for coefficient in coefficients[1:]:
        total = total.multiply_add(x, x.constant(coefficient))
    return total


def _polynomial(coefficients: list[float], x: Vector) -> Vector:
    """The highest power comes first. Odd and even powers are summed apart, so that neither waits for the other."""
    odd, even = (_horner(coefficients[last::-2][::-1], x * x) for last in (-2, -1))
    return odd.multiply_add(x, even)


def _decay(size: Vector) -> tuple[Vector, Vector]:
    """exp(-2 size), and that minus 1."""
    constant = size.constant
    exponent = constant(-2) * size.where(">", _SATURATED, constant(_SATURATED), size)
    rounded = exponent.multiply_add(constant(1 / math.log(2)), constant(_ROUNDER))
    halvings, power = rounded + constant(-_ROUNDER), rounded.bits_shifted_up(52)
    rest = halvings.multiply_add(constant(-_LN_2_LOW), halvings.multiply_add(constant(-_LN_2_HIGH), exponent))
    grown = (rest * rest).multiply_add(_polynomial(_EXPM1_SERIES, rest), rest)
    return power.multiply_add(grown, power), power.multiply_add(grown, power + constant(-1))


def _block_at(builder: Any, numbers: Any, at: Any) -> Any:
    return builder.bitcast(builder.gep(numbers, [at]), _BLOCK.as_pointer())


@primitive(lambda *_: types.void, takes_builder=True)
def _block_of_tanh(builder: Any, at: Any, values: Any, tanh: Any, log_cosh: Any) -> None:
    x = Vector(builder, builder.load(_block_at(builder, values, at), align=8, typ=_BLOCK))
    size, constant = abs(x), x.constant
    decay, deficit = _decay(size)
    quotient = size.where(">", 0.55, constant(-2) * decay, -deficit) / (deficit + constant(2))  # neither cancels
    ratio = deficit / (deficit + constant(4))  # ln((1 + decay) / 2) is twice its atanh
    results = (
        size.where(">", 0.55, constant(1) + quotient, quotient).with_sign_of(x),
        ratio.multiply_add(_polynomial(_ATANH_SERIES, ratio * ratio), size),
    )
    for result, target in zip(results, (tanh, log_cosh), strict=True):
        builder.store(result.value, _block_at(builder, target, at), align=8)


@primitive(lambda *_: types.void, takes_builder=True)
def _block_of_decay(builder: Any, at: Any, sizes: Any, decays: Any) -> None:
    size = Vector(builder, builder.load(_block_at(builder, sizes, at), align=8, typ=_BLOCK))
    decay = size.where(">", _SATURATED, size.constant(0), _decay(size)[0])
    builder.store(decay.value, _block_at(builder, decays, at), align=8)


def _hyperbolic(results: int, count: int, values: Any, first: Any, second: Any) -> None:
    """Two results are tanh and ln cosh, and one is exp(-2 x). The last block overlaps the one before it."""
    for start in range(0, count, HYPERBOLIC_BLOCK):
        at = min(start, count - HYPERBOLIC_BLOCK)
        if results == 2:
            _block_of_tanh(at, values, first, second)  # type: ignore[call-arg]
        else:
            _block_of_decay(at, values, first)  # type: ignore[call-arg]


def compile_hyperbolic() -> Any:
    signature = types.void(types.int64, types.int64, *[types.CPointer(types.float64)] * 3)
    return numba.cfunc(signature, error_model="numpy")(_hyperbolic)
