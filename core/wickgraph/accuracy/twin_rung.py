"""One rung of floats: sweeping a batch in chunks beside its twins, with more twins for the rows that are in doubt."""

from collections.abc import Callable
from functools import partial

import numpy as np

from wickgraph.accuracy.atoms import AtomMap
from wickgraph.accuracy.curvature import run_in_duals
from wickgraph.accuracy.ladder import Outcome, Rung, climb
from wickgraph.accuracy.probe_rung import probe_rung
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.accuracy.twins import LONE_TWIN_MARGIN, MORE_TWINS, TwinRun, measured
from wickgraph.kernel import backends
from wickgraph.kernel.estimate import magnification
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Ints
from wickgraph.runtime.budget import Advance


@np.errstate(all="ignore")
def _run_chunk(model: AtomMap, rows: Rows, demand: Demand, parts: int, seed: int) -> TwinRun:
    model = model.for_cases(rows.cases)
    if demand.curvature:
        return run_in_duals(model, rows, demand, parts, seed)
    if parts > 1:
        atoms, reduced, pull_back, rounding = model.long_atoms(rows, parts)
        sweep = backends.long_sweep(model.network, atoms, demand.gradient, seed)
        derivatives = pull_back(sweep.gradients)[:, :, None] if demand.gradient else None
        return measured(np, reduced, sweep._replace(rounding=sweep.rounding + rounding), derivatives, demand)
    if model.signature and model.network.edge_count and backends.backend_name() == "jax":
        from wickgraph.accuracy import device

        return device.run_chunk(model, rows.scaled(), demand, seed)
    reduced = model.reduce(np, weights := np.asarray(rows.scaled(), rows.dtype))
    sweep = backends.sweep(model.network, reduced.atoms, demand.gradient, seed, model.lift)
    derivatives = model.pull_back(weights, reduced, sweep.gradients, 1)[:, :, None] if demand.gradient else None
    return measured(np, reduced, sweep, derivatives, demand)


def _run(model: AtomMap, rows: Rows, demand: Demand, parts: int, seed: int, advance: Advance = None) -> TwinRun:
    if (count := len(rows)) == 1 and not advance:
        return _run_chunk(model, rows, demand, parts, seed)
    if (parts > 1 or demand.curvature) and model.network.edge_count:
        size, at_once = backends.long_chunking(model.network, demand.gradient, parts, demand.curvature, count)
    else:
        size, at_once = backends.chunking(model.network, demand.gradient, rows.dtype, count)

    def run_chunk(start: int) -> TwinRun:
        run = _run_chunk(model, rows if size >= count else rows[start : start + size], demand, parts, seed)
        if advance:
            advance(run.by_lone_twin(np, demand)[1].sum())
        return run

    chunks = workers.share_out(run_chunk, range(0, count, size), at_once)
    return chunks[0] if len(chunks) == 1 else TwinRun(*map(np.concatenate, zip(*chunks, strict=True)))


def _with_more_twins(first: TwinRun, twins: TwinRun) -> TwinRun:
    """The same answers, with the largest drifts that any of their twins has shown."""
    scale = magnification(first.sign.dtype)
    from_row = np.abs((twins.sign / first.sign)[:, None] * np.exp(twins.logs - first.logs) - 1).max(axis=1) / scale
    derivatives_from_row = np.abs(twins.derivatives - first.derivatives).max(axis=2, initial=0) / scale
    return first._replace(
        drift=np.max([first.drift, from_row, np.where(np.isfinite(twins.spread), twins.drift, np.inf)], axis=0),
        derivative_drifts=np.max([first.derivative_drifts, derivatives_from_row, twins.derivative_drifts], axis=0),
    )


def judged_by_twins(
    run_of: Callable[[Ints | None, int], TwinRun], demand: Demand, parts: int, advance: Advance
) -> Outcome:
    """`run_of` sweeps the rows at some places, or all rows, with the noise of a seed."""
    run = run_of(None, 0)
    error, good = run.by_lone_twin(np, demand)
    precision, open_rows = "float64" if parts == 1 else f"{53 * parts}-bit", np.arange(len(good))
    settled = Settled.of(precision, run.logs[:, 0], run.sign, error, run.derivatives, run.logs[:, 1:])
    settled.derivative_errors = LONE_TWIN_MARGIN * run.derivative_drifts
    for seed, margin in () if good.all() else MORE_TWINS:
        is_hopeful = ~good[open_rows] & run.is_within(np, MORE_TWINS[-1][1], demand)
        if not is_hopeful.any():
            break
        open_rows, run = open_rows[is_hopeful], TwinRun(*(values[is_hopeful] for values in run))
        run = _with_more_twins(run, run_of(open_rows, seed))
        settled.error[open_rows] = margin * run.drift + run.rounding
        settled.derivative_errors[open_rows] = margin * run.derivative_drifts
        good[open_rows] = run.is_within(np, margin, demand)
        if advance:
            advance(good[open_rows].sum())
    return Outcome(settled, good)


def _beside_twins(model: AtomMap, demand: Demand, parts: int, rows: Rows) -> Outcome:
    with budget.counting(len(rows), completes=False) as advance:

        def run_of(places: Ints | None, seed: int) -> TwinRun:
            own = rows if places is None else rows[places]
            return _run(model, own, demand, parts, seed, None if seed else advance)

        return judged_by_twins(run_of, demand, parts, advance)


@np.errstate(all="ignore")
def settle_in_floats(model: AtomMap, rows: Rows, demand: Demand, parts: int, may_probe: bool = False) -> Outcome:
    """Answer all rows in numbers of so many doubles, and say which of them are good.

    With `may_probe` the rung without twins goes first, and only good rows are sure to have an answer.
    """
    is_on_host = parts > 1 or demand.curvature or backends.is_quicker_on_host(model.network, demand.gradient, len(rows))
    with backends.on_host(is_on_host):
        if may_probe and parts == 1 and (first := probe_rung(model, rows, demand)):
            return climb(rows, [first, Rung(partial(_beside_twins, model, demand, parts))], may_fail=True)
        return _beside_twins(model, demand, parts, rows)
