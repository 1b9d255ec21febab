"""Standard errors of a fit, from the Fisher information."""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from scipy.linalg import orth

from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import CURVATURE_ALONE, Demand, Settled
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.budget import require_memory

ROUGH_CURVATURE = replace(CURVATURE_ALONE, curvature_tolerance=1e-6)
_RESOLUTION = 1e-9  # of the information's largest eigenvalue
_LEAST_SHARE = 1e-6  # of a parameter in the directions that the data do not determine


class Sums(Protocol):
    """A route, or as much of one as a fit needs."""

    def settle(self, rows: Rows, demand: Demand) -> Settled: ...


def covariance_of_statistics(route: Sums, weights: Array) -> Array:
    """[weight, weight]: the Hessian of ln Z, which is the information in one whole sample."""
    require_memory(64 * len(weights) ** 2, "The standard errors of this fit")
    rows = Rows.of(weights, np.ones(len(weights)), np.eye(len(weights)))
    hessian = route.settle(rows, ROUGH_CURVATURE).curvature
    return np.asarray((hessian + hessian.T) / 2)


def standard_errors_from(information: Array, count: float, whole: Array | None = None, gauge: Any = None) -> Array:
    """Give an infinite one for a weight that the data do not determine. `whole` is the information without gaps.

    Along the rows of `gauge` no data could tell weights apart, and those directions count as fixed. A weight that
    changes no probability by itself is not determined.
    """
    whole = information if whole is None else whole
    largest = whole.diagonal().max(initial=0)
    is_felt = whole.diagonal() > _RESOLUTION * max(largest, _RESOLUTION)
    scales = np.sqrt(whole.diagonal()[is_felt])
    values, vectors = np.linalg.eigh(information[np.ix_(is_felt, is_felt)] / np.outer(scales, scales))
    is_resolved = values > _RESOLUTION * values.max(initial=1)
    variances = vectors[:, is_resolved] ** 2 @ (1 / values[is_resolved])
    unresolved = vectors[:, ~is_resolved]
    if gauge is not None and scales.size:
        fixed = orth((gauge.toarray()[:, is_felt] * scales).T)
        unresolved = unresolved - fixed @ (fixed.T @ unresolved)
    is_open = (unresolved**2).sum(axis=1) > _LEAST_SHARE
    errors = np.full(len(whole), np.inf)
    errors[is_felt] = np.where(is_open, np.inf, np.sqrt(variances / count) / scales)
    return errors
