"""Evaluation that is never silently wrong: each row climbs this ladder until its error is small enough.

1. float64 with one twin, judged with a wide margin.
2. float64 with several twins, judged by their actual scatter.
3. The same by the reduction's other routes.
4. Balls of growing precision, or exact rationals.
"""

from typing import NamedTuple

import numpy as np

from wickgraph import budget, workers
from wickgraph.arrays import Array
from wickgraph.cache import counters
from wickgraph.errors import LimitError
from wickgraph.kernel import fast
from wickgraph.kernel.arithmetic import JITTER_ULPS
from wickgraph.models.high_precision import settle_precisely
from wickgraph.models.reduction import REROUTE_FROM_EDGES, Reduction
from wickgraph.models.settled import GRADIENT_TOLERANCE, NEGLIGIBLE, Demand, Settled
from wickgraph.models.weights import Weights

# One twin can land near its row by chance, so its margins are wide.
_SPREAD_MARGIN, _DRIFT_MARGIN, _GRADIENT_MARGIN = 8, 64, 32
_SCATTER_MARGIN = 1  # a twin's noise is itself some twenty times the rounding
_ROW_SECONDS = 600  # unless the caller sets a time limit
_MORE_TWINS = (1, 2)  # seeds, each of which gives two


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
        sweep = fast.sweep(reduction.network, reduced.atoms, demand.gradient, seed)
        log_z, sign, rounding = reduced.with_prefactor(np, sweep.log_abs, sweep.sign, sweep.rounding)
        if reduced.doubt is not None:  # the twin shows what an error of its own size does
            rounding = rounding + sweep.spread * reduced.doubt / (JITTER_ULPS * 2.0**-53)
        gradients = np.zeros((2, len(rows), 0))
        if demand.gradient:
            gradients = demand.part(
                reduction.pull_back(rows, reduced, np.stack([sweep.gradient, sweep.twin_gradient]), 1)
            )
        gradient_drift = np.abs(gradients[1] - gradients[0]).max(axis=1, initial=0)
    return _Attempt(log_z, sign, sweep.spread, np.abs(sweep.drift), rounding, gradients[0], gradient_drift)


def _attempt(reduction: Reduction, rows: Array, demand: Demand, seed: int) -> _Attempt:
    sectors = len(reduction.network.constants)
    size, at_once = fast.chunking(reduction.network, demand.gradient, rows.dtype.name, len(rows) * sectors)
    size = max(size // sectors, 1)
    parts = workers.spread(
        lambda start: _attempt_chunk(reduction, rows[start : start + size], demand, seed),
        range(0, len(rows), size),
        at_once,
    )
    return parts[0] if len(parts) == 1 else _Attempt(*map(np.concatenate, zip(*parts, strict=True)))


def _is_good(attempt: _Attempt, error: Array, gradient_error: Array, demand: Demand) -> Array:
    good: Array = np.isfinite(attempt.log_z + attempt.spread) & (error <= demand.allowed_error(attempt.log_z))
    largest = np.abs(attempt.gradient).max(axis=1, initial=0)
    allowed = GRADIENT_TOLERANCE * np.maximum(largest, demand.gradient_scale) + NEGLIGIBLE
    return np.asarray(good & np.isfinite(largest) & (gradient_error <= allowed))


def _judge_by_scatter(reduction: Reduction, rows: Array, first: _Attempt, demand: Demand) -> tuple[Array, Array]:
    drift, gradient_drift = first.drift, first.gradient_drift
    for seed in _MORE_TWINS:
        twins = _attempt(reduction, rows, demand, seed)
        from_row = np.abs(twins.log_z - first.log_z) + np.abs(twins.sign - first.sign)
        drift = np.max([drift, from_row, np.where(np.isfinite(twins.spread), twins.drift, np.inf)], axis=0)
        from_row = np.abs(twins.gradient - first.gradient).max(axis=1, initial=0)
        gradient_drift = np.max([gradient_drift, from_row, twins.gradient_drift], axis=0)
    error = _SCATTER_MARGIN * drift + first.rounding
    return error, _is_good(first, error, _SCATTER_MARGIN * gradient_drift, demand)


@np.errstate(all="ignore")
def _settle_in_floats(reduction: Reduction, rows: Array, demand: Demand) -> tuple[Settled, Array]:
    """The first two rungs. Returns all rows' answers, and which of them are good."""
    first = _attempt(reduction, rows, demand, seed=0)
    # With signed weights a small pivot and the large one after it err in opposite ways, which the spread overrates.
    by_spread, by_drift = _SPREAD_MARGIN * first.spread, _DRIFT_MARGIN * first.drift + first.spread / 16
    is_plain = by_spread + first.rounding <= demand.allowed_error(first.log_z)
    error = np.where(is_plain, by_spread, by_drift) + first.rounding
    good = _is_good(first, error, _GRADIENT_MARGIN * first.gradient_drift, demand)
    least = _SCATTER_MARGIN * first.drift + first.rounding, _SCATTER_MARGIN * first.gradient_drift
    if len(hopeful := np.flatnonzero(~good & _is_good(first, *least, demand))):
        theirs = _Attempt(*(values[hopeful] for values in first))
        error[hopeful], good[hopeful] = _judge_by_scatter(reduction, rows[hopeful], theirs, demand)
    return Settled.in_float64(first.log_z, first.sign, error, first.gradient), good


def _settle_together(reduction: Reduction, rows: Array, demand: Demand) -> tuple[Settled, Array]:
    routes = reduction.routes(rows)
    settled, good = _settle_in_floats(next(routes), rows, demand)
    while len(missed := np.flatnonzero(~good)) and (route := next(routes, None)):
        again, good[missed] = _settle_in_floats(route, rows[missed], demand)
        settled.put(missed, again)
        counters["rows_rerouted"] += int(good[missed].sum())
    return settled, good


def _settle_alone(reduction: Reduction, row: Weights, demand: Demand) -> Settled:
    if reduction.network.edge_count >= REROUTE_FROM_EDGES and (route := reduction.rerouted(row.floats[0])):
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
        settled, good = _settle_together(reduction, weights.floats, demand)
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
