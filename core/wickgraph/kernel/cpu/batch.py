"""The compiled entry point: rows go into the lanes, the fronts are swept, and the results come out."""

from typing import Any

import numba
from numba import types

from wickgraph.kernel.cpu.binding import Heap, compiled, heap_maker, inlined
from wickgraph.kernel.cpu.forward import contract_front
from wickgraph.kernel.cpu.layout import (
    FACTOR_AT,
    INPUTS_AT,
    INVERSE_RANGE_AT,
    ONE_AT,
    PRODUCT_AT,
    RANGE_AT,
    RANGE_BITS,
    SUMMARY_LENGTH,
    ZERO_AT,
    Areas,
    Entry,
    Front,
    Pivot,
    Stage,
)
from wickgraph.kernel.cpu.numbers import Packing
from wickgraph.kernel.cpu.prefetching import BACK, ENTRIES_AHEAD, FORWARD, outgrows_cache, prefetch_multipliers
from wickgraph.kernel.cpu.primitives import (
    copy_in,
    copy_out,
    flush_subnormals,
    lane_count,
    load,
    multiply,
    multiply_add,
    prefetch,
    read_lane,
    record_reader,
    reduced,
    restore_subnormals,
    scale,
    stay_rolled,
    store,
    tidy,
    twin_gap,
)
from wickgraph.kernel.cpu.reverse import reverse_front
from wickgraph.kernel.cpu.thin_forward import contract_thin_front
from wickgraph.kernel.cpu.thin_fronts import is_thin
from wickgraph.kernel.cpu.thin_reverse import reverse_thin_front
from wickgraph.kernel.estimate import LINEAR_RANGE, vanished_pivot

_LOAD, _FORWARD, _SUMMARISE, _MULTIPLY, _REVERSE, _UNLOAD, _TIMES_PRODUCT, _APART = map(int, Stage)
_STAND_IN = vanished_pivot("float64")
_RANGE, _INFINITY = 2.0**RANGE_BITS, float("inf")

read_areas, read_front, read_entry, _read_pivot = map(record_reader, (Areas, Front, Entry, Pivot))


@inlined
def _size(value: Any) -> Any:
    """At least the modulus, and at most 1.5 times it."""
    return abs(value.real) + abs(value.imag)


@inlined
def _in_range(value: Any, exponent: int) -> tuple[Any, int]:
    while _RANGE < _size(value) < _INFINITY:
        value, exponent = value * (1 / _RANGE), exponent + RANGE_BITS
    while 0 < _size(value) < 1 / _RANGE:
        value, exponent = value * _RANGE, exponent - RANGE_BITS
    return value, exponent


@compiled
def _summarise(heap: Heap, areas: Areas, pivots: Any, lane: int, summaries: Any, at: int) -> None:
    """What `estimate.Pivots` needs of the row in `lane`, whose twin is in the next."""
    drift = read_lane(heap, ZERO_AT, 0)
    product = drift + 1
    exponent, departures, cancellations, vanished = 0, 0.0, 0.0, 0.0
    for edge in range(areas.edges):
        bond_at, is_final = _read_pivot(heap, pivots, edge)
        own, reciprocal = (
            read_lane(heap, areas.pivots_at + edge, lane),
            read_lane(heap, areas.reciprocals_at + edge, lane),
        )
        gap = twin_gap(heap, areas.pivots_at + edge, lane) * reciprocal
        departure = _size(gap)
        if departure > LINEAR_RANGE and not is_final:
            departure = _INFINITY
        if own == _STAND_IN:
            vanished += 1.0 if is_final else _INFINITY
        departures += departure
        cancellations += _size(read_lane(heap, bond_at, lane) * reciprocal)
        drift += gap * (1 + drift)
        if 1 / _RANGE <= _size(product * own) <= _RANGE:
            product *= own
        else:
            own, exponent = _in_range(own, exponent)
            product, exponent = _in_range(product * own, exponent)
    summaries[at], summaries[at + 1], summaries[at + 2] = product, exponent, drift
    summaries[at + 3], summaries[at + 4], summaries[at + 5] = departures, cancellations, vanished


@compiled
def _bring_in_range(heap: Heap, at: int) -> int:
    """By the first lane. Returns the power of two that was taken out."""
    exponent = _in_range(read_lane(heap, at, 0), 0)[1]
    for _ in range(abs(exponent) // RANGE_BITS):
        store(heap, at, scale(load(heap, at), load(heap, INVERSE_RANGE_AT if exponent > 0 else RANGE_AT)))
    return exponent


@compiled
def _multiply_pivots(heap: Heap, areas: Areas) -> int:
    """For lanes that all hold one row."""
    exponent = 0
    store(heap, PRODUCT_AT, load(heap, ONE_AT))
    for edge in range(areas.edges):
        store(heap, FACTOR_AT, load(heap, areas.pivots_at + edge))
        exponent += _bring_in_range(heap, FACTOR_AT)
        store(heap, PRODUCT_AT, multiply(load(heap, PRODUCT_AT), load(heap, FACTOR_AT)))
        exponent += _bring_in_range(heap, PRODUCT_AT)
    return exponent


@inlined
def clear_zeros(heap: Heap, areas: Areas) -> None:
    for number in range(areas.zeros):
        store(heap, INPUTS_AT + areas.inputs + number, load(heap, ZERO_AT))


@inlined
def compute_entries(heap: Heap, areas: Areas, front: Front, entries: Any) -> None:
    for number in range(front.first_entry, front.first_bond + front.edges):
        stay_rolled(heap)
        if outgrows_cache(heap, areas):
            prefetch(heap, read_entry(heap, entries, min(number + ENTRIES_AHEAD, areas.entries - 1)).left)
        entry = read_entry(heap, entries, number)
        value = reduced(heap, multiply(load(heap, entry.left), load(heap, entry.right)))
        store(heap, areas.entries_at + number, scale(value, load(heap, entry.sign)))


@inlined
def _collect_gradient(heap: Heap, areas: Areas, entries: Any) -> None:
    """The reverse sweep has replaced each entry by its adjoint."""
    shift = areas.gradient_at - INPUTS_AT
    for number in range(areas.inputs):
        store(heap, areas.gradient_at + number, load(heap, ZERO_AT))
    for number in range(areas.entries):
        entry = read_entry(heap, entries, number)
        adjoint = scale(load(heap, areas.entries_at + number), load(heap, entry.sign))
        store(heap, shift + entry.left, multiply_add(adjoint, load(heap, entry.right), load(heap, shift + entry.left)))
        store(heap, shift + entry.right, multiply_add(adjoint, load(heap, entry.left), load(heap, shift + entry.right)))


@compiled
def sweep_forward(heap: Heap, areas: Areas, fronts: Any, start: int, stop: int, ends: Any, entries: Any) -> None:
    for number in range(start, stop):
        front = read_front(heap, fronts, number)
        compute_entries(heap, areas, front, entries)
        if is_thin(heap, front):
            if areas.atoms and outgrows_cache(heap, areas):
                prefetch_multipliers(heap, front, FORWARD)
            contract_thin_front(heap, areas, front, ends)
        else:
            contract_front(heap, areas, front, ends)


@compiled
def _reverse(heap: Heap, areas: Areas, fronts: Any, start: int, stop: int, positions: Any, entries: Any) -> None:
    for number in range(stop - 1, start - 1, -1):
        front = read_front(heap, fronts, number)
        if is_thin(heap, front):
            if outgrows_cache(heap, areas):
                prefetch_multipliers(heap, front, BACK)
            reverse_thin_front(heap, areas, front, positions)
        else:
            reverse_front(heap, areas, front, positions)
        for entry in range(front.first_entry, front.first_bond + front.edges):
            stay_rolled(heap)
            store(heap, areas.entries_at + entry, load(heap, read_entry(heap, entries, entry).adjoint_at))


def compile_sweep(packing: Packing) -> Any:
    """A C function. `functions.SWEEP` has its arguments."""

    as_heap = heap_maker(packing)

    def sweep(  # type: ignore[no-untyped-def]
        start, cells, header, fronts, ends, positions, entries, pivots,
        stages, first, stop, count, inputs, summaries, gradients,
    ):  # fmt: skip
        heap = as_heap(start, cells)
        areas, mode, lanes = read_areas(heap, header, 0), flush_subnormals(heap), lane_count(heap)
        shift = 0 if stages & _APART else 1  # from rows to lanes
        for first_row in range(0, count, lanes >> shift):
            if stages & _LOAD:
                for number in range(areas.inputs):
                    for lane in range(lanes):  # the last row also fills any lanes that are left
                        source = min(first_row + (lane >> shift), count - 1) * areas.inputs
                        copy_in(heap, INPUTS_AT + number, lane, inputs, source + number)
                clear_zeros(heap, areas)
            if stages & _FORWARD:
                sweep_forward(heap, areas, fronts, first, stop, ends, entries)
            if stages & _SUMMARISE:
                for row in range(first_row, min(first_row + (lanes >> shift), count)):
                    _summarise(heap, areas, pivots, (row - first_row) << shift, summaries, row * SUMMARY_LENGTH)
            if stages & _MULTIPLY:
                summaries[1] = _multiply_pivots(heap, areas)
                summaries[0] = read_lane(heap, PRODUCT_AT, 0)
            if stages & _REVERSE:
                _reverse(heap, areas, fronts, first, stop, positions, entries)
            if stages & _UNLOAD:
                _collect_gradient(heap, areas, entries)
                for atom in range(areas.atoms):
                    at = areas.gradient_at + atom
                    store(heap, at, tidy(load(heap, at)))
                    if stages & _TIMES_PRODUCT:
                        store(heap, at, multiply(load(heap, at), load(heap, PRODUCT_AT)))
                    for lane in range(min(lanes, (count - first_row) << shift)):
                        copy_out(heap, at, lane, gradients, ((first_row << shift) + lane) * areas.atoms + atom)
        restore_subnormals(heap, mode)
        return 1

    return as_c_function(sweep, packing)


def as_c_function(sweep: Any, packing: Packing) -> Any:
    table, doubles = types.CPointer(types.int32), types.CPointer(types.float64)
    summaries = types.CPointer(getattr(numba, packing.number.dtype))
    signature = types.int64(doubles, types.int64, *[table] * 6, *[types.int64] * 4, doubles, summaries, doubles)
    return numba.cfunc(signature, error_model="numpy")(sweep)
