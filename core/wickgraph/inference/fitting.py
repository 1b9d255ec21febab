"""Maximum-likelihood weights from samples or moments."""

import math
import time
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from functools import singledispatch
from typing import Any

import numpy as np

from wickgraph.accuracy.rows import GivenRows, Rows
from wickgraph.accuracy.settled import Demand
from wickgraph.inference import moments as data
from wickgraph.inference.likelihood import MOMENT_GOAL, Data
from wickgraph.inference.missing import ByEvidence, Completion
from wickgraph.inference.model_sums import ModelSums
from wickgraph.inference.one_fit import Fit, Observed, Options, solve
from wickgraph.inference.table_fits import fit_potts, fit_tables, fit_wick
from wickgraph.inputs.numbers import Weights, common_length, read_rows
from wickgraph.inputs.states import read_weighted_samples, require_none
from wickgraph.inputs.types import GivenLike, NumbersLike, WeightsLike
from wickgraph.models.asking import USUAL_METHOD, Accuracy, Question
from wickgraph.models.dimer.model import DimerSolver
from wickgraph.models.edges.solver import EdgePart, EdgeSolver
from wickgraph.models.ising.part import SpinPart
from wickgraph.models.ising.solver import SpinSolver
from wickgraph.models.model import Model
from wickgraph.models.part import Part, StatePart
from wickgraph.models.potts.solver import PottsSolver
from wickgraph.models.problem import Problem, host_of, pose_real
from wickgraph.models.solver import Solver, StateSolver
from wickgraph.models.tables.solver import TableSolver
from wickgraph.models.wick.model import WickSolver
from wickgraph.routes.choice import MPS
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import IN_ROW, WickgraphError, brief, cause_of, no_state, row_error
from wickgraph.runtime.isolation import isolated
from wickgraph.topology.graph import Graph, vertex_numbers

_MOST_WEIGHTS_TO_WHITEN = 600
_SAMPLES_TO_WHITEN = 4  # for each weight
_SWEPT_GOAL = 1e-6  # for the moments with "mps", whose cost grows with each digit
_NUDGE = 0.05  # of a weight that no sample shows, since 0 is a saddle


def _with_evidence(states: Array, given: Array | None, free: int) -> Array:
    if given is None:
        return states
    if len(wrong := np.argwhere((given != free) & (states != free) & (states != given))):
        raise WickgraphError(
            "invalid_data", f"samples[{wrong[0, 0]}][{wrong[0, 1]}] is against given. Correct one of the two."
        )
    return np.where(given == free, states, given)


def _spin_data(part: SpinPart, given: Observed) -> Data:
    """For the model in which the fields and the given spins have become couplings."""
    model, graph, states = part.model, part.model.graph, given.states
    completion = covariance = None
    start = None if given.start is None else given.start * part.signs[0]

    def name_of(number: int) -> str:
        is_field = number >= graph.edge_count
        return f"the field of {brief(graph.vertices[model.terms[number, 0]])}" if is_field else f"edge {number}"

    if states is None:
        means = data.read_moments(graph, given.moments, -1, part.question.field_spins) * part.signs[0]
    else:
        spins = np.pad(states[:, model.is_free[:-1]], ((0, 0), (0, 1)), constant_values=1)
        statistics = spins[:, model.edges[:, 0]] * spins[:, model.edges[:, 1]]
        means = data.mean_of(statistics, given.counts)
        if not spins.all():
            completion = Completion.of_spins(model.edges, spins, given.counts)
            nudge = _NUDGE * np.random.default_rng(0).uniform(1, 2, len(means)) * ~statistics.any(axis=0)
            start = nudge if start is None else np.where(start == 0, nudge, start)
        elif len(means) <= min(_MOST_WEIGHTS_TO_WHITEN, len(states) / _SAMPLES_TO_WHITEN):
            covariance = data.covariance_of(statistics, given.counts, means)
    route = part.way(1, gradient=True).route
    return Data(route, means, np.maximum(1 - means**2, 1e-14), name_of, completion, start, covariance=covariance)


@singledispatch
def _fitted(solver: Solver[Part], problem: Problem, given: Observed, options: Options) -> Fit:
    raise NotImplementedError


@_fitted.register
def _of_spins(solver: SpinSolver, posed: Problem, given: Observed, options: Options) -> Fit:
    part = solver.in_parts(posed.question, posed.rows, lambda part: part)
    problem = _spin_data(part, given)
    model, graph = part.model, solver.graph
    is_inside = False
    if options.l2 == 0 and not problem.completion:
        labels = [label for label, is_free in zip(graph.vertices, model.is_free, strict=False) if is_free]
        labels += ["the fixed spin"] * model.fixed_spins
        with budget.until(max(options.deadline, time.monotonic() + 0.5)):
            is_inside = data.require_inside_cut_polytope(labels, model.edges, problem.means, problem.name_of)
    found = solve(problem, options, given.total, is_inside and model.is_planar)

    def split(values: Array | None) -> tuple[Any, Any]:
        if values is None or len(values) == graph.edge_count:
            return values, None
        by_vertex = np.zeros(graph.vertex_count)
        by_vertex[model.terms[graph.edge_count :, 0]] = values[graph.edge_count :]
        return values[: graph.edge_count], by_vertex

    (weights, fields), errors = split(found.weights * part.signs[0]), split(found.standard_errors)
    return Fit(weights, found.log_likelihood, found.converged, fields, *errors)


def _edge_data(part: EdgePart, states: Array | None, means: Array, l2: float) -> Data:
    """Give the data for log-weights, with nothing yet for missing values."""
    route = part.way(1, gradient=True).route
    uniform = route.settle(Rows.of(np.zeros(part.width)), Demand(gradient=True))
    if uniform.sign[0] == 0:
        raise no_state()
    chances = uniform.gradient[0]
    if states is not None and (states < 0).any():
        means = chances
    elif l2 == 0 and len(unseen := np.flatnonzero((chances > MOMENT_GOAL / 100) & (means == 0))):
        unseen = unseen if part.is_kept is None else np.flatnonzero(part.is_kept)[unseen]
        raise data.diverges(f"edge {unseen[0]} is never matched, so its log-weight has no lower bound", unseen)
    return Data(route, means, np.maximum(means * (1 - means), 1e-4), "edge {}".format)


@singledispatch
def _of_log_weights(solver: EdgeSolver, problem: Data, given: Observed, options: Options, resolution: float) -> Fit:
    """Fit the edges that the evidence keeps."""
    if given.states is not None and (given.states < 0).any():
        problem = problem._replace(completion=ByEvidence(ModelSums(solver, Question()), given.states, given.counts))
    return solve(problem, options, given.total, resolution=resolution)


@_of_log_weights.register
def _of_dimers(solver: DimerSolver, problem: Data, given: Observed, options: Options, resolution: float) -> Fit:
    """A factor at a vertex changes no probability, and the moments there must add up to 1."""
    if given.states is not None and (given.states < 0).any():
        problem = problem._replace(completion=Completion.of_dimers(solver.graph, given.states, given.counts))
    else:
        covering = data.covering_each_vertex(solver.graph, problem.means, resolution)
        problem = problem if options.l2 > 0 else problem._replace(means=covering)
    problem = problem._replace(gauge=data.incidence_of(solver.graph).T)
    return solve(problem, options, given.total, resolution=resolution)


@_fitted.register
def _of_edges(solver: EdgeSolver, posed: Problem, given: Observed, options: Options) -> Fit:
    if (states := given.states) is None:
        means = data.read_moments(solver.graph, given.moments, 0)
    else:
        means = data.mean_of((states == 1).view(np.int8), given.counts)
    rows = GivenRows.of(np.zeros(solver.graph.edge_count), given=posed.rows.given)
    part = solver.natural.in_parts(posed.question, rows, lambda part: part)
    is_kept = np.ones(solver.graph.edge_count, bool) if part.is_kept is None else part.is_kept
    own_states = None if states is None else states[:, is_kept]
    problem = _edge_data(part, own_states, means[is_kept], options.l2)
    if given.start is not None:
        problem = problem._replace(start=np.where(given.start == -math.inf, 0, given.start)[is_kept])
    resolution = data.resolution_of(means) if states is None else 0.0
    found = _of_log_weights(part.solver, problem, given._replace(states=own_states), options, resolution)
    logs = part.by_weight(found.weights)
    weights, count = solver.from_natural(logs), solver.weights_of_an_edge
    if found.standard_errors is None:
        return replace(found, weights=weights)
    errors = np.where(is_kept, part.by_weight(found.standard_errors), np.inf).repeat(count) / count
    return replace(found, weights=weights, standard_errors=errors * (1 if solver.log_weights else np.abs(weights)))


_fitted.register(PottsSolver, fit_potts)
_fitted.register(TableSolver, fit_tables)
_fitted.register(WickSolver, fit_wick)


def fitted_spins(graph: Graph, fields: Any) -> Ints | None:
    """Read which spins are to have a field."""
    if isinstance(fields, bool | np.bool_) or fields is None:
        return np.arange(graph.vertex_count) if fields else None
    if isinstance(fields, str) or not isinstance(fields, Iterable):
        raise WickgraphError("invalid_data", f"fields: got {brief(fields)}. Give True, or a list of vertices.")
    return vertex_numbers(graph, fields.tolist() if hasattr(fields, "tolist") else list(fields), "fields")


def require_penalty(l2: float) -> None:
    if not 0 <= l2 < math.inf:
        raise WickgraphError("invalid_data", f"l2: got {brief(l2)}. Give a finite number of 0 or more.")


def read_start(solver: StateSolver[StatePart], start: Any, field_spins: Sequence[int]) -> Array:
    """Read [row, weight] as the model takes them, followed by the fields of these spins."""
    weights, fields = (start.weights, start.fields) if isinstance(start, Fit) else (start, None)
    width = solver.weight_count + len(field_spins)
    if field_spins and isinstance(weights, np.ndarray | list) and np.shape(weights)[-1:] == (width,):
        rows = read_rows(weights, width, "the couplings, and then the fields", "start").floats
    else:
        try:
            rows = solver.read(weights).floats
        except WickgraphError as error:
            raise WickgraphError(error.code, f"start: {error}", **error.details) from None
        own = (
            np.zeros((len(rows), len(field_spins)))
            if fields is None
            else np.reshape(fields, (len(rows), -1))[:, list(field_spins)]
        )
        rows = np.c_[rows, own]
    is_allowed = np.isreal(rows) & (np.isfinite(rows) | (rows == -math.inf) & solver.may_mask)
    is_negative = (rows.real < 0) & (solver.natural is not solver) & solver.weighs_edges
    require_none(~is_allowed | is_negative, "start", "is not allowed. Give a real weight")
    return np.asarray(rows.real)


def _rows_to_fit(
    problem: Problem, samples: Any, weights: Any, moments: Any, start: Any, batched: bool
) -> list[Observed]:
    solver, states = problem.host.states, None
    if samples is not None:
        states, weights = read_weighted_samples(solver.space, samples, weights, batched)
        states = _with_evidence(states, problem.rows.given, solver.space.free)
        if solver.has_constraints or not solver.space.has_spins:
            is_wrong = ~solver.is_state(np, states) & (states >= 0).all(axis=1)
            require_none(is_wrong, "samples", "is not a perfect matching, or other state of this model. Correct it")
    weights = np.ones((1, 0 if states is None else len(states))) if weights is None else weights
    moments = data.rows_of_moments(moments) if batched else [moments]
    if start is not None:
        start = read_start(solver, start, problem.question.field_spins)
        solver.require_distribution(Weights(start, start))
        start = solver.natural_rows(Weights(start, start))
    count = common_length(sample_weights=weights, moments=moments, start=start)
    if count != 1 and not batched:
        raise WickgraphError("invalid_data", "start: got several rows. Give one, or batched=True.")

    def row(number: int) -> Observed:
        counts = weights[number % len(weights)]
        own = None if states is None else states[counts > 0]
        return Observed(
            own,
            counts[counts > 0],
            moments[number % len(moments)],
            None if start is None else start[number % len(start)],
        )

    return list(map(row, range(count)))


def _stacked(fits: list[Fit]) -> Fit:
    columns = zip(*(vars(each).values() for each in fits), strict=True)
    stacked: list[Any] = [None if any(value is None for value in own) else np.array(own) for own in columns]
    return Fit(*stacked)


@isolated
def fit(
    model: Model,
    samples: NumbersLike | None = None,
    *,
    moments: NumbersLike | None = None,
    l2: float = 0.0,
    time_limit: float = math.inf,
    fields: bool | Iterable[Hashable] = False,
    given: GivenLike | None = None,
    method: str | None = None,
    standard_errors: bool | None = None,
    tolerance: float = 10 * MOMENT_GOAL,
    atol: float = 0.0,
    sample_weights: NumbersLike | None = None,
    start: "WeightsLike | Fit | None" = None,
    batched: bool = False,
) -> Fit:
    """Find the weights of maximum likelihood.

    Args:
        model: Any model that has weights. Tables stay of Wick form if the samples allow, unless `method` is another.
        samples: [sample, vertex or edge] states of the model. Columns may have labels, and
            one called "count" says how often each row was seen. Spins may be coded as 0 and 1. A value that is
            masked, None or NaN is summed over, which assumes that it is missing at random.
        moments: In place of samples, [edge]: each edge's mean s s', or its chance of being matched. The means of the
            spins that have a field follow, in the order of the vertices. For Potts and tables they are the means of
            what each term multiplies, and for a Wick model those of its tables.
        l2: The penalty is l2 / 2 times the sum of the squared couplings and fields, or log-weights.
        time_limit: After so many seconds, the best weights so far come back with `converged` false.
        fields: True to fit a field for every spin, or a list of the vertices that have one.
        given: Values that were held fixed in all samples.
        method: As in `evaluate`. By default it is "auto" with fields, and else the model's own. With "mps" the
            tolerance is at least 1e-5, and standard errors come only if they are asked for.
        standard_errors: Whether to compute them, which needs samples. By default it is done for up to 1,000 weights.
        tolerance, atol: The fit has converged once no moment misses the data's by more than the larger of these.
        sample_weights: [sample] How often each was seen. They need not be whole, and for standard errors their sum
            counts as the number of samples.
        start: First weights, as the model takes them, or an earlier `Fit`. The fitted fields may follow the couplings.
        batched: Whether to make several fits. `sample_weights`, `moments` and `start` then have a row for each, or one
            for all. The time limit is for all together.

    Returns:
        The weights and their likelihood.

    >>> wg.fit(wg.Ising([(0, 1), (1, 2)]), moments=np.tanh([0.5, -1])).weights
    array([ 0.5, -1. ])
    """
    goal = Accuracy(tolerance, atol).allowed_error(0) / 10
    options = Options(l2, time.monotonic() + time_limit, standard_errors, goal)
    solver = host_of(model, "fit").states
    spins = fitted_spins(solver.graph, fields)
    marks = None if spins is None else np.zeros(solver.field_shape)
    if marks is not None:
        marks[spins] = 1
    method = method or (USUAL_METHOD if spins is None else "auto")
    problem = pose_real(model, "fit", np.zeros(solver.weight_count), fields=marks, given=given, method=method)
    if method == MPS:
        options = Options(l2, options.deadline, bool(standard_errors), max(goal, _SWEPT_GOAL), is_exact=False)
    require_penalty(l2)
    if (samples is None) == (moments is None) or (samples is None and (standard_errors or sample_weights is not None)):
        message = "Give either samples or moments. Standard errors and sample_weights need samples."
        raise WickgraphError("invalid_data", message)
    rows = _rows_to_fit(problem, samples, sample_weights, moments, start, batched)
    if not batched:
        return _fitted(solver, problem, rows[0], options)
    if not rows:
        raise WickgraphError("invalid_data", "The batch has no rows. Give at least one.")

    def fit_row(numbers: range) -> Fit:
        try:
            return _fitted(solver, problem, rows[numbers[0]], options)
        except WickgraphError as error:
            details = {name: value for name, value in error.details.items() if name not in ("row", "rows")}
            raise row_error(type(error), error.code, IN_ROW, numbers[0], cause_of(error), **details) from None

    return _stacked(workers.map_chunks(fit_row, workers.chunks_of(range(len(rows)), 1), workers.worker_count()))
