"""The few operations that differ between float64 and long floats.

A long float is the midpoint of one of FLINT's balls, in an array of objects. Its exponent is unbounded. The radius is
dropped after each step, since over a long elimination it grows far beyond the true error.
"""

import math
from typing import Any

import flint
import numpy as np
from scipy.linalg import blas

from wickgraph.runtime.arrays import Array

SMALLEST_FACTOR = 2.0**-490  # a product of two larger numbers does not underflow

_midpoints = np.frompyfunc(lambda number: number.mid() if isinstance(number, flint.arb | flint.acb) else number, 1, 1)


def is_long(array: Array) -> bool:
    return bool(array.dtype == object)


def rounded(array: Array) -> Array:
    return np.asarray(_midpoints(array), object) if is_long(array) else array


def sizes_of(array: Array) -> Array:
    return rounded(np.abs(array))


def reciprocal(number: Any) -> Any:
    return 1 / number if isinstance(number, float | complex) else 1 / (flint.arb(1) * number)


def plus_products(matrix: Array, left: Array, right: Array, factor: Any) -> Array:
    """Give `matrix` + `factor` x `right` @ `left`.T, which may overwrite the matrix."""
    if is_long(matrix):
        return rounded(matrix + (right * factor) @ left.T)
    add_product = blas.zgemm if matrix.dtype == complex else blas.dgemm
    return np.asarray(add_product(factor, left, right, 1.0, matrix.T, trans_b=True, overwrite_c=True).T)


def split(number: Any) -> tuple[complex, int]:
    """Write a number as a mantissa in float64 times 2 to a whole power."""
    if isinstance(number, flint.arb | flint.acb):
        digits, power = abs(number).mid().man_exp()
        exponent = int(power) + int(digits).bit_length()
        mantissa = number * flint.arb(2) ** -exponent
        return (complex(mantissa) if isinstance(number, flint.acb) else float(mantissa)), exponent
    exponent = math.frexp(max(abs(number.real), abs(number.imag)))[1]
    real, imaginary = math.ldexp(number.real, -exponent), math.ldexp(number.imag, -exponent)
    return (complex(real, imaginary) if isinstance(number, complex) else real), exponent


def _log_of_least_size(ball: Any) -> float:
    size = flint.acb(ball).abs_lower()
    return float(size.log()) if size > 0 else -math.inf


def log_sizes(array: Array) -> Array:
    """Give ln of each size in float64. For balls it is the least size that they allow."""
    if is_long(array):
        return np.asarray(np.frompyfunc(_log_of_least_size, 1, 1)(array), float)
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(np.abs(array)))


def exp_like(array: Array, logarithm: float) -> Any:
    """Give an exponential in the array's kind of number."""
    if logarithm == -math.inf:
        return 0
    return flint.arb(logarithm).exp().mid() if is_long(array) else math.exp(logarithm)
