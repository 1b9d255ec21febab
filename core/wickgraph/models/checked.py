"""Evaluation that is never silently wrong: each row climbs this ladder until its error is small enough.

1. float64 with one twin, judged by a pessimistic estimate.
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
from wickgraph.kernel.tiles import JITTER_ULPS
from wickgraph.models.high_precision import settle_precisely
from wickgraph.models.reduction import Reduction
from wickgraph.models.settled import GRADIENT_TOLERANCE, NEGLIGIBLE, Demand, Settled
from wickgraph.models.weights import Weights

_LONE_TWIN_MARGIN = 8  # one twin can land near its row by chance
_SCATTER_MARGIN = 4
_ROW_SECONDS = 600  # unless the caller sets a time limit
_MORE_TWINS = range(1, 5)
_REROUTE_FROM_EDGES = 200  # on smaller graphs, balls cost less than preparing another route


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


@np.errstate(all="ignore")
def _settle_in_floats(reduction: Reduction, rows: Array, demand: Demand) -> tuple[Settled, Array]:
    """The first two rungs. Returns all rows' answers, and which of them are good."""
    first = _attempt(reduction, rows, demand, seed=0)
    error = first.spread + first.rounding
    margin = _LONE_TWIN_MARGIN
    good = _is_good(first, margin * first.spread + first.rounding, 4 * margin * first.gradient_drift, demand)
    hopeful = np.flatnonzero(
        ~good
        & _is_good(
            first, _SCATTER_MARGIN * first.drift + first.rounding, _SCATTER_MARGIN * first.gradient_drift, demand
        )
    )
    if len(hopeful):
        others = [_attempt(reduction, rows[hopeful], demand, seed) for seed in _MORE_TWINS]
        drift = np.max(
            [first.drift[hopeful], *(np.where(np.isfinite(o.spread), o.drift, np.inf) for o in others)],
            axis=0,
        )
        gradient_drift = np.max([first.gradient_drift[hopeful], *(other.gradient_drift for other in others)], axis=0)
        error[hopeful] = _SCATTER_MARGIN * drift + first.rounding[hopeful]
        good[hopeful] = _is_good(others[0], error[hopeful], _SCATTER_MARGIN * gradient_drift, demand)
    return Settled.in_float64(first.log_z, first.sign, error, first.gradient), good


def _settle_alone(reduction: Reduction, row: Weights, demand: Demand) -> Settled:
    route: Reduction | None = reduction
    for _ in range(reduction.other_routes if reduction.network.edge_count >= _REROUTE_FROM_EDGES else 0):
        if route := route and route.rerouted(row.floats[0]):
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
        shortcut = reduction.shortcut(weights.floats)
        settled, good = _settle_in_floats(shortcut or reduction, weights.floats, demand)
        if shortcut and len(missed := np.flatnonzero(~good)):
            again, good[missed] = _settle_in_floats(reduction, weights.floats[missed], demand)
            settled.put(missed, again)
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
