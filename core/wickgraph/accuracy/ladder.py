"""Evaluation that is never silently wrong: each row climbs this ladder until its error is small enough.

1. float64 with one twin, judged with a wide margin.
2. float64 with several twins, judged by their actual scatter.
3. The same by the reduction's other routes.
4. Balls of growing precision, or exact rationals.
"""

from typing import NamedTuple

import numpy as np

from wickgraph.accuracy.high_precision import settle_precisely
from wickgraph.accuracy.reduction import REROUTE_FROM_EDGES, Reduction
from wickgraph.accuracy.settled import NEGLIGIBLE, Demand, Settled
from wickgraph.kernel import backends
from wickgraph.kernel.estimate import NOISE_ULPS, magnification
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.cache import counters
from wickgraph.runtime.errors import LimitError
from wickgraph.runtime.weights import Weights

# Most twins stray twenty times as far as their row, or more. So with a margin m, the chance that t twins
# all land too near a row that is wrong is about (20 m)^-t.
_LONE_TWIN_MARGIN = 1 << 14
_MORE_TWINS = ((1, 8), (2, 1.5))  # a seed, which gives two more, and the margin for three and then five
_SPREAD_MARGIN = 32
_ROW_SECONDS = 600  # unless the caller sets a time limit


class _Attempt(NamedTuple):
    log_z: Array
    sign: Array
    spread: Array
    drift: Array
    rounding: Array
    gradient: Array
    gradient_drift: Array


def _attempt_chunk(reduction: Reduction, rows: Array, demand: Demand, seed: int) -> _Attempt:
    with np.errstate(all="ignore"):
        reduced = reduction.reduce(np, rows)
        sweep = backends.sweep(reduction.network, reduced.atoms, demand.gradient, seed, reduction.lift)
        log_z, sign, rounding = reduced.with_prefactor(np, sweep.log_abs, sweep.sign, sweep.rounding)
        if reduced.doubt is not None:  # the twin shows what an error of its own size does
            rounding = rounding + sweep.spread * reduced.doubt / (NOISE_ULPS * 2.0**-53)
        gradients = np.zeros((2, len(rows), 0))
        if demand.gradient:
            gradients = demand.part(reduction.pull_back(rows, reduced, sweep.gradients, 1))
        gradient_drift = np.abs(gradients[1] - gradients[0]).max(axis=1, initial=0) / magnification(rows.dtype)
    return _Attempt(log_z, sign, sweep.spread, np.abs(sweep.drift), rounding, gradients[0], gradient_drift)


def _attempt(reduction: Reduction, rows: Array, demand: Demand, seed: int) -> _Attempt:
    size, at_once = backends.chunking(reduction.network, demand.gradient, rows.dtype, len(rows))
    parts = workers.share_out(
        lambda start: _attempt_chunk(reduction, rows[start : start + size], demand, seed),
        range(0, len(rows), size),
        at_once,
    )
    return parts[0] if len(parts) == 1 else _Attempt(*map(np.concatenate, zip(*parts, strict=True)))


def _is_within(attempt: _Attempt, margin: float, demand: Demand) -> Array:
    """Whether `margin` times each row's drifts is an error that may be allowed."""
    is_near = margin * attempt.drift + attempt.rounding <= demand.allowed_error(attempt.log_z)
    largest = np.abs(attempt.gradient).max(axis=1, initial=0)
    allowed = demand.gradient_tolerance * np.maximum(largest, demand.gradient_scale) + NEGLIGIBLE
    is_finite = np.isfinite(attempt.log_z + attempt.spread + largest)
    return np.asarray(is_finite & is_near & (margin * attempt.gradient_drift <= allowed))


def _with_more_twins(reduction: Reduction, rows: Array, first: _Attempt, demand: Demand, seed: int) -> _Attempt:
    """The same answers, with the largest drifts that any of their twins has shown."""
    twins, scale = _attempt(reduction, rows, demand, seed), magnification(rows.dtype)
    from_row = np.abs(twins.sign / first.sign * np.exp(twins.log_z - first.log_z) - 1) / scale
    gradient_from_row = np.abs(twins.gradient - first.gradient).max(axis=1, initial=0) / scale
    return first._replace(
        drift=np.max([first.drift, from_row, np.where(np.isfinite(twins.spread), twins.drift, np.inf)], axis=0),
        gradient_drift=np.max([first.gradient_drift, gradient_from_row, twins.gradient_drift], axis=0),
    )


@np.errstate(all="ignore")
def _settle_in_floats(reduction: Reduction, rows: Array, demand: Demand) -> tuple[Settled, Array]:
    """The first two rungs. Returns all rows' answers, and which of them are good."""
    attempt = _attempt(reduction, rows, demand, seed=0)
    error = _SPREAD_MARGIN * attempt.spread + attempt.rounding
    good = _is_within(attempt, _LONE_TWIN_MARGIN, demand) & (error <= demand.allowed_error(attempt.log_z))
    settled, open_rows = Settled.in_float64(attempt.log_z, attempt.sign, error, attempt.gradient), np.arange(len(rows))
    for seed, margin in _MORE_TWINS:
        if good.all():
            break
        is_hopeful = ~good[open_rows] & _is_within(attempt, _MORE_TWINS[-1][1], demand)
        if not is_hopeful.any():
            break
        open_rows, attempt = open_rows[is_hopeful], _Attempt(*(values[is_hopeful] for values in attempt))
        attempt = _with_more_twins(reduction, rows[open_rows], attempt, demand, seed)
        settled.error[open_rows] = margin * attempt.drift + attempt.rounding
        good[open_rows] = _is_within(attempt, margin, demand)
    return settled, good


def settle_together(reduction: Reduction, rows: Array, demand: Demand) -> tuple[Settled, Array]:
    """As far as floats go. Returns all rows' answers, and which of them are good."""
    routes = reduction.routes()
    settled, good = _settle_in_floats(next(routes), rows, demand)
    while not good.all() and (route := next(routes, None)):
        missed = np.flatnonzero(~good)
        again, good[missed] = _settle_in_floats(route, rows[missed], demand)
        settled.put(missed, again)
        counters["rows_rerouted"] += int(good[missed].sum())
    return settled, good


def _settle_alone(reduction: Reduction, row: Weights, demand: Demand) -> Settled:
    route = reduction.rerouted(row.floats[0]) if reduction.network.edge_count >= REROUTE_FROM_EDGES else None
    if route is not None and route is not reduction:
        settled, good = _settle_in_floats(route, row.floats, demand)
        if good[0]:
            counters["rows_rerouted"] += 1
            return settled
    counters["rows_in_high_precision"] += 1
    return settle_precisely(reduction, row, demand)


def settle(reduction: Reduction, weights: Weights, demand: Demand) -> Settled:
    count = len(weights.floats)
    budget.require_memory(4 * weights.floats.nbytes * demand.gradient, "The gradients of this batch")
    if demand.exact or count == 0:
        settled, good = Settled.blank(weights.floats, demand), np.zeros(count, bool)
    else:
        settled, good = settle_together(reduction, weights.floats, demand)
    unsettled = np.flatnonzero(~good).tolist()
    for row in unsettled:
        try:
            if budget.current().max_bits <= 53:
                raise LimitError("precision_limit", "float64 is not enough. Raise the limit on precision.")
            alone = weights.take([row])
            with budget.limits(seconds=_ROW_SECONDS if budget.current().deadline == np.inf else None):
                settled.put(row, (settle_precisely if demand.exact else _settle_alone)(reduction, alone, demand))
        except LimitError as error:
            raise LimitError(error.code, f"Row {row} could not be settled. {error}", row=row, rows=unsettled) from None
    return settled
