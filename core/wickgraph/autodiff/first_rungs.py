"""The float64 rungs inside a caller's program: first without twins, and then with them for the rows that failed."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from wickgraph.accuracy.device import run_from
from wickgraph.accuracy.probe_rung import probes_can_serve
from wickgraph.accuracy.reduction import Reduction
from wickgraph.accuracy.settled import Demand
from wickgraph.autodiff.unchecked import in_chunks
from wickgraph.kernel.xla import program
from wickgraph.kernel.xla.arithmetic import Arithmetic, twin_noise
from wickgraph.kernel.xla.sweep import Task, rows_in_a_program

_FEWEST_ROWS_TO_PROBE = 64  # the twins have to be compiled anyway, and for fewer rows they cost little more


class Answers(NamedTuple):
    value: jax.Array  # [row]
    gradient: jax.Array  # [row, weight], with no columns unless it is asked for
    good: jax.Array  # [row]


def _answers(model: Reduction, demand: Demand, platform: str | None, has_probes: bool, rows: jax.Array) -> Answers:
    atoms, arithmetic = model.reduce(jnp, rows).atoms, Arithmetic(is_for_cpu=platform == "cpu")
    if has_probes:
        run = run_from(model, demand, rows, program.probed_sweep(model.network, atoms, demand.gradient, arithmetic))
        _, good = run.by_probes(jnp, demand)
    else:
        arithmetic = arithmetic._replace(noise=jnp.asarray(twin_noise(0, rows.dtype)))
        run = run_from(model, demand, rows, program.sweep(model.network, atoms, demand.gradient, arithmetic))
        _, good = run.by_lone_twin(jnp, demand)
    return Answers(run.logs[:, 0], run.derivatives.reshape(len(rows), -1), good)


def first_rungs(model: Reduction, rows: jax.Array, demand: Demand, platform: str | None, may_fail: int) -> Answers:
    """Give ln|Z| and its gradient. If no more than `may_fail` rows fail without twins, they stay open."""

    def most_rows(has_probes: bool) -> int:
        row_bytes = Task(demand.gradient, has_probes, rows.dtype).bytes_per_row(model.network)
        return rows_in_a_program(platform, row_bytes * len(model.network.constants))

    with_probes, with_twins = (partial(_answers, model, demand, platform, has_probes) for has_probes in (True, False))
    if len(rows) < _FEWEST_ROWS_TO_PROBE or not probes_can_serve(model, demand, jnp.iscomplexobj(rows)):
        return in_chunks(with_twins, rows, most_rows(False))  # type: ignore[no-any-return]
    first: Answers = in_chunks(with_probes, rows, most_rows(True))

    # The rows that failed come first, so that they fill few chunks. Half of the rows with twins take no more memory.
    failed_first = jnp.argsort(first.good, stable=True).astype(np.int32)
    is_worth_twins = jnp.sum(~first.good) > may_fail

    def again(places: jax.Array) -> Answers:
        own = Answers(*(part[places] for part in first))
        return lax.cond(is_worth_twins & ~own.good.all(), lambda: with_twins(rows[places]), lambda: own)  # type: ignore[no-any-return]

    second = in_chunks(again, failed_first, min(most_rows(False), -(-len(rows) // 2)))
    second = Answers(*(part[jnp.argsort(failed_first)] for part in second))
    return Answers(
        jnp.where(first.good, first.value, second.value),
        jnp.where(first.good[:, None], first.gradient, second.gradient),
        first.good | second.good,
    )
