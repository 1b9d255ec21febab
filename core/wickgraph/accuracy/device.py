"""The first rung as one JAX program: the reduction, the sweep, the twins and the chain rule."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from wickgraph.accuracy.reduction import Reduction
from wickgraph.accuracy.settled import Demand
from wickgraph.accuracy.twins import Attempt, measured
from wickgraph.kernel.xla import traced
from wickgraph.kernel.xla.sweep import run_chunk


def attempt(reduction: Reduction, demand: Demand, rows: Any, noise: jax.Array) -> Attempt:
    reduced = reduction.reduce(jnp, rows)
    sweep = traced.sweep(reduction.network, reduced.atoms, demand.gradient, noise)
    return measured(jnp, reduced, sweep, partial(reduction.pull_back, rows, reduced, z=1), demand)


def bytes_per_row(reduction: Reduction, gradient: bool, dtype: Any) -> int:
    return traced.bytes_per_row(reduction.network, gradient, dtype) * len(reduction.network.constants)


def attempt_chunk(reduction: Reduction, rows: Any, demand: Demand, seed: int) -> Attempt:
    key = reduction.signature, demand.gradient, demand.width, demand.imaginary
    row_bytes = bytes_per_row(reduction, demand.gradient, rows.dtype)
    return Attempt(*run_chunk(key, partial(attempt, reduction, demand), rows, row_bytes, seed))
