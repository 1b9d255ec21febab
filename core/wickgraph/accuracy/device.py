"""A float64 rung on a device: the model's reduction and its chain rule run there too, before and after the kernel.

They are two small programs of their own, so that the kernel's can serve other graphs and models.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from wickgraph.accuracy.atoms import AtomMap
from wickgraph.accuracy.settled import Demand
from wickgraph.accuracy.twins import TwinRun, checked_run
from wickgraph.kernel import places
from wickgraph.kernel.estimate import Sweep, sector_inputs
from wickgraph.kernel.xla import program
from wickgraph.kernel.xla.executables import executable, own_settings
from wickgraph.kernel.xla.sweep import Task, current_device, kernel_for, length_that_holds, run_in_turn


def has_subnormals(rows: jax.Array) -> jax.Array:
    """[row]. XLA's arithmetic may take them for zeros, so they are told by their bits, and left to the host."""
    parts = jnp.concatenate([rows.real, rows.imag], axis=1) if jnp.iscomplexobj(rows) else rows
    precision = jnp.finfo(parts.dtype)
    sizes = lax.bitcast_convert_type(parts, f"uint{precision.bits}") << 1  # without the sign
    return jnp.any((sizes > 0) & (sizes < 2 << precision.nmant), axis=1)


def run_from(model: AtomMap, demand: Demand, rows: jax.Array, sweep: Sweep) -> TwinRun:
    """Take the sweep of these rows' atoms back to their weights."""
    sweep = sweep._replace(spread=jnp.where(has_subnormals(rows), jnp.inf, sweep.spread))
    return checked_run(jnp, model, rows, model.reduce(jnp, rows), sweep, demand)


def before_kernel(model: AtomMap, input_count: int, rows: jax.Array) -> jax.Array:
    inputs = sector_inputs(jnp, model.network, model.reduce(jnp, rows).atoms)
    return jnp.pad(inputs, [(0, 0), (0, input_count - inputs.shape[1])])


def after_kernel(model: AtomMap, demand: Demand, rows: jax.Array, outputs: Any) -> TwinRun:
    return run_from(model, demand, rows, program.summed(model.network, outputs))


def run_chunk(model: AtomMap, rows: Any, demand: Demand, seed: int | None) -> TwinRun | None:
    """Without a seed for the twins, it has probes. It gives None if the host had better do the model's part."""
    task, device = Task(demand.gradient, seed is None, rows.dtype), current_device()
    count, sectors = len(rows), len(model.network.constants)
    length = length_that_holds(model.network, task, count * sectors)
    most = length // sectors
    if count > most or (device.platform == "cpu" and isinstance(rows, np.ndarray) and not places.chosen_device()):
        return None
    with own_settings():
        kernel = kernel_for(model.network, task, length, device)
        padded = rows if count == most else rows[np.arange(most) % count]
        key = model.signature, model.network.digest, task, demand.width, padded.shape, kernel.shape
        before = executable((*key, "before"), device, partial(before_kernel, model, kernel.shape.input_count), padded)
        after = executable(
            (*key, "after"), device, partial(after_kernel, model, demand), padded, kernel.program.out_info
        )

        def all_three(rows: jax.Array, noise: jax.Array) -> TwinRun:
            return TwinRun(*after(rows, kernel(before(rows), noise)))

        return run_in_turn(device, all_three, padded, seed or 0, count)
