"""tanh and ln cosh in one loop over vectors. NumPy takes a fifth as long for them as the whole sweep does."""

import math
from typing import Any

import numba
from llvmlite import ir
from numba import types

from wickgraph.kernel.cpu.binding import primitive
from wickgraph.kernel.cpu.layout import HYPERBOLIC_BLOCK
from wickgraph.kernel.cpu.vectors import DOUBLE, Vector

_LN_2_HIGH = math.floor(math.log(2) * 2**32) / 2**32  # short, so that its whole multiples are exact
_LN_2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2**52 + 1023  # adding it rounds to a whole number, and leaves a biased exponent in the last bits
_SATURATED = 40.0  # from here on exp(-2 x) is lost in rounding
_EXPM1_SERIES = [1 / math.factorial(power) for power in range(13, 1, -1)]
_ATANH_SERIES = [2 / power for power in range(33, 0, -2)]


def _polynomial(coefficients: list[float], x: Vector) -> Vector:
    total = x.constant(coefficients[0])
    for coefficient in coefficients[1:]:
        total = total.multiply_add(x, x.constant(coefficient))
    return total


def _decay(size: Vector) -> tuple[Vector, Vector]:
    """exp(-2 size), and that minus 1."""
    constant = size.constant
    exponent = constant(-2) * size.where(">", _SATURATED, constant(_SATURATED), size)
    rounded = exponent.multiply_add(constant(1 / math.log(2)), constant(_ROUNDER))
    halvings, power = rounded + constant(-_ROUNDER), rounded.bits_shifted_up(52)
    rest = halvings.multiply_add(constant(-_LN_2_LOW), halvings.multiply_add(constant(-_LN_2_HIGH), exponent))
    grown = (rest * rest).multiply_add(_polynomial(_EXPM1_SERIES, rest), rest)
    return power.multiply_add(grown, power), power.multiply_add(grown, power + constant(-1))


@primitive(lambda *_: types.void, takes_builder=True)
def _one_block(builder: Any, at: Any, values: Any, tanh: Any, log_cosh: Any) -> None:
    kind = ir.VectorType(DOUBLE, HYPERBOLIC_BLOCK)
    source, *targets = (
        builder.bitcast(builder.gep(each, [at]), kind.as_pointer()) for each in (values, tanh, log_cosh)
    )
    x = Vector(builder, builder.load(source, align=8, typ=kind))
    size, constant = abs(x), x.constant
    decay, deficit = _decay(size)
    quotient = size.where(">", 0.55, constant(-2) * decay, -deficit) / (deficit + constant(2))  # neither cancels
    ratio = deficit / (deficit + constant(4))  # ln((1 + decay) / 2) is twice its atanh
    results = (
        size.where(">", 0.55, constant(1) + quotient, quotient).with_sign_of(x),
        ratio.multiply_add(_polynomial(_ATANH_SERIES, ratio * ratio), size),
    )
    for result, target in zip(results, targets, strict=True):
        builder.store(result.value, target, align=8)


def _tanh_and_log_cosh(count: int, values: Any, tanh: Any, log_cosh: Any) -> None:
    """There must be a whole block. The last one overlaps the one before it."""
    for at in range(0, count, HYPERBOLIC_BLOCK):
        _one_block(min(at, count - HYPERBOLIC_BLOCK), values, tanh, log_cosh)  # type: ignore[call-arg]


def compile_hyperbolic() -> Any:
    signature = types.void(types.int64, *[types.CPointer(types.float64)] * 3)
    return numba.cfunc(signature, error_model="numpy")(_tanh_and_log_cosh)
