"""Standard errors of a fit, from the Fisher information."""

from dataclasses import replace

import numpy as np

from wickgraph.accuracy.route import Route
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import CURVATURE_ALONE
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.budget import require_memory

_RESOLUTION = 1e-9  # of the information's largest eigenvalue
_LEAST_SHARE = 1e-6  # of a parameter in the directions that the data do not determine


def covariance_of_statistics(route: Route, weights: Array) -> Array:
    """[weight, weight]: the Hessian of ln Z, which is the information in one whole sample."""
    require_memory(64 * len(weights) ** 2, "The standard errors of this fit")
    rows = Rows.of(weights, np.ones(len(weights)), np.eye(len(weights)))
    hessian = route.settle(rows, replace(CURVATURE_ALONE, curvature_tolerance=1e-6)).curvature
    return np.asarray((hessian + hessian.T) / 2)


def standard_errors_from(information: Array, count: int, has_gauge: bool = False) -> Array:
    """Infinite for a parameter that the data do not determine, unless that `has_gauge`, which then counts as fixed."""
    scales = np.sqrt(np.maximum(information.diagonal(), _RESOLUTION * information.diagonal().max(initial=1e-300)))
    values, vectors = np.linalg.eigh(information / np.outer(scales, scales))
    is_resolved = values > _RESOLUTION * values.max(initial=1)
    variances = vectors[:, is_resolved] ** 2 @ (1 / values[is_resolved])
    is_open = (vectors[:, ~is_resolved] ** 2).sum(axis=1) > _LEAST_SHARE
    return np.where(is_open & (not has_gauge), np.inf, np.sqrt(variances / count) / scales)
