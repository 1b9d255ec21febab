"""One rung of floats: sweeping a batch in chunks beside its twins, with more twins for the rows that are in doubt."""

from collections.abc import Callable
from functools import partial

import numpy as np

from wickgraph.accuracy.atoms import AtomMap
from wickgraph.accuracy.chunks import Job, in_chunks
from wickgraph.accuracy.curvature import run_in_duals
from wickgraph.accuracy.ladder import Outcome, Rung, climb
from wickgraph.accuracy.probe_rung import probe_rung
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.accuracy.sharing import share_with_devices
from wickgraph.accuracy.twins import LONE_TWIN_MARGIN, MORE_TWINS, TwinRun, measured
from wickgraph.kernel import backends
from wickgraph.kernel.places import on_host
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Ints
from wickgraph.runtime.budget import Advance


@np.errstate(all="ignore")
def _run_in_long_numbers(model: AtomMap, rows: Rows, demand: Demand, parts: int, seed: int) -> TwinRun:
    """In sums of doubles or in dual numbers, which only the host has."""
    model = model.for_rows(rows)
    if demand.curvature:
        return run_in_duals(model, rows, demand, parts, seed)
    atoms, reduced, pull_back, rounding = model.long_atoms(rows, parts)
    sweep = backends.long_sweep(model.network, atoms, demand.gradient, seed, model.lift)
    derivatives = pull_back(sweep.gradients)[:, :, None] if demand.gradient else None
    return measured(np, reduced, sweep._replace(rounding=sweep.rounding + rounding), derivatives, demand)


def _run(model: AtomMap, rows: Rows, demand: Demand, parts: int, seed: int, advance: Advance = None) -> TwinRun:
    job, is_long = Job(model, demand, seed), parts > 1 or demand.curvature
    run_chunk = partial(_run_in_long_numbers, model, demand=demand, parts=parts, seed=seed) if is_long else job.run
    if (count := len(rows)) == 1 and not advance:
        return run_chunk(rows)
    runs: dict[int, TwinRun] = {}

    def keep(places: Ints, run: TwinRun) -> None:
        runs[places[0]] = run
        if advance:
            advance(run.by_lone_twin(np, demand)[1].sum())

    if is_long and model.network.edge_count:
        chunking = backends.long_chunking(model.network, demand.gradient, parts, demand.curvature, count)
    else:
        chunking = job.chunking(rows)
    if is_long:
        in_chunks(run_chunk, rows, np.arange(count), chunking, keep)
    else:
        share_with_devices(job, rows, np.arange(count), chunking, keep)
    return TwinRun.joined([runs[first] for first in sorted(runs)])


def _with_more_twins(first: TwinRun, twins: TwinRun) -> TwinRun:
    """The same answers, with the largest drifts that any of their twins has shown."""
    from_row, derivatives_from_row = first.drifts_to(twins)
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
        open_rows, run = open_rows[is_hopeful], run.of_rows(is_hopeful)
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
    with on_host(parts > 1 or demand.curvature):
        if may_probe and parts == 1 and (first := probe_rung(model, rows, demand)):
            return climb(rows, [first, Rung(partial(_beside_twins, model, demand, parts))], may_fail=True)
        return _beside_twins(model, demand, parts, rows)
