"""A schedule bound to one device: compiled steps, with their tables already there.

No compiled step depends on the graph or on the length of the batch. Tables are packed into pages of one size,
and all but very large graphs share one shape of heap.
"""

import functools
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from wickgraph.kernel.estimate import noise_factors
from wickgraph.kernel.network import Network
from wickgraph.kernel.xla.elimination import overwrite, window
from wickgraph.kernel.xla.schedule import ATOMS_AT, HeapLayout, Step, build_schedule
from wickgraph.kernel.xla.steps import ONE_CELL, Operation, numbers_at_once, run_step
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.cache import cached, counters
from wickgraph.runtime.errors import LimitError
from wickgraph.runtime.workers import ForkSafeLock

_COMMON_CELLS = 1 << 21
_EDGES_AT_ONCE = 16384  # enough to hide the cost of a call, few enough to stay in cache
_BLOCK = 1 << 13  # cells moved to or from the device at a time
_PAGE_WORDS = 1 << 16
_NOISE_LENGTH = 1 << 11


class HeapShape(NamedTuple):
    cells: int
    lanes: int
    dtype: str

    @property
    def footprint(self) -> int:
        return self.cells * self.lanes * np.dtype(self.dtype).itemsize


def _heap_shape(needed: int, dtype: str) -> HeapShape:
    cells = _COMMON_CELLS
    while cells < needed + _BLOCK:
        cells = cells * 4 if cells < 1 << 25 else cells * 9 // 8
    if cells >= 1 << 30:
        raise LimitError("memory_limit", "The graph is too large for 32-bit addresses. Use a smaller graph.")
    return HeapShape(cells, 8 if cells <= 1 << 23 else 2, dtype)


@functools.cache
def twin_noise(lanes: int, seed: int) -> Array:
    """Even lanes hold rows, and odd lanes their twins."""
    return np.asarray(noise_factors(_NOISE_LENGTH, seed)[:, np.arange(lanes) % 2])


_put = jax.jit(overwrite, donate_argnums=0)
_get = jax.jit(functools.partial(window, length=_BLOCK))


@functools.partial(jax.jit, static_argnums=(0, 1), donate_argnums=2)
def _step(operation: Operation, platform: str, heap: jax.Array, page: jax.Array, rows: Array, noise: jax.Array) -> Any:
    counters["compiles"] += 1
    return run_step(operation, heap, page, rows[0], rows[1], noise, numbers_at_once(platform))


_idle_heaps: defaultdict[tuple[Any, HeapShape], list[Any]] = defaultdict(list)
_idle_lock = ForkSafeLock()


@dataclass(frozen=True, eq=False)
class Program:
    device: Any
    heap: HeapShape
    pages: list[jax.Array]
    calls: list[tuple[Operation, int, Array]]  # each with its page, and its first word and number of rows there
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
        cells = np.zeros((-(-(ATOMS_AT + copies * count) // _BLOCK) * _BLOCK, lanes), self.heap.dtype)
        cells[ONE_CELL] = 1
        cells[ATOMS_AT : ATOMS_AT + copies * count].reshape(inputs.shape)[...] = inputs
        with self._borrowed_heap() as holder:
            noise, heap = jax.device_put(twin_noise(lanes, seed), self.device), holder.pop()
            for start in range(0, len(cells), _BLOCK):
                heap = _put(heap, cells[start : start + _BLOCK], np.int32(start))
            for operation, page, rows in self.calls:
                heap = _step(operation, self.device.platform, heap, self.pages[page], rows, noise)
                if self.heap.cells > _COMMON_CELLS:
                    heap.block_until_ready()
                    budget.checkpoint()
            starts = range(self.results_at, self.results_at + result_count, _BLOCK)
            results = np.concatenate([np.asarray(_get(heap, np.int32(start))) for start in starts])
            holder.append(heap)
        return results[:result_count]


def _paginate(steps: list[Step]) -> tuple[list[Array], list[tuple[Operation, int, Array]]]:
    pages, calls, start = list[Array](), [], _PAGE_WORDS
    for operation, table in steps:
        while len(table):
            if start + operation.width > _PAGE_WORDS:
                pages.append(np.zeros(_PAGE_WORDS, np.int32))
                start = 0
            room = (_PAGE_WORDS - start) // operation.width
            part, table = table[:room], table[room:]
            pages[-1][start : start + part.size] = part.ravel()
            calls.append((operation, len(pages) - 1, np.array([start, len(part)], np.int32)))
            start += part.size
    return pages, calls


@cached
def capacity(network: Network, gradient: bool, dtype: str) -> tuple[HeapShape, int]:
    """The heap for this network, and how many copies to sweep at once in a long batch."""
    cells = HeapLayout(network, 1, gradient).cells
    heap = _heap_shape(cells, dtype)
    most = min(256, _EDGES_AT_ONCE // max(network.edge_count, 1), (heap.cells - _BLOCK) // cells)
    return heap, 1 << max(1, most).bit_length() - 1


@cached
def program_for(network: Network, copies: int, gradient: bool, heap: HeapShape, device: Any) -> Program:
    schedule = build_schedule(HeapLayout(network, copies, gradient))
    pages, calls = _paginate(schedule.steps)
    return Program(device, heap, jax.device_put(pages, device), calls, schedule.results_at)
