"""The first rung for a real batch: float64 without twins, checked by `kernel.probes`."""

import numpy as np

from wickgraph.accuracy.atoms import AtomMap
from wickgraph.accuracy.chunks import Job, in_chunks
from wickgraph.accuracy.ladder import Outcome, Rung
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import GRADIENT_TOLERANCE, Demand, Settled
from wickgraph.accuracy.sharing import share_with_devices
from wickgraph.accuracy.twins import TwinRun
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Ints

_SHARE_THAT_PAYS = 0.5  # of the rows, since a row costs about half as much here as beside a twin


def _attempt(job: Job, rows: Rows, chunking: tuple[int, int]) -> Outcome:
    """A few chunks from all over the batch go first. If most of their rows fail, the others are not tried."""
    count, demand = len(rows), job.demand
    logs, good = np.zeros((count, len(job.model.network.sector_weights))), np.zeros(count, bool)
    sign, error = np.zeros((2, count))
    width = len(range(rows.weights.floats.shape[1])[: demand.width]) * demand.gradient
    settled = Settled.of("float64", logs[:, 0], sign, error, np.zeros((count, demand.order, width)), logs[:, 1:])

    size, at_once = chunking
    starts, is_pilot = range(0, count, size), np.zeros(count, bool)
    step = max(len(starts) // at_once, 1)
    for start in starts[step // 2 :: step][:at_once]:
        is_pilot[start : start + size] = True

    with budget.counting(count, completes=False) as advance:

        def keep(places: Ints, run: TwinRun) -> None:
            logs[places], sign[places] = run.logs, run.sign
            error[places], good[places] = job.judged(run)
            settled.derivatives[places], settled.derivative_errors[places] = run.derivatives, run.derivative_drifts
            if advance:
                advance(good[places].sum())

        in_chunks(job.run, rows, np.flatnonzero(is_pilot), chunking, keep)
        if good[is_pilot].mean() >= _SHARE_THAT_PAYS:
            share_with_devices(job, rows, np.flatnonzero(~is_pilot), chunking, keep)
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
