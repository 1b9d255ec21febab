"""Maximum-likelihood weights from samples or moments."""

import math
import time
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand
from wickgraph.inference import moments as data
from wickgraph.inference.information import covariance_of_statistics, standard_errors_from
from wickgraph.inference.likelihood import MOMENT_GOAL, Likelihood, Problem
from wickgraph.inference.missing import Completion
from wickgraph.inputs.types import GivenLike, NumbersLike
from wickgraph.models.dimer.matching_states import on_all_edges
from wickgraph.models.dimer.model import Dimer
from wickgraph.models.dimer.reduction import no_matching
from wickgraph.models.evidence import DIMERS, SPINS
from wickgraph.models.ising.conditioned import Part, part_of
from wickgraph.models.ising.model import Ising
from wickgraph.models.states import posed
from wickgraph.routes.choice import PFAFFIAN
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import WickgraphError, brief
from wickgraph.runtime.isolation import isolated
from wickgraph.runtime.tabular import Tabular
from wickgraph.topology.graph import vertex_numbers

_MOST_WEIGHTS_FOR_ERRORS = 1000  # unless they are asked for; each takes a second derivative
_NUDGE = 0.05  # of a weight that no sample shows, since 0 is a saddle


@dataclass(frozen=True)
class Fit(Tabular):
    """What `fit` returns.

    Attributes:
        weights: [edge] As the model's `evaluate` takes them. Ising couplings are for beta = 1.
        log_likelihood: The mean for each sample, without the penalty.
        converged: Whether the model's moments match those of the data.
        fields: [vertex] If any were fitted. The other spins have 0.
        standard_errors: [edge] Of `weights`, or None. One is infinite if the data do not determine that weight.
        field_standard_errors: [vertex] The same for `fields`.
    """

    weights: Array
    log_likelihood: float
    converged: bool
    fields: Array | None = None
    standard_errors: Array | None = None
    field_standard_errors: Array | None = None

    def _columns(self) -> tuple[tuple[int, ...], dict[str, Any]]:
        """A row for each edge, and then for each vertex."""
        values, errors = [self.weights], [self.standard_errors]
        if self.fields is not None:
            values, errors = [*values, self.fields], [*errors, self.field_standard_errors]
        columns = {
            "kind": np.repeat(["weight", "field"][: len(values)], list(map(len, values))),
            "number": np.concatenate([np.arange(len(each)) for each in values]),
            "value": np.concatenate(values),
            "standard_error": None if errors[0] is None else np.concatenate(list(map(np.asarray, errors))),
        }
        return (sum(map(len, values)),), columns


@dataclass(frozen=True)
class _Options:
    l2: float
    deadline: float
    has_errors: bool | None


def _solve(problem: Problem, options: _Options, count: int, is_inside: bool, resolution: float | None = None) -> Fit:
    """For `count` samples. Dimers have a `resolution` of their moments."""
    with budget.counting(-math.log(MOMENT_GOAL)) as advance:
        likelihood = Likelihood(problem, options.l2, options.deadline, advance)
        best, converged = likelihood.maximum(is_inside or options.l2 > 0, resolution or 0)
        weights, errors, demand = best.point * likelihood.scale, None, Demand(gradient=True)
        log_z = problem.route.settle(Rows.of(weights), Demand()).log_z[0]
        log_likelihood = float(problem.of_data(weights, demand)[0] - log_z)
        if count and (len(weights) <= _MOST_WEIGHTS_FOR_ERRORS if options.has_errors is None else options.has_errors):
            with budget.until(options.deadline) if options.has_errors is None else budget.limits():
                if problem.completion:  # the samples' scores have the information as their covariance
                    statistics = problem.completion.expected_statistics(weights, demand)
                    statistics -= statistics.mean(axis=0)
                    information = statistics.T @ statistics / count
                else:
                    information = covariance_of_statistics(problem.route, weights)
                information += options.l2 * np.eye(len(weights))
                errors = standard_errors_from(information, count, has_gauge=resolution is not None)
    return Fit(weights, log_likelihood, converged, standard_errors=errors)


def _with_evidence(states: Array, given: Array | None, free: int) -> Array:
    if given is None:
        return states
    if len(wrong := np.argwhere((given != free) & (states != free) & (states != given))):
        raise WickgraphError(
            "invalid_data", f"samples[{wrong[0, 0]}][{wrong[0, 1]}] is against given. Correct one of the two."
        )
    return np.where(given == free, states, given)


def _spin_problem(part: Part, method: str, states: Array | None, moments: Any) -> Problem:
    """For the model in which the fields and the given spins have become couplings."""
    model, graph, completion, start = part.model, part.model.graph, None, None

    def name_of(number: int) -> str:
        is_field = number >= graph.edge_count
        return f"the field of {brief(graph.vertices[model.terms[number, 0]])}" if is_field else f"edge {number}"

    if states is None:
        means = data.read_moments(graph, True, moments, len(model.terms) - graph.edge_count) * part.signs[0]
    else:
        spins = np.pad(states[:, model.is_free[:-1]], ((0, 0), (0, 1)), constant_values=1)
        statistics = spins[:, model.edges[:, 0]] * spins[:, model.edges[:, 1]]
        means = statistics.mean(axis=0)
        if not spins.all():
            completion = Completion.of_spins(model.edges, spins)
            start = _NUDGE * np.random.default_rng(0).uniform(1, 2, len(means)) * ~statistics.any(axis=0)
    route = model.way(method, gradient=True).route
    return Problem(route, means, np.maximum(1 - means**2, 1e-14), name_of, completion, start)


def _of_spins(part: Part, method: str, states: Array | None, moments: Any, options: _Options) -> Fit:
    problem, model, graph, is_inside = _spin_problem(part, method, states, moments), part.model, part.model.graph, False
    if options.l2 == 0 and not problem.completion:
        labels = [label for label, is_free in zip(graph.vertices, model.is_free, strict=False) if is_free]
        labels += ["the fixed spin"] * model.fixed_spins
        with budget.until(max(options.deadline, time.monotonic() + 0.5)):
            is_inside = data.require_inside_cut_polytope(labels, model.edges, problem.means, problem.name_of)
    found = _solve(problem, options, 0 if states is None else len(states), is_inside and model.is_planar)

    def split(values: Array | None) -> tuple[Any, Any]:
        if values is None or len(values) == graph.edge_count:
            return values, None
        by_vertex = np.zeros(graph.vertex_count)
        by_vertex[model.terms[graph.edge_count :, 0]] = values[graph.edge_count :]
        return values[: graph.edge_count], by_vertex

    (weights, fields), errors = split(found.weights * part.signs[0]), split(found.standard_errors)
    return Fit(weights, found.log_likelihood, found.converged, fields, *errors)


def _of_dimers(
    model: Dimer, method: str, states: Array | None, means: Array, resolution: float, options: _Options
) -> Fit:
    """For log-weights."""
    route, completion = model._route(method, 1), None
    uniform = route.settle(Rows.of(np.zeros(model.weight_count)), Demand(gradient=True))
    if uniform.sign[0] == 0:
        raise no_matching()
    if states is not None and (states == DIMERS.free).any():
        completion, means = Completion.of_dimers(model.graph, states), uniform.gradient[0]
    else:
        covering = data.covering_each_vertex(model.graph, means, resolution)
        if options.l2 == 0 and len(unseen := np.flatnonzero((uniform.gradient[0] > MOMENT_GOAL / 100) & (means == 0))):
            raise data.diverges(f"edge {unseen[0]} is never matched, so its log-weight has no lower bound", unseen)
        means = means if options.l2 > 0 else covering
    problem = Problem(route, means, np.maximum(means * (1 - means), 1e-4), "edge {}".format, completion)
    return _solve(problem, options, 0 if states is None else len(states), False, resolution)


def _of_given_dimers(model: Dimer, method: str, rows: Rows, states: Any, moments: Any, options: _Options) -> Fit:
    means = data.read_moments(model.graph, False, moments, 0) if states is None else (states == 1).mean(axis=0)
    resolution = data.resolution_of(means) if states is None else 0.0

    def fit_part(part: Dimer, _: Rows, is_kept: Array, __: Any) -> Fit:
        found = _of_dimers(
            part, method, None if states is None else states[:, is_kept], means[is_kept], resolution, options
        )
        weights = on_all_edges(found.weights, is_kept)
        errors = None if found.standard_errors is None else on_all_edges(found.standard_errors, is_kept)
        if errors is not None:
            errors = np.where(is_kept, errors * (1 if model.log_weights else np.exp(weights)), np.inf)
        weights = weights if model.log_weights else np.exp(weights)
        return Fit(weights, found.log_likelihood, found.converged, standard_errors=errors)

    return model._in_logarithms._in_parts(rows, fit_part)


def _fitted_fields(model: Any, fields: Any) -> Array | None:
    """[vertex], with 1 for the spins whose field is wanted."""
    if isinstance(fields, bool | np.bool_) or fields is None:
        return np.ones(model.graph.vertex_count) if fields else None
    if isinstance(fields, str) or not isinstance(fields, Iterable):
        raise WickgraphError("invalid_data", f"fields: got {brief(fields)}. Give True, or a list of vertices.")
    labels = fields.tolist() if hasattr(fields, "tolist") else list(fields)
    return 1.0 * np.isin(np.arange(model.graph.vertex_count), vertex_numbers(model.graph, labels, "fields"))


@isolated
def fit(
    model: Ising | Dimer,
    samples: NumbersLike | None = None,
    *,
    moments: NumbersLike | None = None,
    l2: float = 0.0,
    time_limit: float = math.inf,
    fields: bool | Iterable[Hashable] = False,
    given: GivenLike | None = None,
    method: str | None = None,
    standard_errors: bool | None = None,
) -> Fit:
    """Find the weights of maximum likelihood.

    Args:
        model: An Ising or dimer model.
        samples: [sample, vertex] spins of +-1, or for dimers [sample, edge] of 0 or 1. A value that is masked, None or
            missing in a DataFrame is summed over, which assumes that it is missing at random.
        moments: In place of samples, [edge]: each edge's mean s s', or its chance of being matched. The means of the
            spins that have a field follow, in the order of the vertices.
        l2: The penalty is l2 / 2 times the sum of the squared couplings and fields, or log-weights.
        time_limit: After so many seconds, the best weights so far come back with `converged` false.
        fields: True to fit a field for every spin, or a list of the vertices that have one.
        given: Spins or dimers that were held fixed in all samples.
        method: As in `evaluate`. By default it is "auto" with fields, and "pfaffian" without.
        standard_errors: Whether to compute them, which needs samples. By default it is done for up to 1,000 weights.

    Returns:
        The weights and their likelihood.

    >>> wg.fit(wg.Ising([(0, 1), (1, 2)]), moments=np.tanh([0.5, -1])).weights
    array([ 0.5, -1. ])
    """
    options = _Options(l2, time.monotonic() + time_limit, standard_errors)
    marks = _fitted_fields(model, fields) if hasattr(model, "graph") else None
    method = method or (PFAFFIAN if marks is None else "auto")
    question, rows = posed(model, "fit", 0, None, marks, given, method, False)
    if not 0 <= l2 < math.inf:
        raise WickgraphError("invalid_data", f"l2: got {brief(l2)}. Give a finite number of 0 or more.")
    if (samples is None) == (moments is None) or (samples is None and standard_errors):
        raise WickgraphError("invalid_data", "Give either samples or moments. Standard errors need samples.")
    coding, states = SPINS if isinstance(model, Ising) else DIMERS, None
    if samples is not None:
        states = _with_evidence(data.read_samples(model.graph, coding, samples), rows.cases, coding.free)
    if isinstance(model, Ising):
        return _of_spins(part_of(model.graph, question, rows), method, states, moments, options)
    return _of_given_dimers(model, method, rows, states, moments, options)
