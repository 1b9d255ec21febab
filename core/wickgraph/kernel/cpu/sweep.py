"""The Numba back end: choosing a packing, lending heaps, and calling the compiled sweep."""

import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise

import numpy as np

from wickgraph.kernel.cpu import layout
from wickgraph.kernel.cpu.layout import Stage
from wickgraph.kernel.cpu.machine_code import hyperbolic_function, packings, sweep_function
from wickgraph.kernel.cpu.numbers import Packing
from wickgraph.kernel.cpu.schedule import Schedule, schedule_for, total_work
from wickgraph.kernel.estimate import Pivots, noise_factors, noise_floor, noise_size
from wickgraph.kernel.network import Network
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array, DType

# Work is counted in terms of sums, of which a core does a few in a nanosecond.
_WORK_OF_A_CHUNK = 1 << 27
_WORK_OF_A_CALL = 1 << 27  # between two checkpoints
_WORK_FOR_A_THREAD = 1 << 20
_WORK_TO_SHARE_A_ROW = 1 << 21
_WORK_TO_FILL_THE_CACHES = 1 << 31  # from here on, rows side by side only take more memory
_NUMBERS_IN_A_CHUNK = 1 << 16  # so that the reduction's arrays stay in cache
_BYTES_PER_ENTRY = 200  # of tables and of the arrays that they are made from
_LARGEST_IDLE_HEAP = 1 << 23  # doubles
_VALUE = Stage.LOAD | Stage.FORWARD | Stage.SUMMARISE
_WITH_GRADIENT = _VALUE | Stage.REVERSE | Stage.UNLOAD

_idle_heaps: list[Array] = []


@functools.cache
def _first_cells(packing: Packing, seed: int) -> Array:
    period, runs = layout.NOISE_PERIOD, layout.RUNS_IN_A_CYCLE
    noise = np.tile(noise_factors(2 * period + 1, seed), packing.lanes // 2)
    of_runs = noise_factors(runs, 1 + seed)[:, :1]
    cells = np.zeros((packing.number.parts, layout.INPUTS_AT, packing.lanes))
    real = cells[0]
    real[layout.ONE_AT], real[layout.MINUS_ONE_AT], real[layout.FLOOR_AT] = 1, -1, noise_floor("float64")
    real[layout.RUN_RATIOS_AT : layout.ROW_NOISE_AT] = np.roll(of_runs, 1) / of_runs
    real[layout.ROW_NOISE_AT : layout.COLUMN_NOISE_AT] = noise_size("float64") * noise[period:]
    real[layout.COLUMN_NOISE_AT :] = noise[np.arange(period + layout.LONGEST_STRIP) % period]
    return cells


@contextmanager
def _borrowed_heap(packing: Packing, cells: int, seed: int) -> Iterator[Array]:
    """Every cell that matters is written before it is read, so a heap is used again without clearing it."""
    shape = (packing.number.parts, cells | 1, packing.lanes)
    size, room = math.prod(shape), np.zeros(0)
    with suppress(IndexError):
        room = _idle_heaps.pop()
    if size > _LARGEST_IDLE_HEAP:
        budget.return_free_memory()
    if len(room) < size:
        room = np.zeros(size + 8)
        room = room[-room.ctypes.data % 64 // 8 :]
    heap = room[:size].reshape(shape)
    heap[:, : layout.INPUTS_AT] = _first_cells(packing, seed)
    yield heap
    if len(room) <= _LARGEST_IDLE_HEAP and len(_idle_heaps) < 2 * workers.core_count():
        _idle_heaps.append(room)


def _work(network: Network, gradient: bool, dtype: DType) -> int:
    return total_work(network.plan) * (3 if gradient else 1) * packings(dtype)[0].number.parts ** 2


def _spare_bytes(network: Network) -> int:
    return budget.current().memory_bytes - _BYTES_PER_ENTRY * len(network.signs)


def _arrangement(network: Network, gradient: bool, dtype: DType, count: int, may_share: bool) -> Schedule:
    """For a chunk of `count` rows. It takes fewer lanes if memory is short."""
    tables = _BYTES_PER_ENTRY * len(network.signs)
    budget.require_memory(tables, "One sweep over this graph")
    (wide, narrow), work = packings(dtype), _work(network, gradient, dtype)
    threads = workers.worker_count() if may_share and work >= _WORK_TO_SHARE_A_ROW else 1
    if 4 * count > wide.lanes and work < _WORK_TO_FILL_THE_CACHES:
        schedule = schedule_for(network, wide, gradient, threads)
        if schedule.footprint <= _spare_bytes(network):
            return schedule
    schedule = schedule_for(network, narrow, gradient, threads)
    budget.require_memory(tables + schedule.footprint, "One sweep over this graph")
    return schedule


def chunking(network: Network, gradient: bool, dtype: DType, count: int) -> tuple[int, int]:
    work, threads = _work(network, gradient, dtype), workers.worker_count()
    if work >= _WORK_TO_FILL_THE_CACHES or (count < threads and work >= _WORK_TO_SHARE_A_ROW):
        return 1, 1  # the threads share each row
    most = max(1, min(_WORK_OF_A_CHUNK // work, _NUMBERS_IN_A_CHUNK // max(network.atom_count, 1)))
    threads = max(1, min(threads, count * work // _WORK_FOR_A_THREAD))
    chunks, rows_in_a_vector = threads * -(-count // (threads * most)), packings(dtype)[0].lanes // 2
    size = min(-(-count // (chunks * rows_in_a_vector)) * rows_in_a_vector, -(-count // threads))
    if size >= count:
        return size, 1
    return size, min(threads, _spare_bytes(network) // _arrangement(network, gradient, dtype, size, False).footprint)


def _calls(schedule: Schedule, fronts: range) -> list[tuple[int, int]]:
    marks = np.arange(schedule.work[fronts.start], schedule.work[fronts.stop], _WORK_OF_A_CALL)
    return list(pairwise(np.unique([*np.searchsorted(schedule.work, marks), fronts.stop]).tolist()))


def _run(schedule: Schedule, heap: Array, inputs: Array, summaries: Array, gradients: Array) -> None:
    """In one call if that is short. Otherwise `inputs` must fit in the lanes."""
    function, has_gradient = sweep_function(schedule.packing), gradients.size > 0
    tables = (heap.ctypes.data, heap.shape[1], *schedule.addresses)
    arrays = (len(inputs), inputs.ctypes.data, summaries.ctypes.data, gradients.ctypes.data)

    def call(stages: Stage, start: int = 0, stop: int = 0) -> None:
        if not function(*tables, stages, start, stop, *arrays):
            raise RuntimeError("The compiled sweep failed a bounds check.")

    def sweep_wave(stage: Stage, wave: list[range], direction: int) -> None:
        def sweep_branch(fronts: range) -> None:
            for start, stop in _calls(schedule, fronts)[::direction]:
                budget.checkpoint()
                call(stage, start, stop)

        workers.share_out(sweep_branch, wave, workers.worker_count())

    if _is_one_call(schedule):
        return call(_WITH_GRADIENT if has_gradient else _VALUE, 0, len(schedule.work) - 1)
    call(Stage.LOAD)
    for wave in schedule.waves:
        sweep_wave(Stage.FORWARD, wave, 1)
    call(Stage.SUMMARISE)
    if has_gradient:
        for wave in schedule.waves[::-1]:
            sweep_wave(Stage.REVERSE, wave, -1)
        call(Stage.UNLOAD)


def _is_one_call(schedule: Schedule) -> bool:
    return len(schedule.waves) == len(schedule.waves[0]) == 1 and schedule.work[-1] <= _WORK_OF_A_CALL


def _pivots_of(summaries: Array, edge_count: int) -> Pivots:
    product, exponent, ratio, departure, cancellation, vanished = summaries.T
    size = np.abs(product)
    # The exponent is evened out first, so that the two logarithms cannot cancel.
    shift = np.frexp(size * math.sqrt(2))[1]
    log_abs = np.log(np.ldexp(size, 1 - shift)) + (exponent.real + shift - 1) * math.log(2)
    rounding = 2.0**-53 * (8 * np.abs(log_abs) + (3 if np.iscomplexobj(product) else 1) * edge_count)
    return Pivots(log_abs, product / size, rounding, ratio, departure.real, cancellation.real, vanished.real)


def sweep_chunk(network: Network, inputs: Array, gradient: bool, seed: int) -> tuple[Pivots, Array]:
    inputs, count = np.ascontiguousarray(inputs), len(inputs)
    schedule = _arrangement(network, gradient, inputs.dtype, count, may_share=True)
    summaries = np.empty((count, layout.SUMMARY_LENGTH), inputs.dtype)
    gradients = np.empty((count, 2, network.atom_count * gradient), inputs.dtype)
    step = count if _is_one_call(schedule) else schedule.packing.lanes // 2
    with _borrowed_heap(schedule.packing, schedule.cells, seed) as heap:
        for start in range(0, count, step):
            _run(schedule, heap, *(array[start : start + step] for array in (inputs, summaries, gradients)))
    return _pivots_of(summaries, network.edge_count), gradients.swapaxes(0, 1)


def tanh_and_log_cosh(values: Array) -> tuple[Array, Array]:
    """Of float64 values."""
    flat = np.ascontiguousarray(values).ravel()
    if len(flat) < layout.HYPERBOLIC_BLOCK:
        flat = np.resize(flat, layout.HYPERBOLIC_BLOCK)
    tanh, log_cosh = np.empty_like(flat), np.empty_like(flat)
    hyperbolic_function()(len(flat), flat.ctypes.data, tanh.ctypes.data, log_cosh.ctypes.data)
    return tanh[: values.size].reshape(values.shape), log_cosh[: values.size].reshape(values.shape)
