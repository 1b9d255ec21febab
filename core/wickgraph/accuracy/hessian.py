"""Hessian-vector products by a complex step: grad(w + i h v) = grad(w) + i h H v + O(h^2), and nothing cancels."""

import numpy as np

from wickgraph.accuracy.direct import Route
from wickgraph.accuracy.ladder import settle
from wickgraph.accuracy.settled import Demand
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.weights import Weights

_RELATIVE_STEP = 2.0**-100


def hessian_times(reduction: Route, rows: Array, directions: Array) -> Array:
    """For real rows with Z not zero. `directions` covers the leading columns of the rows."""
    width = directions.shape[1]
    steps = np.zeros_like(rows)
    steps[:, :width] = directions
    scale = np.where(rows == 0, 1, np.abs(rows))
    with np.errstate(all="ignore"):
        reach = np.abs(steps) / (scale if reduction.is_polynomial else np.minimum(scale, 1))
        length = reach.max(axis=1, keepdims=True, initial=0) / _RELATIVE_STEP
        stepped = rows + 1j * steps / np.where(length == 0, 1, length)
        demand = Demand(1e-6, gradient=True, width=width, imaginary=True)
        return np.asarray(settle(reduction, Weights(stepped, stepped), demand).gradient * length)
