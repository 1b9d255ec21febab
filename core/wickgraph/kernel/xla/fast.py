"""The float64 kernel on concrete arrays, by way of compiled steps that all graphs share."""

import jax
import numpy as np

from wickgraph.kernel.estimate import Sweep, combine, sector_inputs
from wickgraph.kernel.network import Network
from wickgraph.kernel.xla.programs import capacity, program_for
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array

_BYTES_PER_ENTRY = 200  # of tables and of the arrays that they are made from


def chunking(network: Network, gradient: bool, dtype: str, count: int) -> tuple[int, int]:
    """For `count` sweeps: how many should go in one chunk, and how many chunks fit in memory at once."""
    heap, copies = capacity(network, gradient, dtype)
    tables = _BYTES_PER_ENTRY * len(network.signs)
    budget.require_memory(heap.footprint + tables, "One sweep over this graph")
    per_copy = heap.lanes // 2
    per_round = per_copy * workers.worker_count()
    while copies > 1 and copies * per_round > count + per_copy:
        copies //= 2
    return copies * per_copy, (budget.current().memory_bytes - tables) // heap.footprint


@jax.core.eval_context()  # a caller may be tracing, and no tracer must get into the cached programs
def _sweep_chunk(network: Network, inputs: Array, gradient: bool, seed: int) -> tuple[Array, Array]:
    heap, _ = capacity(network, gradient, inputs.dtype.name)
    per_copy = heap.lanes // 2
    copies = 1 << (-(-len(inputs) // per_copy) - 1).bit_length()
    program = program_for(network, copies, gradient, heap, workers.current_device())
    padded = inputs.take(np.arange(copies * per_copy), axis=0, mode="wrap").reshape(copies, per_copy, -1)
    lanes = np.empty((copies, inputs.shape[1], heap.lanes), inputs.dtype)
    for lane in range(heap.lanes):
        lanes[:, :, lane] = padded[:, lane // 2]
    pivot_cells, gradient_width = copies * network.edge_count, network.atom_count * gradient
    results = program.run(lanes, pivot_cells + copies * gradient_width, seed)

    def by_row(cells: Array, width: int) -> Array:
        by_twin = cells.reshape(copies, width, per_copy, 2).transpose(3, 0, 2, 1)
        return np.ascontiguousarray(by_twin).reshape(2, copies * per_copy, width)[:, : len(inputs)]

    return by_row(results[:pivot_cells], network.edge_count), by_row(results[pivot_cells:], gradient_width)


def sweep(network: Network, atoms: Array, gradient: bool, seed: int = 0) -> Sweep:
    """Each row of `atoms` with its twin. Another `seed` gives two other twins in their place."""
    inputs = sector_inputs(np, network, atoms)
    size, at_once = chunking(network, gradient, inputs.dtype.name, len(inputs))
    parts = workers.spread(
        lambda start: _sweep_chunk(network, inputs[start : start + size], gradient, seed),
        range(0, len(inputs), size),
        at_once,
    )
    pivots, gradients = parts[0] if len(parts) == 1 else (np.concatenate(p, axis=1) for p in zip(*parts, strict=True))
    with np.errstate(all="ignore"):
        return combine(np, network, inputs, pivots, gradients)
