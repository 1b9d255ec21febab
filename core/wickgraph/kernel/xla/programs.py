"""A schedule bound to one device: compiled steps, with their tables already there.

No compiled step depends on the graph or on the length of the batch. Tables are packed into pages of one size,
and all but very large graphs share one shape of heap.
"""

import functools
import math
import threading
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from wickgraph.kernel.network import Network
from wickgraph.kernel.xla.arithmetic import overwrite, window
from wickgraph.kernel.xla.executables import executable
from wickgraph.kernel.xla.schedule import ATOMS_AT, HeapLayout, Step, build_schedule
from wickgraph.kernel.xla.steps import ONE_CELL, Operation, run_in_turn, run_side_by_side
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.cache import cached
from wickgraph.runtime.errors import LimitError

_COMMON_CELLS = 1 << 21
_EDGES_AT_ONCE = 16384  # enough to hide the cost of a call, few enough to stay in cache
_SHORT_BLOCK, _BLOCK = 1 << 11, 1 << 13  # cells moved to or from the device at a time
_PAGE_WORDS = 1 << 16
_PAGE_STEP = 64  # tables start at multiples of this, so that few numbers need to be on the device
_NUMBER = ((), "int32")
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
    """With seed 0, even lanes hold rows and get no noise, and odd lanes hold their twins. Otherwise all are twins."""
    rng = np.random.default_rng(seed)
    noise = rng.uniform(0.7, 1.3, (_NOISE_LENGTH, 2)) * rng.choice([-1, 1], (_NOISE_LENGTH, 2))
    return np.asarray(noise * [seed > 0, 1])[:, np.arange(lanes) % 2]


@functools.cache
def _noise_on(device: Any, lanes: int, seed: int) -> Any:
    return jax.device_put(twin_noise(lanes, seed), device)


@functools.lru_cache(1 << 14)
def _number_on(device: Any, number: int) -> Any:
    return jax.device_put(np.int32(number), device)


def _aligned_empty(shape: tuple[int, ...], dtype: str) -> Array:
    """A CPU device takes over an aligned array without copying it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.empty(size + 64, np.uint8)
    return room[-room.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


@functools.cache
def _movers(heap: HeapShape, block: int, device: Any) -> tuple[Any, Any]:
    whole = (heap[:2], heap.dtype)
    return (
        executable("put", overwrite, (whole, ((block, heap.lanes), heap.dtype), _NUMBER), device),
        executable(("get", block), functools.partial(window, length=block), (whole, _NUMBER), device, False),
    )


_idle_heaps: defaultdict[tuple[Any, HeapShape], list[Any]] = defaultdict(list)
_idle_lock = threading.Lock()


@dataclass(frozen=True, eq=False)
class Program:
    device: Any
    heap: HeapShape
    pages: list[jax.Array]
    calls: list[tuple[Any, int, int]]  # a compiled step, and the page and word at which its table begins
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
        block = _SHORT_BLOCK if copies * count < 2 * _SHORT_BLOCK else _BLOCK
        put, get = _movers(self.heap, block, self.device)
        cells = _aligned_empty((-(-(ATOMS_AT + copies * count) // block) * block, lanes), self.heap.dtype)
        cells[0], cells[ONE_CELL] = 0, 1
        cells[ATOMS_AT : ATOMS_AT + copies * count].reshape(inputs.shape)[...] = inputs
        with jax.enable_x64(True), self._borrowed_heap() as holder:
            noise, heap = _noise_on(self.device, lanes, seed), holder.pop()
            for start in range(0, len(cells), block):
                part = jax.device_put(cells[start : start + block], self.device)
                heap = put(heap, part, _number_on(self.device, start))
            for step, page, start in self.calls:
                heap = step(heap, self.pages[page], _number_on(self.device, start), noise)
                if self.heap.cells > _COMMON_CELLS:
                    heap.block_until_ready()
                    budget.checkpoint()
            starts = range(self.results_at, self.results_at + max(result_count, 1), block)
            parts = [get(heap, _number_on(self.device, start)) for start in starts]
            results = np.concatenate([np.asarray(part) for part in parts])
            holder.append(heap)
        return results[:result_count]


def _paginate(steps: list[Step]) -> tuple[list[Array], list[tuple[Operation, int, int]]]:
    """Pages, and for each call its operation, page and first word. That word counts the rows that follow it."""
    pages, calls, start = list[Array](), [], _PAGE_WORDS
    for operation, table in steps:
        while len(table):
            if start + 1 + operation.width > _PAGE_WORDS:
                pages.append(_aligned_empty((_PAGE_WORDS,), "int32"))
                start = 0
            room = (_PAGE_WORDS - start - 1) // operation.width
            part, table = table[:room], table[room:]
            pages[-1][start], pages[-1][start + 1 : start + 1 + part.size] = len(part), part.ravel()
            calls.append((operation, len(pages) - 1, start))
            start += -(-(1 + part.size) // _PAGE_STEP) * _PAGE_STEP
    return pages, calls


def _compiled_step(operation: Operation, heap: HeapShape, device: Any) -> Any:
    run = run_in_turn if device.platform == "cpu" else run_side_by_side

    def step(heap: jax.Array, page: jax.Array, start: jax.Array, noise: jax.Array) -> Any:
        return run(operation, heap, page, start + 1, page[start], noise)

    noise = (twin_noise(heap.lanes, 0).shape, "float64")
    return executable(operation, step, ((heap[:2], heap.dtype), ((_PAGE_WORDS,), "int32"), _NUMBER, noise), device)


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
    operations = dict.fromkeys(step.operation for step in schedule.steps)
    with ThreadPoolExecutor(min(4, budget.core_count())) as compilers:
        jobs = {operation: compilers.submit(_compiled_step, operation, heap, device) for operation in operations}
    for block in (_SHORT_BLOCK, _BLOCK):  # so that no later length of batch has to compile
        _movers(heap, block, device)
    return Program(
        device,
        heap,
        jax.device_put(pages, device),
        [(jobs[operation].result(), page, start) for operation, page, start in calls],
        schedule.results_at,
    )
