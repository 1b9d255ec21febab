"""One fit: what it gets, and the way from its data to its result."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from wickgraph.accuracy.rows import Rows
from wickgraph.inference.information import covariance_of_statistics, standard_errors_from
from wickgraph.inference.likelihood import Data, Likelihood
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.tabular import Tabular

_MOST_WEIGHTS_FOR_ERRORS = 1000  # unless they are asked for; each takes a second derivative


@dataclass(frozen=True)
class Fit(Tabular):
    """What `fit` returns. For a batch, each attribute has a first axis for the rows.

    Attributes:
        weights: As the model's `evaluate` takes them. Couplings are for beta = 1.
        log_likelihood: The mean for each sample, without the penalty.
        converged: Whether the model's moments match those of the data, at weights that are not running away.
        fields: [vertex] If any were fitted, or for Potts [vertex, state]. The other vertices have 0.
        standard_errors: Of `weights`, or None. One is infinite if the data do not determine that weight.
        field_standard_errors: The same for `fields`.
    """

    weights: Array
    log_likelihood: float | Array
    converged: bool | Array
    fields: Array | None = None
    standard_errors: Array | None = None
    field_standard_errors: Array | None = None

    def __columns__(self) -> tuple[tuple[int, ...], dict[str, Any]]:
        """A row for each edge, and then for each vertex."""
        values, errors = [self.weights], [self.standard_errors]
        if self.fields is not None:
            flat = (*self.weights.shape[:-1], -1)
            values.append(self.fields.reshape(flat))
            errors.append(None if self.field_standard_errors is None else self.field_standard_errors.reshape(flat))
        counts, joined = [each.shape[-1] for each in values], np.concatenate(values, axis=-1)
        columns = {
            "kind": np.broadcast_to(np.repeat(["weight", "field"][: len(values)], counts), joined.shape),
            "number": np.broadcast_to(np.concatenate(list(map(np.arange, counts))), joined.shape),
            "value": joined,
            "standard_error": None if errors[0] is None else np.concatenate(list(map(np.asarray, errors)), axis=-1),
        }
        return joined.shape, columns


@dataclass(frozen=True)
class Options:
    l2: float
    deadline: float
    has_errors: bool | None
    goal: float
    is_exact: bool = True  # whether the route's gradients are nearly as good as float64 allows


class Observed(NamedTuple):
    """What one fit gets: either states, in which a missing value is a free one, or moments."""

    states: Array | None
    counts: Array  # [sample], all above 0
    moments: Any
    start: Array | None  # natural weights, and then the fields that are fitted

    @property
    def total(self) -> float:
        return float(self.counts.sum())


def _standard_errors(problem: Data, weights: Array, count: float, l2: float) -> Array:
    whole = covariance_of_statistics(problem.route, weights)
    observed = problem.completion.information(weights, whole) if problem.completion else whole
    penalty = l2 * np.eye(len(weights))
    return standard_errors_from(observed + penalty, count, whole + penalty, None if l2 else problem.gauge)


def solve(problem: Data, options: Options, count: float, is_inside: bool = False, resolution: float = 0) -> Fit:
    """Fit `count` samples, or moments that may have been rounded to a `resolution`."""
    with budget.counting(-math.log(options.goal)) as advance:
        likelihood = Likelihood(problem, options.l2, options.deadline, advance, options.goal, options.is_exact)
        best, converged = likelihood.maximum(is_inside or options.l2 > 0, resolution)
        weights = best.point * likelihood.scale
        log_z = problem.route.settle(Rows.of(weights), likelihood.demand).log_z[0]
        log_likelihood = float(problem.of_data(weights, likelihood.demand)[0] - log_z)
        errors = None
        if count and (len(weights) <= _MOST_WEIGHTS_FOR_ERRORS if options.has_errors is None else options.has_errors):
            with budget.until(options.deadline) if options.has_errors is None else budget.limits():
                errors = _standard_errors(problem, weights, count, options.l2)
    return Fit(weights, log_likelihood, converged, standard_errors=errors)
