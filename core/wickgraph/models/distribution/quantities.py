"""A distribution's quantities, as formulas in a framework over the checked ln Z and its gradient.

A state has the probability exp(point . statistics) / Z, where the point is beta times the couplings and fields, or the
edges' log-weights. The gradient of ln Z by the point is the mean of the statistics.

The formulas give all derivatives. They give the values too, except in the rows where their terms cancel too far.
Those come from `differences`.
"""

import math
import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from wickgraph.accuracy.route import Drawing
from wickgraph.accuracy.rows import GivenRows
from wickgraph.accuracy.settled import GRADIENT_TOLERANCE
from wickgraph.autodiff.on_host import mended
from wickgraph.autodiff.row_function import CallRows, Operands, RowFunction
from wickgraph.inputs.numbers import Weights
from wickgraph.inputs.states import given_rows, has_labels_or_gaps, read_states
from wickgraph.models.asking import Accuracy, Asking, read_lists, single_values
from wickgraph.models.distribution import differences
from wickgraph.models.distribution.differences import Allowance, means_beside
from wickgraph.models.events import EventSolver
from wickgraph.models.part import StatePart
from wickgraph.models.problem import Ladder, Problem
from wickgraph.models.solver import StateSolver
from wickgraph.models.traced import Parts, TracedProblem, by_label, holds_traced, with_one_sign
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import WickgraphError


def as_distribution(problem: TracedProblem) -> TracedProblem:
    """Refuse weights that give no distribution. Traced ones give NaN."""
    if problem.is_complex:
        raise WickgraphError("invalid_weights", "weights: a distribution needs real numbers. Use log_z for others.")
    weights = with_one_sign(problem.framework, problem.host.states, problem.parts.weights)
    return replace(problem, parts=problem.parts._replace(weights=weights)).broadcast()


def _natural(problem: TracedProblem) -> TracedProblem:
    if problem.host.natural is problem.host:
        return problem
    logs = problem.host.states.natural_weights(problem.framework, problem.parts.weights)
    question, epsilon = problem.question, _allowance(problem).epsilon
    if not problem.host.states.weighs_edges and epsilon > 1e-10:  # tables in float32 are of Wick form only so far
        tolerance, atol = max(question.accuracy.tolerance, 8 * epsilon), max(question.accuracy.atol, 64 * epsilon)
        question = question._replace(accuracy=Accuracy(tolerance, atol))
    return replace(problem, host=problem.host.natural, question=question, parts=problem.parts._replace(weights=logs))


def _point(problem: TracedProblem, operands: Operands) -> tuple[Any, Any]:
    """Give the natural weights with 0 for an edge that is masked, and which ones are."""
    xp = problem.framework.xp
    weights = problem.host.states.natural_weights(problem.framework, operands.weights)
    is_masked = (weights == -math.inf) & problem.host.natural.solver.may_mask
    return operands._replace(weights=xp.where(is_masked, 0, weights)).point, is_masked


def _posed(problem: TracedProblem) -> Callable[[Array, Array, Array], Problem]:
    """Give a function from the operands on the host to a problem with natural weights. It holds no traced array."""
    solver, question = problem.host.states, problem.question

    def posed(weights: Array, beta: Array, given: Array) -> Problem:
        solver.require_distribution(own := Weights(weights, weights))
        natural = solver.natural_rows(own)
        evidence = given_rows(solver.space, given) if question.has_evidence else None
        return Problem(
            Ladder(solver.natural), question, GivenRows.of(natural, beta if beta.size else None, given=evidence)
        )

    return posed


def _allowance(problem: TracedProblem) -> Allowance:
    return Allowance(problem.question.accuracy, float(problem.framework.xp.finfo(problem.parts.weights.dtype).eps))


def _has_cancelled(problem: TracedProblem, values: Any, size: Any, size_of_means: Any = 0.0) -> Any:
    """`size` is that of all terms, and `size_of_means` that of the weights by which means are multiplied."""
    xp, allowance, accuracy = problem.framework.xp, _allowance(problem), problem.question.accuracy
    errors = accuracy.tolerance * size + max(GRADIENT_TOLERANCE, accuracy.atol) * size_of_means
    is_good = (errors <= allowance.of_sweeps(xp, values)) & (
        2 * allowance.epsilon * size <= allowance.of_rounding(xp, values)
    )
    return ~(is_good & xp.isfinite(values))


def _within(problem: TracedProblem, values: Any, lowest: float | None, highest: float | None) -> Any:
    return problem.framework.with_slopes_of(problem.framework.xp.clip(values, lowest, highest), values)


def _states_in(problem: TracedProblem, states: Any) -> tuple[Any, Any]:
    """Give [..., vertex or edge] states, and a mask of their gaps if they have any."""
    framework, space, is_gap = problem.framework, problem.host.states.space, None
    if isinstance(states, Mapping) and holds_traced(framework, states):
        states = by_label(framework, space.axis, states, "states")
    elif has_labels_or_gaps(states):
        states, gaps, _ = read_states(space, states, "states")
        is_gap = np.array(gaps) if gaps.any() else None
    states = framework.array(states, problem.parts.weights)
    if tuple(states.shape[-1:]) != (space.axis.count,):
        raise space.wrong_shape(states.shape, "states")
    if space.has_spins:  # they may be coded as 0 and 1
        has_no_minus = framework.xp.broadcast_to((states >= 0).all(axis=-1)[..., None], states.shape)
        states = framework.xp.where((states == 0) & has_no_minus, -1, states)
    return states, is_gap


def _with_evidence(problem: TracedProblem, operands: Operands, states: Any, is_gap: Any) -> tuple[Any, Any]:
    """Give the states with the evidence in their gaps, and [..., 1] whether all their values agree with it."""
    xp, space = problem.framework.xp, problem.host.states.space
    given = operands.given if problem.question.has_evidence else xp.full_like(states, space.free)
    is_value = reduce(operator.or_, [states == value for value in space.values])
    agrees = (is_gap != 0) | (is_value & ((given == space.free) | (given == states)))
    return xp.where((is_gap == 0) & agrees, states, given), agrees.all(axis=-1)[..., None]


def log_prob(problem: TracedProblem, states: Any) -> Any:
    framework, xp, solver = problem.framework, problem.framework.xp, problem.host.states
    states, is_gap = _states_in(problem, states)
    has_gaps = is_gap is not None
    states, agrees = problem.call(
        partial(_with_evidence, problem), states, is_gap if has_gaps else np.zeros(solver.space.axis.count)
    )
    logs = [problem.log_z()[..., None]]
    if has_gaps:
        partial_states = replace(problem, parts=problem.parts._replace(given=states))
        logs.append(replace(partial_states, question=problem.question.with_more_evidence).log_z()[..., None])
    posed, allowance = _posed(problem), _allowance(problem)

    def on_host(weights: Array, beta: Array, given: Array, states: Array) -> Array:
        return differences.log_prob(allowance, has_gaps, posed(weights, beta, given), states)

    def formula(operands: Operands, states: Any, agrees: Any, log_z: Any, *of_partial_states: Any) -> Any:
        log_z = log_z[..., 0]
        if has_gaps:
            terms = of_partial_states[0]
            is_allowed = terms[..., 0] != -math.inf
        else:
            point, is_masked = _point(problem, operands)
            statistics = solver.statistics(xp, problem.question, states)
            terms = point * statistics
            is_allowed = solver.is_state(xp, states) & ~(is_masked & (statistics != 0)).any(axis=-1)
        is_allowed = is_allowed & (agrees[..., 0] != 0)
        values = terms.sum(axis=-1) - log_z
        is_needed = _has_cancelled(problem, values, abs(terms).sum(axis=-1) + abs(log_z)) & is_allowed
        is_needed = is_needed & (log_z > -math.inf) & ~xp.isnan(terms).any(axis=-1)
        values = mended(framework, values, is_needed, on_host, *operands[:3], states)
        return xp.where(is_allowed, _within(problem, values, None, 0), -math.inf)

    return problem.call(formula, states, agrees, *logs)


def _means_of(problem: TracedProblem, products: Ints, own_means: Any = None) -> Any:
    def of_terms() -> Any:
        return problem.log_z_and_slopes()[1] if own_means is None else own_means

    return means_beside(
        problem.host.states.terms(problem.question), products, of_terms, problem.products, problem.framework.xp
    )


def _with_slopes_at_zeros(problem: TracedProblem, operands: Operands, means: Any) -> Any:
    """Logarithms lose the slopes by a weight of 0. A mean is also its weight times the gradient, which has them."""
    framework, is_zero = problem.framework, operands.weights == 0
    nothing = framework.xp.zeros_like(operands.weights)

    def slopes_alone() -> Any:
        moving = framework.xp.where(is_zero, operands.weights, framework.constant(operands.weights))
        _, gradient = framework.checked(
            problem.host.function(problem.question), operands._replace(weights=moving), True
        )
        return framework.with_slopes_of(nothing, moving * gradient)

    has_zeros = framework.xp.broadcast_to(is_zero.any(axis=-1)[..., None], is_zero.shape)
    return means + framework.where_needed(has_zeros, slopes_alone, nothing)


def _zeros(xp: Any, count: int, operands: Operands) -> Any:
    """Give [..., count], with NaN in a row whose weights have one."""
    zero = xp.where(xp.isnan(operands.weights).any(axis=-1)[..., None], math.nan, 0 * operands.beta)
    return zero[..., np.zeros(count, np.int64)]


class _Marginals(RowFunction):
    """A row's weights are followed by room for its marginals, which come back in the place of their slopes."""

    def __init__(self, problem: TracedProblem, width: int, count: int) -> None:
        self._host, self._question = problem.host, problem.question
        self._width, self._count = width, count
        self.may_mask = problem.host.solver.may_mask

    def settle(self, rows: CallRows, gradient: bool) -> tuple[Array, Array]:
        own = GivenRows(
            rows.weights.take((slice(None), slice(self._width))), rows.beta, given=self._host.states.evidence(rows)
        )
        marginals = np.asarray(
            Problem(self._host, self._question, own).evaluate(Asking(frozenset(["marginals"]))).marginals
        )
        return np.zeros(len(rows)), np.pad(marginals.reshape(len(rows), self._count), ((0, 0), (self._width, 0)))


def _marginals(problem: TracedProblem, terms: Ints) -> Any:
    """The values are those of `evaluate`. Their slopes come from the gradient of ln Z, whose parts they add up."""
    framework, xp, count = problem.framework, problem.framework.xp, math.prod(terms.shape[:-1])

    def on_host(operands: Operands) -> Any:
        weights, beta, given, entry = map(framework.constant, operands)
        width, batch = weights.shape[-1], weights.shape[:-1]
        room = xp.broadcast_to(framework.array(np.zeros(count), weights), (*batch, count))
        longer = Operands(xp.concatenate([weights, room], axis=-1), beta, given, entry)
        return framework.checked(_Marginals(problem, width, count), longer, True)[1][..., width:].reshape(
            *batch, *terms.shape[:-1]
        )

    values = problem.call(on_host)
    if (terms < 0).all() or not any(framework.is_traced(part) for part in problem.parts[:3] if part is not None):
        return values
    return framework.with_slopes_of(values, _sums_of_slopes(problem, terms))


def _sums_of_slopes(problem: TracedProblem, terms: Ints) -> Any:
    xp, solver = problem.framework.xp, problem.host.states
    problem = _natural(problem) if solver.natural.name == solver.name else problem
    slopes = problem.with_all_fields().log_z_and_slopes()[1]
    if problem.host.natural is not problem.host:
        slopes = slopes * problem.parts.weights
    return xp.concatenate([slopes, xp.zeros_like(slopes[..., :1])], axis=-1)[..., terms].sum(axis=-1)


def mean(problem: TracedProblem) -> Any:
    solver, count = problem.host.states, problem.host.states.space.axis.count
    if solver.is_symmetric(problem.question):
        return problem.call(partial(_zeros, problem.framework.xp, count))
    if (terms := solver.marginal_terms(problem.question)) is not None:
        return _marginals(problem, terms)
    means = _means_of(_natural(problem), single_values(count))
    if solver.natural is solver or not problem.framework.is_traced(problem.parts.weights):
        return means
    return problem.call(partial(_with_slopes_at_zeros, problem), means)


def variance(problem: TracedProblem) -> Any:
    """Give that of each value whose mean `mean` gives."""
    means = mean(problem)
    return (1 - means) * (means - problem.host.states.space.values[0])


def _chances_of_lists(problem: TracedProblem, lists: Ints, values: tuple[int, ...]) -> Any:
    """Give [..., list] the probability that all members have one of these values, as that of states with gaps."""
    count = problem.host.states.space.axis.count
    is_gap = np.ones((len(lists), count + 1), bool)
    is_gap[np.arange(len(lists))[:, None], lists] = False
    is_gap, parts = is_gap[:, :-1], (None if part is None else part[..., None, :] for part in problem.parts)
    wider = replace(problem, parts=Parts(*parts))
    chances = (
        problem.framework.xp.exp(log_prob(wider, np.ma.array(np.full(is_gap.shape, value), mask=is_gap)))
        for value in values
    )
    total: Any = sum(chances)
    return total / problem.framework.array(
        np.broadcast_to(np.where(is_gap.all(axis=1), len(values), 1), total.shape), total
    )


def correlations(problem: TracedProblem, pairs: Any) -> Any:
    solver = problem.host.states
    lists = read_lists(solver.space.axis, pairs, "pairs")
    if isinstance(solver, EventSolver):
        return _chances_of_lists(problem, lists, solver.shared_values)
    return _means_of(problem, lists)


def entropy(problem: TracedProblem) -> Any:
    log_z, means = _natural(problem).log_z_and_slopes()
    posed, allowance = _posed(problem), _allowance(problem)

    def formula(operands: Operands, log_z: Any, means: Any) -> Any:
        point, _ = _point(problem, operands)
        log_z = log_z[..., 0]
        values = log_z - (point * means).sum(axis=-1)
        size = abs(point).sum(axis=-1)
        is_needed = _has_cancelled(problem, values, size + abs(log_z), size) & (log_z > -math.inf)
        values = mended(
            problem.framework,
            values,
            is_needed,
            lambda *own: differences.entropy(allowance, posed(*own)),
            *operands[:3],
        )
        return _within(problem, values, 0, None)

    return problem.call(formula, log_z[..., None], means)


def _has_same_states(first: StateSolver[StatePart], second: StateSolver[StatePart]) -> bool:
    if not (first.space.has_spins and second.space.has_spins):
        own, theirs = first.natural, second.natural
        is_alike = (own.name, own.weight_count, own.field_shape) == (
            theirs.name,
            theirs.weight_count,
            theirs.field_shape,
        )
        return is_alike and own.graph.edges == theirs.graph.edges
    return first.graph.vertices == second.graph.vertices


def divergence(problem: TracedProblem, other: TracedProblem | None) -> Any:
    framework, xp, solver = problem.framework, problem.framework.xp, problem.host.states
    if other is None or not _has_same_states(solver, other.host.states):
        message = "other: its states are not this model's. Give the same spins, or the same model on the same edges."
        raise WickgraphError("invalid_data", message)
    if problem.question.field_spins or other.question.field_spins:
        problem, other = problem.with_all_fields(), other.with_all_fields()
    natural = _natural(problem)
    log_z, means = natural.log_z_and_slopes()
    their_means = _means_of(natural, other.host.states.terms(other.question), means)
    posed, their_posed, allowance = _posed(problem), _posed(other), _allowance(problem)

    def on_host(*arrays: Array) -> Array:
        return differences.divergence(allowance, posed(*arrays[:3]), their_posed(*arrays[3:]))

    def formula(own: Operands, means: Any, their_means: Any, log_z: Any, their_log_z: Any, *others: Any) -> Any:
        theirs = Operands(*others)
        point, is_masked = _point(problem, own)
        their_point, is_masked_by_them = _point(other, theirs)
        logs = xp.concatenate([their_log_z, -log_z], axis=-1)
        values = (point * means).sum(axis=-1) - (their_point * their_means).sum(axis=-1) + logs.sum(axis=-1)
        size = abs(point).sum(axis=-1) + abs(their_point).sum(axis=-1)
        is_needed = _has_cancelled(problem, values, size + abs(logs).sum(axis=-1), size)
        # Only the host can say whether the other forbids a state that this one has.
        if solver.natural.may_mask:
            is_needed = is_needed | (is_masked_by_them & ~is_masked).any(axis=-1)
        if other.question.has_evidence:
            is_new = theirs.given != (own.given if problem.question.has_evidence else solver.space.free)
            is_needed = is_needed | (is_new & (theirs.given != solver.space.free)).any(axis=-1)
        is_needed = is_needed & (log_z[..., 0] > -math.inf) & ~xp.isnan(their_log_z[..., 0])
        return _within(problem, mended(framework, values, is_needed, on_host, *own[:3], *theirs[:3]), 0, None)

    return problem.call(
        formula, means, their_means, log_z[..., None], other.log_z()[..., None], *other.call(lambda operands: operands)
    )


def sample(problem: TracedProblem, key: Any, shape: Any) -> Any:
    axes = tuple(map(operator.index, shape if isinstance(shape, Iterable) else [shape]))
    count = math.prod(axes)
    states = problem.states(lambda own, seeds: own.draw(Drawing(count, seeds, batched=True)), key, count)
    for axis in range(states.ndim - 2, 0, -1):  # PyTorch's vmap has no moveaxis
        states = states.swapaxes(axis, axis - 1)
    return states.reshape((*axes, *states.shape[1:]))


def mode(problem: TracedProblem) -> Any:
    return problem.states(lambda own, _: own.lowest().states, None, 1)[..., 0, :]
