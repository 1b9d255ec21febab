"""The memory that a compiled sweep works in."""

import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from wickgraph.kernel.cpu import layout
from wickgraph.kernel.cpu.numbers import Packing
from wickgraph.kernel.estimate import noise_factors, noise_floor, noise_size
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array

_SMALL = 1 << 23  # doubles
_LARGEST_IDLE = 1 << 25
_SEEDS = 16
_idle: list[Array] = []


@functools.cache
def _first_cells(packing: Packing, seed: int, has_row: bool) -> Array:
    period, runs, excess = layout.NOISE_PERIOD, layout.RUNS_IN_A_CYCLE, 2.0 ** (packing.number.bits - 53)
    noise = np.tile(noise_factors(2 * period + 1, seed) * [not has_row, 1], packing.lanes // 2)
    of_runs = noise_factors(runs, 1 + seed)[:, :1]
    cells = np.zeros((packing.number.parts, layout.INPUTS_AT, packing.lanes))
    real = cells[0]
    real[layout.ONE_AT], real[layout.MINUS_ONE_AT] = 1, -1
    cells[:: packing.number.value_parts, layout.FLOOR_AT] = noise_floor("float64") * excess
    real[layout.RANGE_AT], real[layout.INVERSE_RANGE_AT] = 2.0**layout.RANGE_BITS, 2.0**-layout.RANGE_BITS
    real[layout.RUN_RATIOS_AT : layout.ROW_NOISE_AT] = np.roll(of_runs, 1) / of_runs
    real[layout.ROW_NOISE_AT : layout.COLUMN_NOISE_AT] = noise_size("float64") / excess * noise[period:]
    real[layout.COLUMN_NOISE_AT :] = noise[np.arange(period + layout.LONGEST_STRIP) % period]
    return cells


def give_each_lane_noise(heap: Array, packing: Packing, first_lane: int) -> None:
    """Make every lane a twin with noise of its own. Lanes are numbered on from an even `first_lane`."""
    noise = slice(layout.ROW_NOISE_AT, layout.INPUTS_AT)
    for lane in range(0, packing.lanes, 2):
        seed = 1 + (first_lane + lane) // 2 % _SEEDS
        heap[:, noise, lane : lane + 2] = _first_cells(packing, seed, False)[:, noise, :2]


def _is_worth_keeping(room: Array) -> bool:
    if len(room) <= _SMALL:
        return len(_idle) < 2 * workers.core_count()
    return len(room) <= min(_LARGEST_IDLE, budget.current().memory_bytes >> 8) and len(_idle) < workers.core_count()


@contextmanager
def borrowed_heaps(packing: Packing, cells: int, seed: int, count: int = 1) -> Iterator[Array]:
    """[heap, part, cell, lane], each with other noise. With a `seed` above 0, both lanes of a pair are twins.

    Every cell that matters is written before it is read, so memory is used again without clearing it.
    """
    shape = (count, packing.number.parts, cells | 1, packing.lanes)
    size, room = math.prod(shape), np.zeros(0)
    with suppress(IndexError):
        room = _idle.pop()
    if len(room) < size:
        if size > _SMALL:
            budget.return_free_memory()
        room = np.zeros(size + 8)
        room = room[-room.ctypes.data % 64 // 8 :]
    heaps = room[:size].reshape(shape)
    for number in range(count):
        heaps[number, :, : layout.INPUTS_AT] = _first_cells(packing, seed + number % _SEEDS, seed == 0)
    yield heaps
    if _is_worth_keeping(room):
        _idle.append(room)
