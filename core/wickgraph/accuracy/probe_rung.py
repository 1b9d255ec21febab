"""The first rung for a real batch: float64 without twins, checked by `kernel.probes`."""

import numpy as np

from wickgraph.accuracy.atoms import AtomMap
from wickgraph.accuracy.chunks import Job, in_chunks
from wickgraph.accuracy.ladder import Outcome, Rung
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import GRADIENT_TOLERANCE, Demand, Settled
from wickgraph.accuracy.sharing import share_with_devices
from wickgraph.accuracy.twins import TwinRun
from wickgraph.kernel.places import uses_jax
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Ints

_SHARE_THAT_PAYS = 0.5  # of the rows, since a row costs about half as much here as beside a twin
_ROWS_FOR_A_PILOT = 8  # for each that is tried first
_ROWS_IN_A_VECTOR = 8
_EDGES_TO_REPAY_A_PILOT = 1 << 17  # over all rows, since a further chunk costs a millisecond


def _pilot_size(count: int, edge_count: int, size: int, at_once: int) -> int:
    """JAX's chunks should all have the size that is compiled."""
    if uses_jax() or count * edge_count < _EDGES_TO_REPAY_A_PILOT:
        return size
    return min(size, -(-count // (at_once * _ROWS_FOR_A_PILOT * _ROWS_IN_A_VECTOR)) * _ROWS_IN_A_VECTOR)


def _attempt(job: Job, rows: Rows, chunking: tuple[int, int]) -> Outcome:
    """Short chunks from both ends of the batch go first. If most of their rows fail, the others are not tried."""
    count, demand = len(rows), job.demand
    logs, good = np.zeros((count, len(job.model.network.sector_weights))), np.zeros(count, bool)
    sign, error = np.zeros((2, count))
    width = len(range(rows.weights.floats.shape[1])[: demand.width]) * demand.gradient
    settled = Settled.of("float64", logs[:, 0], sign, error, np.zeros((count, demand.order, width)), logs[:, 1:])

    at_once = chunking[1]
    size, is_pilot = _pilot_size(count, job.model.network.edge_count, *chunking), np.ones(count, bool)
    is_pilot[size * (at_once - at_once // 2) : max(count - size * (at_once // 2), 0)] = False

    with budget.counting(count, completes=False) as advance:

        def keep(places: Ints, run: TwinRun) -> None:
            logs[places], sign[places] = run.logs, run.sign
            error[places], good[places] = job.judged(run)
            settled.derivatives[places], settled.derivative_errors[places] = run.derivatives, run.derivative_drifts
            if advance:
                advance(good[places].sum())

        in_chunks(job.run, rows, np.flatnonzero(is_pilot), (size, at_once), keep)
        others = np.flatnonzero(~is_pilot)
        if len(others) and good[is_pilot].mean() >= _SHARE_THAT_PAYS:
            own = job.chunking(rows, len(others))
            share_with_devices(job, rows, others, own if own[0] else chunking, keep)
    return Outcome(settled, good)


def probes_can_serve(model: AtomMap, demand: Demand, is_complex: bool) -> bool:
    if is_complex or demand.curvature:
        return False
    return not demand.gradient or (model.has_diagonal_chain_rule and demand.gradient_tolerance >= GRADIENT_TOLERANCE)


def probe_rung(model: AtomMap, rows: Rows, demand: Demand) -> Rung | None:
    """None if it does not serve this demand, or would save these rows nothing."""
    if not probes_can_serve(model, demand, rows.is_complex):
        return None
    job = Job(model, demand, seed=None)
    chunking = job.chunking(rows)
    return Rung(lambda own: _attempt(job, own, chunking), counter="rows_without_twins") if chunking[0] else None
