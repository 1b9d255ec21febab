"""The first rung as one JAX program: the reduction, the sweep, the twins and the chain rule."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from wickgraph.accuracy.atoms import AtomMap
from wickgraph.accuracy.settled import Demand
from wickgraph.accuracy.twins import TwinRun, measured
from wickgraph.kernel.xla import program
from wickgraph.kernel.xla import sweep as xla_sweep


def has_subnormals(rows: jax.Array) -> jax.Array:
    """[row]. XLA's arithmetic may take them for zeros, so they are told by their bits, and left to the host."""
    parts = jnp.concatenate([rows.real, rows.imag], axis=1) if jnp.iscomplexobj(rows) else rows
    precision = jnp.finfo(parts.dtype)
    sizes = lax.bitcast_convert_type(parts, f"uint{precision.bits}") << 1  # without the sign
    return jnp.any((sizes > 0) & (sizes < 2 << precision.nmant), axis=1)


def run(model: AtomMap, demand: Demand, rows: Any, noise: jax.Array | None) -> TwinRun:
    """Without the twins' noise, it has probes."""
    reduced = model.reduce(jnp, rows)
    if noise is None:
        sweep = program.probed_sweep(model.network, reduced.atoms, demand.gradient)
    else:
        sweep = program.sweep(model.network, reduced.atoms, demand.gradient, noise)
    sweep = sweep._replace(spread=jnp.where(has_subnormals(rows), jnp.inf, sweep.spread))
    derivatives = model.pull_back(rows, reduced, sweep.gradients, 1)[:, :, None] if demand.gradient else None
    return measured(jnp, reduced, sweep, derivatives, demand)


def bytes_per_row(model: AtomMap, gradient: bool, dtype: Any) -> int:
    return program.bytes_per_row(model.network, gradient, dtype) * len(model.network.constants)


def run_chunk(model: AtomMap, rows: Any, demand: Demand, seed: int | None) -> TwinRun:
    """Without a seed for the twins, it has probes."""

    def function(own: jax.Array, noise: jax.Array) -> TwinRun:
        return run(model, demand, own, None if seed is None else noise)

    key = model.signature, demand.gradient, demand.width, seed is None
    row_bytes = bytes_per_row(model, demand.gradient, rows.dtype)
    return TwinRun(*xla_sweep.run_chunk(key, function, rows, row_bytes, seed or 0))
