"""A schedule bound to one device: compiled steps, with their tables already there.

No compiled step depends on the graph or on the length of the batch. Tables have a fixed number of rows, of
which a step uses as many as their last word says, and all but very large graphs share one shape of heap.
"""

import functools
import threading
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from wickgraph import budget
from wickgraph.arrays import Array
from wickgraph.cache import cached
from wickgraph.errors import LimitError
from wickgraph.kernel.executables import executable
from wickgraph.kernel.network import Network
from wickgraph.kernel.schedule import ATOMS_AT, HeapLayout, Step, build_schedule
from wickgraph.kernel.steps import NOWHERE, ONE_CELL, Operation, run_step

_COMMON_CELLS = 1 << 21
_EDGES_AT_ONCE = 16384  # enough to fill tiles and hide the cost of a call, few enough to stay in cache
_BLOCK = 1 << 13  # cells moved to or from the device at a time
_TABLE_WORDS = 1 << 15
_NOISE_LENGTH = 1 << 11


class HeapShape(NamedTuple):
    cells: int
    lanes: int
    dtype: str

    @property
    def footprint(self) -> int:
        return self.cells * self.lanes * np.dtype(self.dtype).itemsize


def _heap_shape(layout: HeapLayout, dtype: str) -> HeapShape:
    cells = _COMMON_CELLS
    while cells < layout.cells + _BLOCK:
        cells = cells * 4 if cells < 1 << 25 else cells * 9 // 8
    if cells >= -NOWHERE:
        raise LimitError("memory_limit", "The graph is too large for 32-bit addresses. Use a smaller graph.")
    return HeapShape(cells, 4 if cells <= 1 << 25 else 2, dtype)


@functools.cache
def twin_noise(lanes: int, seed: int) -> Array:
    """Even lanes hold rows and get no noise. Odd lanes hold their twins."""
    rng = np.random.default_rng(seed)
    noise = rng.uniform(0.7, 1.3, _NOISE_LENGTH - 1) * rng.choice([-1, 1], _NOISE_LENGTH - 1)
    return np.outer(noise, np.arange(lanes) % 2)


@functools.cache
def _noise_on(device: Any, lanes: int, seed: int) -> Any:
    return jax.device_put(twin_noise(lanes, seed), device)


def _put(heap: jax.Array, block: jax.Array, address: jax.Array) -> jax.Array:
    return lax.dynamic_update_slice_in_dim(heap, block, address, 0, allow_negative_indices=False)


def _get(heap: jax.Array, address: jax.Array) -> jax.Array:
    return lax.dynamic_slice_in_dim(heap, address, _BLOCK, allow_negative_indices=False)


_idle_heaps: defaultdict[tuple[Any, HeapShape], list[Any]] = defaultdict(list)
_idle_lock = threading.Lock()


@dataclass(frozen=True, eq=False)
class Program:
    device: Any
    heap: HeapShape
    calls: list[tuple[Any, Any]]  # a compiled step and its table
    put: Any
    get: Any
    results_at: int

    @contextmanager
    def _borrowed_heap(self) -> Iterator[list[Any]]:
        """Every cell is written before it is read, so a heap can be used again without clearing it."""
        with _idle_lock:
            idle = _idle_heaps[self.device, self.heap]
            holder = [idle.pop()] if idle else []
        if not holder:
            holder.append(jax.device_put(np.zeros(self.heap[:2], self.heap.dtype), self.device))
        yield holder
        if self.heap.cells <= 4 * _COMMON_CELLS:
            with _idle_lock:
                idle.append(holder[0])

    def run(self, inputs: Array, result_count: int, seed: int) -> Array:
        """Sweep over `inputs`, which is [copy, input, lane], and fetch the first cells of the results."""
        copies, count, lanes = inputs.shape
        cells = np.empty((-(-(ATOMS_AT + copies * count) // _BLOCK) * _BLOCK, lanes), self.heap.dtype)
        cells[0], cells[ONE_CELL] = 0, 1
        cells[ATOMS_AT : ATOMS_AT + copies * count].reshape(inputs.shape)[...] = inputs
        with (
            jax.enable_x64(True),
            jax.debug_nans(False),
            jax.debug_infs(False),
            self._borrowed_heap() as holder,
        ):
            noise, heap = _noise_on(self.device, lanes, seed), holder.pop()
            for start in range(0, len(cells), _BLOCK):
                heap = self.put(heap, cells[start : start + _BLOCK], np.int32(start))
            for step, table in self.calls:
                heap = step(heap, table, noise)
                if self.heap.cells > _COMMON_CELLS:
                    heap.block_until_ready()
                    budget.checkpoint()
            starts = range(self.results_at, self.results_at + max(result_count, 1), _BLOCK)
            results = np.concatenate([np.asarray(block) for block in [self.get(heap, np.int32(at)) for at in starts]])
            holder.append(heap)
        return results[:result_count]


def _table_rows(step: Step) -> int:
    return max(1, min(32, _TABLE_WORDS // int(step.table.shape[1])))


def _fixed_tables(step: Step) -> Iterator[Array]:
    rows = _table_rows(step)
    for start in range(0, len(step.table), rows):
        part = step.table[start : start + rows]
        table = np.zeros((rows, part.shape[1] + 1), np.int32)
        table[: len(part), :-1], table[-1, -1] = part, len(part)
        yield table


def _compiled_step(operation: Operation, table_shape: tuple[int, ...], heap: HeapShape, device: Any) -> Any:
    def step(heap: jax.Array, table: jax.Array, noise: jax.Array) -> jax.Array:
        return run_step(operation, heap, table, table[-1, -1], noise, fenced=device.platform == "cpu")

    shapes = ((heap[:2], heap.dtype), (table_shape, "int32"), (twin_noise(heap.lanes, 0).shape, "float64"))
    return executable(operation, step, shapes, device)


@cached
def capacity(network: Network, gradient: bool, dtype: str) -> tuple[HeapShape, int]:
    """The heap for this network, and how many copies to sweep at once in a long batch."""
    heap = _heap_shape(HeapLayout(network, 1, gradient), dtype)
    copies = 1 << max(1, min(256, _EDGES_AT_ONCE // max(network.edge_count, 1))).bit_length() - 1
    while copies > 1 and HeapLayout(network, copies, gradient).cells + _BLOCK > heap.cells:
        copies //= 2
    return heap, copies


@cached
def program_for(network: Network, copies: int, gradient: bool, heap: HeapShape, device: Any) -> Program:
    schedule = build_schedule(HeapLayout(network, copies, gradient))
    tables = [(step.operation, table) for step in schedule.steps for table in _fixed_tables(step)]
    shapes = {operation: table.shape for operation, table in tables}
    with ThreadPoolExecutor(min(4, budget.core_count())) as compilers:
        jobs = {op: compilers.submit(_compiled_step, op, shape, heap, device) for op, shape in shapes.items()}
    on_device = jax.device_put([table for _, table in tables], device)
    whole, address = (heap[:2], heap.dtype), ((), "int32")
    return Program(
        device,
        heap,
        [(jobs[operation].result(), table) for (operation, _), table in zip(tables, on_device, strict=True)],
        executable("put", _put, (whole, ((_BLOCK, heap.lanes), heap.dtype), address), device),
        executable("get", _get, (whole, address), device, updates_first=False),
        schedule.results_at,
    )
