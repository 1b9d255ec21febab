"""Evaluation that is never silently wrong: each row climbs this ladder until its error is small enough.

1. float64, with the whole batch.
2. A route of the row's own, if the reduction has one, from the rung that it is likely to need.
3. Two, four and eight doubles.
4. Balls of growing precision, or exact rationals.
"""

import numpy as np

from wickgraph.accuracy.direct import DirectSum, Route
from wickgraph.accuracy.high_precision import settle_precisely
from wickgraph.accuracy.reduction import Reduction
from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.accuracy.twins import Advance, settle_in_floats
from wickgraph.kernel import backends
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.cache import counters
from wickgraph.runtime.errors import LimitError
from wickgraph.runtime.weights import Weights

RUNGS = (1, 2, 4, 8)  # doubles in a number
_BITS_TO_KEEP = 24  # hopefully few, since a rung costs a fraction of the next
_EDGES_FOR_A_ROUTE = 200  # on smaller graphs, balls cost less than another route in float64
_EDGES_FOR_LONG_RUNGS = 400  # over all rows; fewer are not worth compiling for
_ROW_SECONDS = 600  # unless the caller sets a time limit


def rungs_for(lost_bits: float) -> list[int]:
    """From the one that is likely to do. The last is tried unless it is hopeless."""
    allowed = [parts for parts in RUNGS if 53 * parts <= budget.current().max_bits]
    likely = [parts for parts in allowed if 53 * parts - _BITS_TO_KEEP >= lost_bits]
    return likely or [parts for parts in allowed[-1:] if 2 * 53 * parts >= lost_bits]


class _Climb:
    """The rows that float64 did not settle."""

    def __init__(
        self, reduction: Reduction, weights: Weights, demand: Demand, settled: Settled, good: Array, advance: Advance
    ) -> None:
        self.advance = advance
        self.reduction, self.weights, self.demand, self.settled, self.good = reduction, weights, demand, settled, good
        edges, is_real = reduction.network.edge_count, not np.iscomplexobj(weights.floats)
        is_worthwhile = edges * len(reduction.network.constants) * np.sum(~good) >= _EDGES_FOR_LONG_RUNGS
        self.has_long_rungs = is_worthwhile and is_real and not (reduction.lift and demand.gradient)
        self.has_routes = self.has_long_rungs or edges >= _EDGES_FOR_A_ROUTE

    def _climb(self, route: Reduction, rows: Ints, rungs: list[int]) -> None:
        for parts in rungs:
            if len(rows) and (parts == 1 or self.has_long_rungs):
                numbers = self.weights.floats if parts == 1 else self.weights.originals
                answers, good = settle_in_floats(route, numbers[rows], self.demand, parts, self.advance)
                self.settled.put(rows[good], answers.take(good))
                self.good[rows[good]], rows = True, rows[~good]
                counters["rows_rerouted" if parts == 1 else "rows_in_high_precision"] += int(good.sum())

    def _by_own_route(self, row: int) -> bool:
        """Whether the row has one."""
        floats = self.weights.floats[row]
        route = self.reduction.rerouted(floats)
        if route is None or route is self.reduction:
            return False
        self._climb(route, np.array([row]), rungs_for(route.lost_bits(floats)))
        return True

    def in_floats(self) -> None:
        rows = np.flatnonzero(~self.good)
        if self.has_routes:
            rows = rows[~np.array(workers.share_out(self._by_own_route, rows.tolist(), workers.worker_count()))]
        self._climb(self.reduction, rows, rungs_for(0)[1:])


def _settle_alone(reduction: Route, row: Weights, demand: Demand) -> Settled:
    if budget.current().max_bits <= 53:
        raise LimitError("precision_limit", "float64 is not enough. Raise the limit on precision.")
    counters["rows_in_high_precision"] += not demand.exact
    with budget.limits(seconds=_ROW_SECONDS if budget.current().deadline == np.inf else None):
        shortcut = reduction.shortcut(row.floats[0], demand) if isinstance(reduction, Reduction) else None
        return shortcut or settle_precisely(reduction, row, demand)


def _first_rung_of(direct: DirectSum, weights: Weights, demand: Demand, advance: Advance) -> tuple[Settled, Array]:
    floats, originals = weights.take(slice(None))
    is_held = np.isfinite(floats) & ((np.abs(floats) >= np.finfo(float).tiny) | (originals == 0).astype(bool))
    settled = Settled.blank(floats[:, : floats.shape[1] - direct.has_beta], demand)
    good = is_held.all(axis=1) & (not demand.imaginary)
    if len(rows := np.flatnonzero(good)):
        for chunk in np.array_split(rows, -(-len(rows) // direct.rows_at_once)):
            answers, good[chunk] = direct.in_floats(floats[chunk], demand)
            settled.put(chunk[good[chunk]], answers.take(good[chunk]))
            if advance:
                advance(good[chunk].sum())
    return settled, good


def _settle(reduction: Route, weights: Weights, demand: Demand, advance: Advance) -> Settled:
    count = len(weights.floats)
    budget.require_memory(4 * weights.floats.nbytes * demand.gradient, "The gradients of this batch")
    if demand.exact or count == 0:
        settled, good = Settled.blank(weights.floats, demand), np.zeros(count, bool)
    elif isinstance(reduction, DirectSum):
        settled, good = _first_rung_of(reduction, weights, demand, advance)
    else:
        settled, good = settle_in_floats(reduction, weights.floats, demand, 1, advance)
        if good.all():
            return settled
        weights = weights.take(slice(None))
        if demand.tolerance > 2.0**-48:  # the rungs round their results to float64 more than once
            with backends.on_host():
                _Climb(reduction, weights, demand, settled, good, advance).in_floats()
    unsettled = np.flatnonzero(~good).tolist()
    for row in unsettled:
        try:
            settled.put(row, _settle_alone(reduction, weights.take([row]), demand))
        except LimitError as error:
            raise LimitError(error.code, f"Row {row} could not be settled. {error}", row=row, rows=unsettled) from None
        if advance:
            advance(1)
    return settled


def settle(reduction: Route, weights: Weights, demand: Demand) -> Settled:
    if budget.current().progress is None:
        return _settle(reduction, weights, demand, None)
    with budget.counting(len(weights.floats)) as advance:
        return _settle(reduction, weights, demand, advance)
