"""The Numba back end: choosing a packing, sharing out the work, and calling the compiled sweep."""

import math
from functools import partial
from itertools import pairwise

import numpy as np

from wickgraph.kernel.cpu import layout
from wickgraph.kernel.cpu.functions import hyperbolic_function, packings, sweep_function
from wickgraph.kernel.cpu.heaps import borrowed_heaps, give_each_lane_noise
from wickgraph.kernel.cpu.layout import Stage
from wickgraph.kernel.cpu.numbers import COMPLEX, PLAIN, REAL, NumberType
from wickgraph.kernel.cpu.placement import total_work
from wickgraph.kernel.cpu.schedule import Schedule, schedule_for
from wickgraph.kernel.estimate import Pivots
from wickgraph.kernel.network import Network
from wickgraph.kernel.probes import Probed
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array, DType

# Work is counted in terms of sums, of which a core does a few in a nanosecond.
_WORK_OF_A_CHUNK = 1 << 27  # in each lane
_WORK_OF_A_CALL = 1 << 27  # between two checkpoints
_WORK_OF_A_HANDOVER = 1 << 24  # a chunk's steps in Python, while other threads contend for the GIL
_WORK_TO_REPAY_PROBES = 1 << 23  # over all rows; a shorter batch is not worth their tables and their compile
_WORK_TO_SHARE_A_ROW = 1 << 25
_WORK_TO_FILL_THE_CACHES = 1 << 31  # from here on, rows side by side only take more memory
# Each chunk costs a millisecond of Python, but arrays of more than these numbers take fresh pages from the system.
_NUMBERS_IN_A_CHUNK = 1 << 19
_NUMBERS_IN_A_CHUNK_OF_GRADIENTS = 1 << 17
_BYTES_PER_NUMBER = 512  # that a longer chunk must find spare, so that its arrays take a small part of that
_BYTES_PER_ENTRY = 200  # of tables and of the arrays that they are made from
_VALUE = int(Stage.LOAD | Stage.FORWARD | Stage.SUMMARISE)
_WITH_GRADIENT = int(_VALUE | Stage.REVERSE | Stage.UNLOAD)
_PADDING = np.zeros(layout.HYPERBOLIC_BLOCK)


def work_of(network: Network, gradient: bool, number: NumberType) -> int:
    return total_work(network.plan) * (3 if gradient else 1) * number.cost


def table_bytes(network: Network) -> int:
    return _BYTES_PER_ENTRY * len(network.signs)


def spare_bytes(network: Network) -> int:
    return budget.current().memory_bytes - table_bytes(network)


def arrangement(network: Network, gradient: bool, number: NumberType, count: int, may_share: bool) -> Schedule:
    """For a chunk of `count` rows. It takes fewer lanes if memory is short."""
    tables = table_bytes(network)
    budget.require_memory(tables, "One sweep over this graph")
    (wide, narrow), work = packings(number), work_of(network, gradient, number)
    threads = workers.worker_count() if may_share and work >= _WORK_TO_SHARE_A_ROW else 1
    if 4 * count > wide.lanes and work < _WORK_TO_FILL_THE_CACHES:
        schedule = schedule_for(network, wide, gradient, threads)
        if schedule.footprint <= spare_bytes(network):
            budget.require_memory(tables + schedule.footprint, "One sweep over this graph")
            return schedule
    schedule = schedule_for(network, narrow, gradient, threads, gradient and work >= _WORK_TO_FILL_THE_CACHES)
    budget.require_memory(tables + schedule.footprint, "One sweep over this graph")
    return schedule


def chunking(network: Network, gradient: bool, dtype: DType, count: int) -> tuple[int, int]:
    return chunking_of(network, gradient, COMPLEX if dtype.kind == "c" else REAL, count)


def _threads_that_pay(work: int, count: int, rows_in_a_vector: int) -> int:
    """Chunks take turns in Python, so each must keep its thread busy while all the other threads have their turn."""
    vectors = -(-count // rows_in_a_vector)  # idle lanes take as long as full ones
    return max(1, min(workers.worker_count(), math.isqrt(vectors * rows_in_a_vector * work // _WORK_OF_A_HANDOVER)))


def _longest_chunk(network: Network, gradient: bool, work: int, threads: int, rows_in_a_vector: int) -> int:
    atoms = max(network.atom_count, 1)
    numbers = _NUMBERS_IN_A_CHUNK_OF_GRADIENTS if gradient else _NUMBERS_IN_A_CHUNK
    usual = min(_WORK_OF_A_CHUNK * rows_in_a_vector // work, numbers // atoms)
    to_keep_busy = threads * _WORK_OF_A_HANDOVER // work
    return max(1, min(max(usual, to_keep_busy), spare_bytes(network) // (_BYTES_PER_NUMBER * atoms * threads)))


def chunking_of(network: Network, gradient: bool, number: NumberType, count: int) -> tuple[int, int]:
    work, in_a_vector = work_of(network, gradient, number), packings(number)[0].lanes // 2
    if work >= _WORK_TO_FILL_THE_CACHES or (count < workers.worker_count() and work >= _WORK_TO_SHARE_A_ROW):
        return 1, 1  # the threads share each row
    threads = _threads_that_pay(2 * work, count, in_a_vector)  # with the twins
    size = _even_chunks(count, _longest_chunk(network, gradient, work, threads, in_a_vector), threads, in_a_vector)
    if size >= count:
        return size, 1
    return size, min(threads, spare_bytes(network) // arrangement(network, gradient, number, size, False).footprint)


def _even_chunks(count: int, longest: int, threads: int, rows_in_a_vector: int) -> int:
    """Choose a size that gives each thread as many chunks, of whole vectors."""
    chunks = threads * -(-count // (threads * longest))
    return min(-(-count // (chunks * rows_in_a_vector)) * rows_in_a_vector, -(-count // threads))


def calls_over(schedule: Schedule, fronts: range, slowness: int = 1) -> list[tuple[int, int]]:
    """Ranges of fronts that are short enough to go between two checkpoints."""
    marks = np.arange(
        schedule.work[fronts.start],
        schedule.work[fronts.stop],
        max(1, _WORK_OF_A_CALL // (schedule.packing.number.cost * slowness)),
    )
    return list(pairwise(np.unique([*np.searchsorted(schedule.work, marks), fronts.stop]).tolist()))


def run(schedule: Schedule, heap: Array, inputs: Array, summaries: Array, gradients: Array, extra: int = 0) -> None:
    """In one call if that is short. Otherwise `inputs` must fit in the lanes. `extra` holds further stages."""
    function, has_gradient = sweep_function(schedule.packing), gradients.size > 0

    def call(stages: int, start: int = 0, stop: int = 0) -> None:
        # Addresses are taken here, so that a thread that runs this holds the arrays themselves.
        tables = (heap.ctypes.data, heap.shape[1], *schedule.addresses)
        arrays = (len(inputs), inputs.ctypes.data, summaries.ctypes.data, gradients.ctypes.data)
        if not function(*tables, stages | extra & Stage.APART, start, stop, *arrays):
            raise RuntimeError("The compiled sweep failed a bounds check.")

    def sweep_fronts(stage: Stage, fronts: range) -> None:
        for start, stop in calls_over(schedule, fronts)[:: 1 if stage == Stage.FORWARD else -1]:
            budget.checkpoint()
            call(stage, start, stop)

    def reverse_branch(fronts: range) -> None:
        bounds = schedule.redone[slice(*np.searchsorted(schedule.redone, [fronts.start, fronts.stop]))]
        for number, piece in reversed(list(enumerate(pairwise([fronts.start, *bounds.tolist(), fronts.stop])))):
            if number % 2:
                sweep_fronts(Stage.FORWARD, range(*piece))
            sweep_fronts(Stage.REVERSE, range(*piece))

    if is_one_call(schedule):
        return call((_WITH_GRADIENT if has_gradient else _VALUE) | extra, 0, len(schedule.work) - 1)
    call(Stage.LOAD)
    for wave in schedule.waves:
        workers.share_out(partial(sweep_fronts, Stage.FORWARD), wave, workers.worker_count())
    call(Stage.SUMMARISE | extra)
    if has_gradient:
        for wave in schedule.waves[:0:-1]:
            workers.share_out(reverse_branch, wave, workers.worker_count())
        workers.share_out(lambda team: list(map(reverse_branch, team)), schedule.teams, workers.worker_count())
        call(Stage.UNLOAD | extra & Stage.TIMES_PRODUCT)


def is_one_call(schedule: Schedule) -> bool:
    return (
        len(schedule.waves) == len(schedule.waves[0]) == 1
        and len(schedule.redone) == 0
        and schedule.work[-1] * schedule.packing.number.cost <= _WORK_OF_A_CALL
    )


def _logarithms(product: Array, exponent: Array, edge_count: int | Array) -> tuple[Array, Array, Array]:
    """ln|product x 2^exponent|, its sign and its rounding error."""
    size = np.abs(product)
    # The exponent is evened out first, so that the two logarithms cannot cancel.
    shift = np.frexp(size * math.sqrt(0.5))[1]
    log_abs = np.log(np.ldexp(size, -shift)) + (exponent.real + shift) * math.log(2)
    rounding = 2.0**-50 * np.abs(log_abs) + 2.0**-53 * (3 if product.dtype.kind == "c" else 1) * edge_count
    return log_abs, product / size, rounding


def pivots_of(summaries: Array, edge_count: int | Array) -> Pivots:
    product, exponent, drift, departure, cancellation, vanished = summaries.T
    return Pivots(*_logarithms(product, exponent, edge_count), drift, departure.real, cancellation.real, vanished.real)


def _run_in_lanes(schedule: Schedule, seed: int, rows_at_once: int, inputs: Array, atoms: int) -> tuple[Array, Array]:
    """The summaries, and for so many atoms the gradients with their twins or their errors."""
    inputs, step = np.ascontiguousarray(inputs), len(inputs) if is_one_call(schedule) else rows_at_once
    summaries = np.empty((len(inputs), layout.SUMMARY_LENGTH), inputs.dtype)
    gradients = np.empty((len(inputs), 2, atoms), inputs.dtype)
    with borrowed_heaps(schedule.packing, schedule.cells, seed) as (heap,):
        for start in range(0, len(inputs), step):
            rows = slice(start, start + step)
            run(schedule, heap, inputs[rows], summaries[rows], gradients[rows])
    return summaries, gradients


def sweep_chunk(network: Network, inputs: Array, gradient: bool, seed: int) -> tuple[Pivots, Array]:
    number = COMPLEX if inputs.dtype.kind == "c" else REAL
    schedule = arrangement(network, gradient, number, len(inputs), may_share=True)
    atoms = network.atom_count * gradient
    summaries, gradients = _run_in_lanes(schedule, seed, schedule.packing.lanes // 2, inputs, atoms)
    return pivots_of(summaries, network.edge_count), gradients.swapaxes(0, 1)


def sweep_twins_alone(network: Network, inputs: Array, gradient: bool) -> tuple[Pivots, Array]:
    """Sweep one twin of each real row, without the row. The gradients are [row, atom], and the pivots show no drift.

    A row's sectors get different noise, so that their changes do not cancel where the sectors do.
    """
    inputs, sectors = np.ascontiguousarray(inputs), len(network.constants)
    summaries = np.empty((len(inputs), layout.SUMMARY_LENGTH))
    gradients = np.empty((len(inputs), network.atom_count * gradient))
    pairs_in_a_chunk, at_once = chunking_of(network, gradient, REAL, -(-len(inputs) // 2))
    schedule = arrangement(network, gradient, REAL, pairs_in_a_chunk, may_share=at_once == 1)
    lanes = schedule.packing.lanes
    size = 2 * pairs_in_a_chunk if is_one_call(schedule) and sectors <= lanes else lanes

    def sweep_from(start: int) -> None:
        rows = slice(start, start + size)
        with borrowed_heaps(schedule.packing, schedule.cells, 0) as (heap,):
            give_each_lane_noise(heap, schedule.packing, start % sectors)
            run(schedule, heap, inputs[rows], summaries[rows], gradients[rows], Stage.APART)

    workers.share_out(sweep_from, range(0, len(inputs), size), at_once)
    pivots = pivots_of(summaries, network.edge_count)
    return pivots._replace(drift=np.zeros(len(inputs)), departure=np.zeros(len(inputs))), gradients


def probe_chunking(network: Network, gradient: bool, count: int) -> tuple[int, int]:
    packing, work = packings(PLAIN)[0], work_of(network, gradient, PLAIN)
    threads = _threads_that_pay(work, count, packing.lanes)
    if count <= threads * packing.lanes // 2 or count * work < _WORK_TO_REPAY_PROBES:
        return 0, 0  # the twins would only fill lanes that are idle
    if work >= _WORK_TO_FILL_THE_CACHES or spare_bytes(network) <= 0:
        return 0, 0
    at_once = min(threads, spare_bytes(network) // schedule_for(network, packing, gradient, 1).footprint)
    size = _even_chunks(count, _longest_chunk(network, gradient, work, threads, packing.lanes), threads, packing.lanes)
    return size if at_once else 0, at_once


def probe_chunk(network: Network, inputs: Array, gradient: bool) -> Probed:
    schedule = schedule_for(network, packings(PLAIN)[0], gradient, 1)
    summaries, gradients = _run_in_lanes(schedule, 0, schedule.packing.lanes, inputs, network.atom_count * gradient)
    product, exponent, *_, size = summaries.T
    return Probed(*_logarithms(product, exponent, network.edge_count), summaries[:, 2:-1], size, gradients)


def _hyperbolic(values: Array, count: int) -> list[Array]:
    flat = np.ascontiguousarray(values).ravel()
    if len(flat) < layout.HYPERBOLIC_BLOCK:
        flat = np.concatenate([flat, _PADDING])
    results = np.empty((count, len(flat)))
    at = results.ctypes.data
    hyperbolic_function()(count, len(flat), flat.ctypes.data, at, at + flat.nbytes)
    return [result[: values.size].reshape(values.shape) for result in results]


def tanh_and_log_cosh(values: Array) -> tuple[Array, Array]:
    """Of float64 values."""
    tanh, log_cosh = _hyperbolic(values, 2)
    return tanh, log_cosh


def decay(sizes: Array) -> Array:
    """Give exp(-2 x) for float64 values that are not below 0, but for rounding."""
    return _hyperbolic(sizes, 1)[0]
