"""The first rung for the values of a large real batch: float64 without twins, checked by `kernel.probes`."""

import numpy as np

from wickgraph.accuracy.atoms import AtomMap
from wickgraph.accuracy.ladder import Outcome, Rung
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.accuracy.twins import TwinRun, measured
from wickgraph.kernel import backends
from wickgraph.runtime import budget, workers

_SHARE_THAT_PAYS = 0.5  # of the rows, since a row costs about half as much here as beside a twin


@np.errstate(all="ignore")
def _run_chunk(model: AtomMap, rows: Rows, demand: Demand) -> TwinRun:
    model = model.for_cases(rows.cases)
    if model.signature and backends.backend_name() == "jax":
        from wickgraph.accuracy import device

        return device.probe_chunk(model, rows.scaled())
    reduced = model.reduce(np, np.asarray(rows.scaled(), float))
    return measured(np, reduced, backends.probed_sweep(model.network, reduced.atoms), None, demand)


def _attempt(model: AtomMap, rows: Rows, demand: Demand, size: int, at_once: int) -> Outcome:
    """A few chunks from all over the batch go first. If most of their rows fail, the others are not tried."""
    count, starts = len(rows), range(0, len(rows), size)
    logs, good = np.zeros((count, len(model.network.sector_weights))), np.zeros(count, bool)
    sign, error = np.zeros((2, count))
    step = max(len(starts) // at_once, 1)
    pilots = starts[step // 2 :: step][:at_once]
    with budget.counting(count, completes=False) as advance:

        def run_chunk(start: int) -> float:
            chunk = slice(start, start + size)
            run = _run_chunk(model, rows[chunk], demand)
            logs[chunk], sign[chunk], (error[chunk], good[chunk]) = run.logs, run.sign, run.by_probes(demand)
            if advance:
                advance(good[chunk].sum())
            return float(good[chunk].mean())

        if np.mean(workers.share_out(run_chunk, pilots, at_once)) >= _SHARE_THAT_PAYS:
            workers.share_out(run_chunk, [start for start in starts if start not in pilots], at_once)
    return Outcome(Settled.of("float64", logs[:, 0], sign, error, np.zeros((count, 0, 0)), logs[:, 1:]), good)


def probe_rung(model: AtomMap, rows: Rows, demand: Demand) -> Rung | None:
    """None if it does not serve this demand, or would save these rows nothing."""
    if demand.gradient or len(rows) == 1 or rows.is_complex:
        return None
    size, at_once = backends.probe_chunking(model.network, len(rows))
    return Rung(lambda own: _attempt(model, own, demand, size, at_once), counter="rows_without_twins") if size else None
