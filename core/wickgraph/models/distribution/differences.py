"""Log-probabilities, entropies and divergences on the ladder, for the rows in which their terms cancel.

Each is a short sum of logarithms of Z and of weights times means. The sum is written once, and is taken first in
floats from sharper sweeps, and then in fractions from balls.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import flint
import numpy as np

from wickgraph.accuracy.ladder import FLOAT_BITS, Outcome, Rung, all_good, climb, none_good, renumbered
from wickgraph.accuracy.route import Route
from wickgraph.accuracy.rows import GivenRows, Rows
from wickgraph.accuracy.rungs import Quantity, bits_short
from wickgraph.accuracy.settled import DEFAULT_TOLERANCE, GRADIENT_TOLERANCE, Demand
from wickgraph.inputs.numbers import as_floats
from wickgraph.kernel.exact.numbers import Numbers, Undecided
from wickgraph.models.asking import Accuracy, Asking
from wickgraph.models.part import StatePart
from wickgraph.models.problem import Problem
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.topology.graph import Graph
from wickgraph.topology.sources import EdgeSource

MARGIN = 1e4  # of these differences' tolerance over that of ln Z
_SHARPEST_IN_FLOATS = 1e-12
_LARGEST_IN_FLOATS = 1e12
_MOST_WEIGHTS_TO_CONTRACT = 600
_QUICK_CONTRACTION = 0.02  # seconds, in floats


class Allowance(NamedTuple):
    """The errors that a difference may have."""

    accuracy: Accuracy
    epsilon: float  # of the caller's floats

    def of_sweeps(self, xp: Any, values: Any) -> Any:
        """Give what the errors of ln Z and of the means may add up to, by their own estimates."""
        return self._of(xp, values, MARGIN * self.accuracy.tolerance)

    def of_rounding(self, xp: Any, values: Any) -> Any:
        """Give what may be lost in rounding, which is no mere estimate."""
        return self._of(xp, values, self.accuracy.tolerance)

    def _of(self, xp: Any, values: Any, tolerance: float) -> Any:
        return xp.clip(max(tolerance, 16 * self.epsilon) * xp.clip(abs(values), 1, None), self.accuracy.atol, None)


def _as_fraction(ball: Any, allowed: float) -> Fraction:
    mantissa, exponent = map(int, ball.mid().man_exp())
    is_negligible = exponent + mantissa.bit_length() < math.log2(allowed)  # and far too long to write out
    return Fraction(0) if is_negligible else mantissa * Fraction(2) ** exponent


@dataclass(frozen=True)
class _LogZAndMeans(Quantity[Route, Rows]):
    """A row's answer is ln Z and then any means, as fractions that are right to an absolute error."""

    allowed: float
    gradient: bool

    def in_floats(self, route: Route, rows: Rows, parts: int) -> Outcome:
        return none_good(rows)

    def in_balls(self, route: Route, row: Rows, numbers: Numbers) -> tuple[Array, int]:
        (z,), slopes = route.in_numbers(row.scaled_in(numbers)[0], numbers, self.gradient)
        if not z > 0:
            raise Undecided
        balls = [z.log(), *(slopes / z)]
        short = max(bits_short(ball.rad(), flint.arb(self.allowed)) for ball in balls)
        return np.array([[_as_fraction(ball, self.allowed) for ball in balls]]), min(short, numbers.bits or 0)


def _without_masks(rows: Rows) -> Rows:
    return Rows.of(np.where(rows.weights.floats == -np.inf, 0, rows.weights.floats), rows.beta)


@dataclass(frozen=True)
class _InFloats:
    """ln Z and the means are right to `goal`, relative to their sizes or to 1."""

    goal: float

    def point(self, rows: Rows) -> Array:
        return np.asarray(_without_masks(rows).scaled())

    def _of_part(self, gradient: bool, part: StatePart) -> tuple[Array, Array]:
        tolerances = min(self.goal, DEFAULT_TOLERANCE), min(self.goal, GRADIENT_TOLERANCE)
        return part.derivatives(Demand(tolerances[0], gradient, gradient_tolerance=tolerances[1], gradient_scale=1))

    def sums(self, problem: Problem, gradient: bool = False) -> tuple[Array, Array]:
        """Give [row] ln Z, and if asked [row, weight] the means of the terms."""
        first, which = problem.rows.distinct()
        log_z, means = problem.host.states.in_parts(
            problem.question, problem.rows[first], partial(self._of_part, gradient)
        )
        return log_z[which], means[which]

    def foreign_means(self, problem: Problem, pairs: Ints) -> Array:
        """Give [row, pair] for pairs of spins that are no terms of the model."""
        question = problem.question._replace(
            accuracy=Accuracy(max(self.goal / problem.graph.vertex_count, 1e-15), self.goal)
        )
        return np.asarray(replace(problem, question=question).evaluate(Asking(frozenset(), pairs)).correlations)


class _InFractions(_InFloats):
    """`goal` is absolute."""

    def point(self, rows: Rows) -> Array:
        exact: Any = np.frompyfunc(Fraction, 1, 1)
        return np.asarray(exact(_without_masks(rows).weights.floats) * exact(rows.betas))

    def _of_part(self, gradient: bool, part: StatePart) -> tuple[Array, Array]:
        """A Pfaffian of frustrated couplings loses as many bits as they are large, and a contraction loses none."""
        way = part.contraction(1, gradient) if part.rows.weights.floats.shape[1] <= _MOST_WEIGHTS_TO_CONTRACT else None
        if way is None or way.seconds > _QUICK_CONTRACTION:
            way = part.way(len(part.rows), gradient)
        answers = climb(Rows.beside(part.rows), way.route.rungs(_LogZAndMeans(self.goal, gradient))).answers
        return answers[:, 0], part.by_weight(answers[:, 1:]) if gradient else answers[:, :0]

    def foreign_means(self, problem: Problem, pairs: Ints) -> Array:
        """They become terms with a weight of 0."""
        graph, question, rows = problem.graph, problem.question, problem.rows
        is_field = pairs.max(axis=1) == graph.vertex_count
        edges = EdgeSource(np.r_[pairs[~is_field], graph.edge_indices])
        host = problem.host.of(type(problem.host.solver)(Graph(edges, range(graph.vertex_count))))
        wider = question._replace(
            method="auto", field_spins=(*question.field_spins, *pairs[is_field].min(axis=1).tolist())
        )
        counts = int(np.sum(~is_field)), int(is_field.sum())
        weights = np.pad(rows.weights.floats, ((0, 0), counts))
        _, means = self.sums(Problem(host, wider, GivenRows.of(weights, rows.beta, given=rows.given)), True)
        found = np.empty((len(means), len(pairs)), object)
        found[:, ~is_field] = means[:, : counts[0]]
        found[:, is_field] = means[:, means.shape[1] - counts[1] :]
        return found


Terms = Callable[[_InFloats, Ints], Array]
"""From an arithmetic and some places in the batch to [row, term], whose sums are wanted."""


@np.errstate(all="ignore")
def _summed(terms_of: Terms, problems: list[Problem], allowance: Allowance) -> Array:
    # No ln Z is larger than the sum of its weights and its number of values.
    sizes: Any = sum(
        np.abs(_InFloats(0).point(each.rows)).sum(axis=1) + each.host.states.space.axis.count + 1 for each in problems
    )
    sizes = 2 * np.minimum(sizes, 1e308 / 2)

    def in_floats(places: Ints) -> Outcome:
        goal = max(float(allowance.of_sweeps(np, 0.0)) / sizes[places].max(), _SHARPEST_IN_FLOATS)
        with renumbered(places):
            terms = terms_of(_InFloats(goal), places)
        values = terms.sum(axis=1)
        good = goal * sizes[places] <= 1.001 * allowance.of_sweeps(np, values)
        good &= 2.0**-50 * np.abs(terms).sum(axis=1) <= allowance.of_rounding(np, values)
        return Outcome(values, good)

    def in_fractions(places: Ints) -> Outcome:
        with renumbered(places):
            terms = terms_of(_InFractions(max(2.0**-56 / sizes[places].max(), 1e-323)), places)
        return all_good(as_floats(terms.sum(axis=1)))

    rungs = [
        Rung(in_floats, suits=lambda places: sizes[places] <= _LARGEST_IN_FLOATS),
        Rung(in_fractions, FLOAT_BITS + 1),
    ]
    return np.asarray(climb(np.arange(len(sizes)), rungs).answers)


def _at(problem: Problem, places: Ints) -> Problem:
    return replace(problem, rows=problem.rows[places])


def log_prob(allowance: Allowance, has_gaps: bool, problem: Problem, states: Array) -> Array:
    """`states` agree with the problem's evidence and include it. If they have gaps, those are summed over."""
    states = states.astype(np.int8)
    question = problem.question.with_more_evidence
    partial_states = Problem(problem.host, question, replace(problem.rows, given=states))

    def terms(arithmetic: _InFloats, places: Ints) -> Array:
        log_z, _ = arithmetic.sums(_at(problem, places))
        if has_gaps:
            return np.column_stack([arithmetic.sums(_at(partial_states, places))[0], -log_z])
        statistics = problem.host.states.statistics(np, problem.question, states[places])
        return np.column_stack([arithmetic.point(problem.rows[places]) * statistics, -log_z])

    return _summed(terms, [problem], allowance)


def entropy(allowance: Allowance, problem: Problem) -> Array:
    def terms(arithmetic: _InFloats, places: Ints) -> Array:
        log_z, means = arithmetic.sums(_at(problem, places), gradient=True)
        return np.column_stack([log_z, -arithmetic.point(problem.rows[places]) * means])

    return _summed(terms, [problem], allowance)


def means_beside(
    terms: Ints, products: Ints, of_terms: Callable[[], Any], of_others: Callable[[Ints], Any], xp: Any
) -> Any:
    """Give [..., product]. Those that are terms of the model come from its gradient, which gives all at once."""
    if np.array_equal(terms, products):
        return of_terms()
    place_of = {pair: place for place, pair in enumerate(map(tuple, np.sort(terms, axis=1).tolist()))}
    is_pair = (products[:, 2:] == products[:, -1:]).all(axis=1)  # the rest is an even number of one spin
    pairs = map(tuple, np.sort(products[:, :2], axis=1).tolist())
    places = np.where(is_pair, np.array([place_of.get(pair, -1) for pair in pairs], np.int64), -1)
    if (is_other := places < 0).all():
        return of_others(products)
    if not is_other.any():
        return of_terms()[..., places]
    places[is_other] = len(terms) + np.arange(is_other.sum())
    return xp.concatenate([of_terms(), of_others(products[is_other])], axis=-1)[..., places]


def _demands(problem: Problem) -> Array:
    """Give [row, vertex or edge] the values that the evidence and the masks fix."""
    space, rows = problem.host.states.space, problem.rows
    demands = np.broadcast_to(space.free if rows.given is None else rows.given, (len(rows), space.axis.count))
    return np.where(rows.weights.floats == -np.inf, 0, demands) if problem.host.solver.may_mask else demands


def _has_forbidden_states(problem: Problem, other: Problem) -> Array:
    """Say for each row whether the other gives no chance to one of its states. No probability can tell that."""
    solver = problem.host.states
    if solver.marginal_terms(problem.question) is not None:
        places = np.arange(len(problem.rows))[:, None]
        return np.array([_has_a_state_against(_at(problem, place), _at(other, place)) for place in places], bool)
    wanted = _demands(other)
    is_new = (wanted != solver.space.free) & (wanted != _demands(problem))
    is_forbidden: Array = is_new.any(axis=1)
    if solver.has_constraints and len(places := np.flatnonzero(is_forbidden)):
        # The likeliest state under these scores goes against the other as much as any can.
        scores = np.where(problem.rows.weights.floats == -np.inf, -np.inf, is_new * (1.0 - 2 * wanted))
        contrary = replace(problem, rows=GivenRows.of(scores, given=problem.rows.given))
        states = _at(contrary, places).lowest().states[:, 0]
        is_forbidden[places] = (is_new[places] & (states != wanted[places])).any(axis=1)
    return is_forbidden


def _has_a_state_against(problem: Problem, other: Problem) -> bool:
    """Say the same of one row of any model, by whether Z is 0 under each piece of evidence that the other forbids."""
    solver, space = problem.host.states, problem.host.states.space
    own, theirs = (
        np.full(space.axis.count, space.free) if each.rows.given is None else each.rows.given[0]
        for each in (problem, other)
    )
    trials = list(
        solver.against((other.rows.weights.floats[0] == -np.inf) & (problem.rows.weights.floats[0] != -np.inf))
    )
    for place in np.flatnonzero((theirs != space.free) & (theirs != own)):
        trials += [
            np.where(np.arange(len(own)) == place, value, space.free)
            for value in space.values
            if value != theirs[place]
        ]
    question = problem.question._replace(method="auto", has_evidence=True)
    for trial in trials:
        if ((trial == space.free) | (own == space.free) | (trial == own)).all():
            given = np.where(trial == space.free, own, trial).astype(np.int8)[None]
            if (
                Problem(problem.host, question, replace(problem.rows, given=given))
                .evaluate(Asking(frozenset()))
                .sign[0]
            ):
                return True
    return False


def divergence(allowance: Allowance, problem: Problem, other: Problem) -> Array:
    own_terms, other_terms = (each.host.states.terms(each.question) for each in (problem, other))
    values = np.full(len(problem.rows), np.inf)
    if len(finite := np.flatnonzero(~_has_forbidden_states(problem, other))) == 0:
        return values
    problem, other = _at(problem, finite), _at(other, finite)

    def terms(arithmetic: _InFloats, places: Ints) -> Array:
        own, theirs = _at(problem, places), _at(other, places)
        log_z, means = arithmetic.sums(own, gradient=True)
        their_means = means_beside(own_terms, other_terms, lambda: means, partial(arithmetic.foreign_means, own), np)
        cross = arithmetic.point(theirs.rows) * their_means
        return np.column_stack([arithmetic.point(own.rows) * means, -log_z, -cross, arithmetic.sums(theirs)[0]])

    values[finite] = _summed(terms, [problem, other], allowance)
    return values
