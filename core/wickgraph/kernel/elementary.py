"""Elementary functions for reductions, in whatever arithmetic their rows come."""

import math
from typing import Any

import numpy as np

from wickgraph.kernel.duals import DualArray
from wickgraph.kernel.exact.numbers import elementwise
from wickgraph.kernel.places import uses_jax
from wickgraph.runtime.arrays import namespace_of


def sech_squared(log_cosh: Any) -> Any:
    """1 - tanh^2 would cancel in the cold."""
    if isinstance(log_cosh, np.ndarray) and log_cosh.dtype == np.float64 and not uses_jax():
        from wickgraph.kernel.cpu import sweep

        return sweep.decay(log_cosh)
    return namespace_of(log_cosh).exp(-2 * log_cosh)


def tanh_and_log_cosh(xp: Any, values: Any) -> tuple[Any, Any]:
    if isinstance(values, DualArray):
        tanh, log_cosh = tanh_and_log_cosh(xp, values.value)
        return DualArray(tanh, sech_squared(log_cosh) * values.tangent), DualArray(log_cosh, tanh * values.tangent)
    if values.dtype == object:
        return elementwise("tanh", values), elementwise("log", elementwise("cosh", values))
    if xp is np and values.dtype == np.float64 and not uses_jax():
        from wickgraph.kernel.cpu import sweep

        return sweep.tanh_and_log_cosh(values)
    outward = xp.where(values.real < 0, -values, values)
    return xp.tanh(values), outward + xp.log1p(xp.exp(-2 * outward)) - math.log(2)
