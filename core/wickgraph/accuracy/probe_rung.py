"""The first rung for a large real batch: float64 without twins, checked by `kernel.probes`."""

import numpy as np

from wickgraph.accuracy.atoms import AtomMap
from wickgraph.accuracy.ladder import Outcome, Rung
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import GRADIENT_TOLERANCE, Demand, Settled
from wickgraph.accuracy.twins import TwinRun, measured
from wickgraph.kernel import backends
from wickgraph.runtime import budget, workers

_SHARE_THAT_PAYS = 0.5  # of the rows, since a row costs about half as much here as beside a twin


@np.errstate(all="ignore")
def _run_chunk(model: AtomMap, rows: Rows, demand: Demand) -> TwinRun:
    model = model.for_cases(rows.cases)
    if model.signature and backends.backend_name() == "jax":
        from wickgraph.accuracy import device

        return device.run_chunk(model, rows.scaled(), demand, None)
    reduced = model.reduce(np, weights := np.asarray(rows.scaled(), float))
    sweep = backends.probed_sweep(model.network, reduced.atoms, demand.gradient)
    derivatives = model.pull_back(weights, reduced, sweep.gradients, 1)[:, :, None] if demand.gradient else None
    return measured(np, reduced, sweep, derivatives, demand)


def _attempt(model: AtomMap, rows: Rows, demand: Demand, size: int, at_once: int) -> Outcome:
    """A few chunks from all over the batch go first. If most of their rows fail, the others are not tried."""
    count, starts = len(rows), range(0, len(rows), size)
    logs, good = np.zeros((count, len(model.network.sector_weights))), np.zeros(count, bool)
    sign, error = np.zeros((2, count))
    width = len(range(rows.weights.floats.shape[1])[: demand.width]) * demand.gradient
    settled = Settled.of("float64", logs[:, 0], sign, error, np.zeros((count, demand.order, width)), logs[:, 1:])
    step = max(len(starts) // at_once, 1)
    pilots = starts[step // 2 :: step][:at_once]
    with budget.counting(count, completes=False) as advance:

        def run_chunk(start: int) -> float:
            chunk = slice(start, start + size)
            run = _run_chunk(model, rows[chunk], demand)
            logs[chunk], sign[chunk], (error[chunk], good[chunk]) = run.logs, run.sign, run.by_probes(demand)
            settled.derivatives[chunk], settled.derivative_errors[chunk] = run.derivatives, run.derivative_drifts
            if advance:
                advance(good[chunk].sum())
            return float(good[chunk].mean())

        if np.mean(workers.share_out(run_chunk, pilots, at_once)) >= _SHARE_THAT_PAYS:
            workers.share_out(run_chunk, [start for start in starts if start not in pilots], at_once)
    return Outcome(settled, good)


def probe_rung(model: AtomMap, rows: Rows, demand: Demand) -> Rung | None:
    """None if it does not serve this demand, or would save these rows nothing."""
    if len(rows) == 1 or rows.is_complex or demand.curvature:
        return None
    if demand.gradient and not (model.has_diagonal_chain_rule and demand.gradient_tolerance >= GRADIENT_TOLERANCE):
        return None
    size, at_once = backends.probe_chunking(model.network, demand.gradient, len(rows))
    return Rung(lambda own: _attempt(model, own, demand, size, at_once), counter="rows_without_twins") if size else None
