"""The mean of s s' for any two spins, and its first two derivatives, as a quantity of the ladder.

With c = P / Q as in `paths`, and D the gradient of ln|P| minus that of ln Q:

    grad c = c D        (Hessian of c) v = c ((D . v) D + (Hessian of ln|P| - Hessian of ln Q) v)
"""

import math
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import flint
import numpy as np

from wickgraph.accuracy.ladder import FLOAT_BITS, Outcome, Rung, climb, none_good
from wickgraph.accuracy.log_z import bits_short_of_largest, weights_in
from wickgraph.accuracy.rows import PathRows, Rows
from wickgraph.accuracy.rungs import DOUBLES, Quantity, ball_rung, bits_short, float_rung, in_groups
from wickgraph.accuracy.settled import DEFAULT_TOLERANCE, GRADIENT_TOLERANCE, NEGLIGIBLE, Demand, Settled
from wickgraph.accuracy.twin_rung import settle_in_floats
from wickgraph.kernel.duals import tangent_of, value_of
from wickgraph.kernel.exact.modular import primes_for
from wickgraph.kernel.exact.numbers import Numbers, Undecided
from wickgraph.models.ising.decay import is_negligible
from wickgraph.models.ising.frozen import common_unit, warmed
from wickgraph.models.ising.paths import OnPaths, OnRoundedPaths, has_odd_component, is_all_pairs
from wickgraph.models.ising.polynomial import vanish_identically
from wickgraph.models.ising.reductions import HighTemperature
from wickgraph.models.ising.strips import means_on_strip
from wickgraph.runtime.arrays import Array, Ints, largest_sizes

_COLD = 0.7  # above this typical |K|, domain walls cancel less than the high-temperature expansion
_COLD_FOR_A_BATCH = 3
_BITS_OF_A_ZERO_TEST = 140
_DITHER = {2: 2.0**-52, 4: 2.0**-72, 8: 2.0**-150}  # a rung can lose this once, twice and twice
_SHORTEST_EDGE = 0.1
_LONGEST_EDGE = 999  # of those whose coupling is not 0
_EPSILON = 2.0**-51
_SPARE_BITS = 8
_MOST_HANDLES_TO_TEST = 6  # for a zero; fixed spins can need more than their domain walls do
_FEWEST_EDGES_FOR_HOT_WALLS = 400


@dataclass(frozen=True, kw_only=True)
class SpinRows(Rows):
    spins: Ints  # [row, even number]: those whose product is asked for


def _round_one_spin(pairs: Ints) -> tuple[int, Array, Ints]:
    """Give the last of the busiest spins, which pairs have it, and each pair's other spin, or else itself."""
    uses = np.bincount(pairs.ravel())
    source = int(np.flatnonzero(uses == uses.max())[-1])
    has_source = (pairs == source).any(axis=1)
    return source, has_source, np.where(has_source, pairs.sum(axis=1) - source, source)


@dataclass(frozen=True)
class Correlation(Quantity[OnPaths, SpinRows]):
    """A row's answer is [1] the value, or [edge] its derivative of `order`."""

    order: int = 0
    tolerance: float = DEFAULT_TOLERANCE  # for each spin, relative to the value
    scale: float = 0  # an answer smaller than this needs only absolute accuracy

    def _paths(self, route: OnPaths, rows: SpinRows) -> tuple[Array, Array]:
        return route.joining(rows.spins)

    def relative_error(self, route: OnPaths) -> float:
        return GRADIENT_TOLERANCE if self.order else min(self.tolerance * route.inner.embedding.vertex_count, 1)

    def fits_in_walls(self, route: OnPaths, parts: int, rows: SpinRows) -> Array:
        """A guess. Domain walls all weigh more than 0, so a small correlation cancels as many bits as it is small."""
        if rows.spins.shape[1] == 2:
            sources, source_of = np.unique(rows.spins[:, 0], return_inverse=True)
            lengths = route.paths.distances(sources)[source_of, rows.spins[:, 1]]
        else:
            lengths = self._paths(route, rows)[0] @ route.lengths
        lost = np.minimum(lengths, -math.log(self.scale or 1e-300))
        return np.asarray(
            (lost - math.log(self.relative_error(route))) / math.log(2) + _SPARE_BITS <= FLOAT_BITS * parts
        )

    def _over_value(self, p: Settled, q: Settled, rows: SpinRows) -> tuple[Array, Any]:
        """The answers divided by the correlation, and their errors."""
        if self.order == 0:
            return np.ones((len(p), 1)), 0
        differences = p.derivatives - q.derivatives
        errors = (
            p.derivative_errors
            + q.derivative_errors
            + _EPSILON * (largest_sizes(p.derivatives) + largest_sizes(q.derivatives))
        )
        if self.order == 1:
            return differences[:, 0], errors[:, 0]
        slopes, directions = differences[:, 0], rows.directions
        along = (slopes * directions).sum(axis=1)
        error = errors[:, 0] * (np.abs(directions).sum(axis=1) * largest_sizes(slopes) + np.abs(along)) + errors[:, 1]
        return along[:, None] * slopes + differences[:, 1], error

    def _demand_of_p(self, route: OnPaths) -> Demand:
        """It gets four fifths of the error that is allowed, and Q the rest."""
        relative = self.relative_error(route)
        return Demand(
            0.8 * relative,
            gradient=self.order > 0,
            curvature=self.order > 1,
            gradient_tolerance=relative / 10,
            curvature_tolerance=relative / 10,
            log_scale=-math.inf,
        )

    def _denominators(self, route: OnPaths, rows: SpinRows, masks: Array, parts: int) -> Outcome:
        """Give Q for each row. Neighbours that differ only in their spins share one sweep."""
        key = np.hstack(np.broadcast_arrays(rows.betas, rows.directions)) if self.order > 1 else rows.betas
        group_of_row = rows.group_numbers(key)
        firsts = np.flatnonzero(np.diff(group_of_row, prepend=-1))
        # No value exceeds 1, so for values alone Q may have the absolute error as a relative one.
        tolerance = 0.2 * self.relative_error(route) * (1 if self.order else max(self.scale, 1))
        # Its derivatives may well be 0. They count only beside those of P.
        demand = replace(self._demand_of_p(route), tolerance=tolerance, gradient_scale=1, curvature_tolerance=math.inf)
        without_paths = PathRows.beside(rows[firsts], paths=np.zeros_like(masks[firsts]))
        q, good = settle_in_floats(route, without_paths, demand, parts, may_probe=self.order == 0)
        return Outcome(None if q is None else q[group_of_row], good[group_of_row])

    @np.errstate(all="ignore")
    def in_floats(self, route: OnPaths, rows: SpinRows, parts: int) -> Outcome:
        masks, _ = self._paths(route, rows)
        q, is_q_good = self._denominators(route, rows, masks, parts)
        if not is_q_good.any():
            return none_good(rows)
        demand = self._demand_of_p(route)
        if self.scale:
            demand = replace(demand, log_scale=math.log(self.scale), gradient_scale=1)
        over_q = PathRows.beside(rows, paths=masks, logs=np.where(is_q_good, -q.log_z, 0)[:, None])
        p, is_p_good = settle_in_floats(route, over_q, demand, parts, may_probe=self.order == 0)
        if p is None:
            return none_good(rows)

        values = route.signs(masks) * p.sign * np.exp(np.minimum(p.log_z, 0))
        factors, errors = self._over_value(p, q, rows)
        answers = values[:, None] * factors
        good = is_p_good & is_q_good & np.isfinite(answers).all(axis=1)
        relative = self.relative_error(route)
        if self.order:
            errors = np.abs(values) * (errors + p.error * largest_sizes(factors)) + math.ulp(0) * largest_sizes(factors)
            good &= errors <= relative * np.maximum(largest_sizes(answers), self.scale) + NEGLIGIBLE
        if parts == 1:  # the longer rungs do not round beta x J
            good &= rows.rounding() <= relative
        good &= route.rounding(rows) <= relative / 8 * np.maximum(np.abs(values), self.scale)
        return Outcome(answers, good)

    def in_balls(self, route: OnPaths, row: SpinRows, numbers: Numbers) -> tuple[Array, int]:
        (mask, _), weights = self._paths(route, row), weights_in(numbers, row)
        (p,), p_slopes = route.along(mask).in_numbers(weights, numbers, self.order > 0)
        (q,), q_slopes = route.along(np.zeros_like(mask)).in_numbers(weights, numbers, self.order > 0)
        if not value_of(q) > 0:
            raise Undecided
        if self.order:
            balls = (value_of if self.order == 1 else tangent_of)((p_slopes - q_slopes * (p / q)) / q)
            short = bits_short_of_largest(balls, GRADIENT_TOLERANCE, self.scale)
        else:
            balls = np.array([value := p / q])
            allowed = (
                max(value.abs_lower(), flint.arb(self.scale)) * self.relative_error(route) / 2 + flint.arb(2) ** -1076
            )
            short = bits_short(value.rad(), allowed.lower())
        floats = np.array([[0.0 if ball.contains(0) else float(ball) for ball in balls]])
        return floats * route.signs(mask), min(short, numbers.bits or 0)

    def _constant(self, rows: SpinRows, value: Any, good: Array) -> Outcome:
        answers = np.zeros((len(rows), rows.weights.floats.shape[1] if self.order else 1))
        return Outcome(answers if self.order else answers + np.reshape(value, (-1, 1)), good)

    def of_one_spin_or_none(self, model: HighTemperature, rows: SpinRows) -> Outcome:
        """A spin agrees with itself, and is independent of those in other components."""
        is_one = is_all_pairs(rows.spins)
        return self._constant(rows, is_one, is_one | has_odd_component(model.embedding, rows.spins))

    def across_zeros(self, route: OnPaths, is_zero: Array, rows: SpinRows) -> Outcome:
        """Each term of P has a path, and a derivative can remove only one of its factors of 0."""
        return self._constant(rows, 0, (self._paths(route, rows)[0] & is_zero).sum(axis=1) > self.order)

    def _atol_of_pairs(self, model: HighTemperature, rows: SpinRows) -> float:
        """Give the absolute error that is enough, or 0 unless the values of pairs are asked for."""
        if self.order or rows.spins.shape[1] != 2 or len(model.embedding.edges) == 0:
            return 0
        return self.scale * min(self.tolerance * model.embedding.vertex_count, 1)

    @np.errstate(all="ignore")
    def by_decay(self, model: HighTemperature, rows: SpinRows) -> Outcome:
        """For pairs that share their couplings and one spin: those that are proved to be within the absolute error."""
        if not (atol := self._atol_of_pairs(model, rows)):
            return none_good(rows)
        source, _, others = _round_one_spin(rows.spins)
        return self._constant(rows, 0, is_negligible(model.embedding.edges, rows.scaled()[0], source, others, atol))

    def by_contraction(self, model: HighTemperature, rows: SpinRows) -> Outcome:
        """For pairs on a long strip that share their couplings and one spin, and need only an absolute error."""
        if not (atol := self._atol_of_pairs(model, rows)):
            return none_good(rows)
        source, has_source, others = _round_one_spin(rows.spins)
        means = means_on_strip(model.embedding, model.fixed_spins, Rows(rows.weights, rows.beta), source, atol)
        return none_good(rows) if means is None else self._constant(rows, means[others], has_source)

    def by_residues(self, route: OnPaths, rows: SpinRows) -> Outcome:
        """No precision would ever settle the values that are 0 because tied couplings cancel."""
        couplings, primes = rows.weights.floats[0], primes_for(_BITS_OF_A_ZERO_TEST)
        if self.order or rows.weights.originals.dtype == object or route.inner.embedding.genus > _MOST_HANDLES_TO_TEST:
            return none_good(rows)
        masks = self._paths(route, rows)[0]
        return self._constant(
            rows, 0, vanish_identically(route.inner.embedding, couplings, common_unit(couplings), masks, primes)
        )

    def dithered(self, route: OnPaths, parts: int, rows: SpinRows) -> Outcome:
        """Tied couplings can make a pivot vanish although the answer does not. A tiny change of them avoids that.

        Its effect is bounded by a cumulant of at most four products of spins, times its own size. If that is too much,
        the mean with the opposite change leaves only the next cumulant, times the square of that size.
        """
        floats = rows.weights.floats
        if not (np.isfinite(floats).all() and rows.betas.all()):
            return none_good(rows)
        sizes = np.where(floats == 0, self.order / np.abs(rows.betas), np.abs(floats))[0] * _DITHER[parts]
        answers, good = self.in_floats(route, rows.dithered(sizes), parts)
        if not good.any():
            return none_good(rows)
        length = np.abs(rows.directions).sum(axis=1) if self.order > 1 else 1
        change, largest = np.abs(rows.betas[0, 0]) * sizes.sum(), np.maximum(largest_sizes(answers), self.scale)
        allowed = self.relative_error(route) / 2 * largest
        is_close = 3 ** (self.order + 1) * length * change <= allowed
        if len(places := np.flatnonzero(good & ~is_close & (6 ** (self.order + 1) * length * change**2 <= allowed))):
            opposite, is_opposite_good = self.in_floats(route, rows[places].dithered(-sizes), parts)
            if is_opposite_good.any():
                is_close[places] = is_opposite_good & (largest_sizes(opposite - answers[places]) <= largest[places] / 8)
                answers[places] = (answers[places] + opposite) / 2
        return Outcome(answers, good & is_close)


@np.errstate(all="ignore")
def _is_cold(rows: SpinRows, typical: float = _COLD) -> Array:
    sizes = np.abs(rows.scaled())
    return np.asarray(2 * np.count_nonzero(sizes > typical, axis=1) > sizes.shape[1])


@np.errstate(all="ignore")
def edge_lengths(rows: Rows) -> tuple[Array, Array]:
    """Of the first row: about -ln of each edge's own correlation, and which couplings are 0."""
    couplings = np.abs(rows.scaled()[0])
    is_zero = (rows.weights.originals[0] == 0).astype(bool) | (rows.betas[0] == 0)
    lengths = np.fmin(_SHORTEST_EDGE - np.log(np.tanh(couplings)), _LONGEST_EDGE)
    return np.where(is_zero, 2 * _LONGEST_EDGE * len(couplings), lengths), is_zero


def _hot_walls(
    model: HighTemperature, quantity: Correlation, route: OnPaths, lengths: Array, has_ties: bool
) -> list[Rung]:
    """Domain walls around the state with all spins up, which are set up only if a pair gets this far."""
    walls = cache(lambda: OnPaths(model.walls_around(np.ones(len(lengths))), lengths))

    def attempt(parts: int, rows: SpinRows) -> Outcome:
        if has_ties and quantity.scale:  # only an absolute error leaves room for the dither
            return quantity.dithered(walls(), parts, rows)
        return quantity.in_floats(walls(), rows, parts)

    return [
        float_rung(route, quantity, parts)._replace(
            attempt=partial(attempt, parts), suits=partial(quantity.fits_in_walls, route, parts)
        )
        for parts in DOUBLES
    ]


def _tie_breakers(model: HighTemperature, has_ties: bool) -> list[Array]:
    """Where tied couplings make a pivot vanish, another path of the same length mostly avoids that."""
    edges = model.embedding.edges
    height = edges.mean(axis=1) / model.embedding.vertex_count
    if not has_ties:
        return [height]
    return [height, -height, height**2, np.random.default_rng(0).random(len(edges))]


def _long_rungs(route: OnPaths, quantity: Correlation) -> list[Rung]:
    """Each precision is tried plainly and then dithered. Exact zeros are looked for after the first."""
    rungs = []
    for parts in DOUBLES:
        plain = float_rung(route, quantity, parts)
        rungs.append(plain)
        if parts == DOUBLES[0]:
            rungs.append(Rung(partial(quantity.by_residues, route), fewest_rows=plain.fewest_rows))
        rungs.append(plain._replace(attempt=partial(quantity.dithered, route, parts)))
    return rungs


@np.errstate(all="ignore")
def _own_rungs(model: HighTemperature, quantity: Correlation, rows: SpinRows) -> list[Rung]:
    """For pairs that share their couplings. The shortest path carries the largest term of a correlation."""
    couplings = np.abs(rows.scaled()[0])
    has_ties = len(np.unique(couplings)) < len(couplings)
    lengths, is_zero = edge_lengths(rows)
    uses_walls = _is_cold(rows)[0] or model.apart
    inner = model.walls_for(rows) if uses_walls else model
    routes = [OnPaths(inner, lengths + 1e-4 * np.fmin(lengths, 1) * each) for each in _tie_breakers(model, has_ties)]
    route = routes[-1]

    rungs = [Rung(partial(quantity.across_zeros, route, is_zero))] if is_zero.any() else []
    rungs += [float_rung(each, quantity) for each in routes]
    rungs += [Rung(partial(quantity.by_decay, model)), Rung(partial(quantity.by_contraction, model))]
    if not uses_walls and len(lengths) >= _FEWEST_EDGES_FOR_HOT_WALLS:  # a long hot path loses more than walls do
        rungs += _hot_walls(model, quantity, route, lengths, has_ties)
    first_bits = route.walls.first_bits if route.walls else lambda _: 192
    return [*rungs, *_long_rungs(route, quantity), ball_rung(route, quantity, first_bits)]


def _batch_rungs(model: HighTemperature, quantity: Correlation) -> list[Rung]:
    """For rows with different couplings, which share a path. Rungs of its own cost a row far more than its sweep."""
    lengths = np.ones(len(model.embedding.edges))

    def suits(rows: SpinRows) -> Array:
        return ~_is_cold(rows, _COLD if quantity.order else _COLD_FOR_A_BATCH)

    rungs = [float_rung(OnPaths(model.for_batches, lengths), quantity)._replace(suits=suits)]
    if quantity.order == 0 and not model.apart:
        rungs.append(float_rung(OnRoundedPaths(model, lengths), quantity, 2)._replace(suits=suits))
    return rungs


def settle_pairs(model: HighTemperature, quantity: Correlation, rows: SpinRows) -> Array:
    """Give the answers for real rows."""

    def by_own_rungs(rows: SpinRows) -> Outcome:
        def settle_group(group: SpinRows) -> Outcome:
            shared = warmed(model.embedding, group.shared())
            return climb(shared, _own_rungs(model, quantity, shared))

        return in_groups(rows.groups(rows.betas), rows, settle_group)

    shared = _batch_rungs(model, quantity) if rows.group_numbers(rows.betas).any() else []
    rungs = [Rung(partial(quantity.of_one_spin_or_none, model)), *shared, Rung(by_own_rungs)]
    return np.asarray(climb(rows, rungs, company=len(rows)).answers)
