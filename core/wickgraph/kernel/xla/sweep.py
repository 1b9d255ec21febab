"""The JAX back end on concrete arrays, by way of compiled steps that all graphs share."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np

from wickgraph.kernel.estimate import Pivots
from wickgraph.kernel.network import Network
from wickgraph.kernel.xla.pivots import summarise
from wickgraph.kernel.xla.programs import capacity, program_for
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array, DType

_BYTES_PER_ENTRY = 200  # of tables and of the arrays that they are made from


@contextmanager
def _own_settings() -> Iterator[None]:
    """A caller may be tracing, or may have set any precision. Neither must reach the cached programs."""
    with (
        jax.ensure_compile_time_eval(),
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.disable_jit(False),
    ):
        yield


def chunking(network: Network, gradient: bool, dtype: DType, count: int) -> tuple[int, int]:
    heap, copies = capacity(network, gradient, dtype.name)
    tables = _BYTES_PER_ENTRY * len(network.signs)
    devices = jax.local_devices()
    threads = workers.worker_count(len(devices))
    threads = threads if devices[0].platform == "cpu" else min(threads, len(devices))
    per_copy = heap.lanes // 2
    while copies > 1 and copies * per_copy * threads > count + per_copy:
        copies //= 2
    return copies * per_copy, min(threads, (budget.current().memory_bytes - tables) // heap.footprint)


def sweep_chunk(network: Network, inputs: Array, gradient: bool, seed: int) -> tuple[Pivots, Array]:
    heap, _ = capacity(network, gradient, inputs.dtype.name)
    budget.require_memory(heap.footprint + _BYTES_PER_ENTRY * len(network.signs), "One sweep over this graph")
    per_copy, devices = heap.lanes // 2, jax.local_devices()
    copies = 1 << (-(-len(inputs) // per_copy) - 1).bit_length()
    padded = inputs.take(np.arange(copies * per_copy), axis=0, mode="wrap").reshape(copies, per_copy, -1)
    pivot_cells, gradient_width = copies * network.edge_count, network.atom_count * gradient
    with _own_settings():
        program = program_for(network, copies, gradient, heap, devices[workers.worker_number() % len(devices)])
        results = program.run(padded.repeat(2, axis=1).swapaxes(1, 2), pivot_cells + copies * gradient_width, seed)

    def by_row(cells: Array, width: int) -> Array:
        by_twin = cells.reshape(copies, width, per_copy, 2).transpose(3, 0, 2, 1)
        return np.ascontiguousarray(by_twin).reshape(2, copies * per_copy, width)[:, : len(inputs)]

    pivots = summarise(np, network, inputs, by_row(results[:pivot_cells], network.edge_count))
    return pivots, by_row(results[pivot_cells:], gradient_width)
