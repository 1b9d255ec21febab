"""The compiled entry point: rows go into the lanes, the fronts are swept, and the results come out."""

from typing import Any

import numba
from numba import types

from wickgraph.kernel.cpu.binding import Heap, HeapType, compiled, inlined, primitive
from wickgraph.kernel.cpu.forward import contract_front
from wickgraph.kernel.cpu.layout import INPUTS_AT, SUMMARY_LENGTH, ZERO_AT, Areas, Entry, Front, Pivot, Stage
from wickgraph.kernel.cpu.numbers import Packing
from wickgraph.kernel.cpu.primitives import (
    flush_subnormals,
    lane_count,
    load,
    multiply,
    multiply_add,
    read_lane,
    record_reader,
    restore_subnormals,
    scale,
    stay_rolled,
    store,
    write_lane,
)
from wickgraph.kernel.cpu.reverse import reverse_front
from wickgraph.kernel.estimate import LINEAR_RANGE, vanished_pivot

_LOAD, _FORWARD, _SUMMARISE, _REVERSE, _UNLOAD = map(int, Stage)
_STAND_IN = vanished_pivot("float64")
_RANGE_BITS = 256
_RANGE, _INFINITY = 2.0**_RANGE_BITS, float("inf")

_read_areas, _read_front, _read_entry, _read_pivot = map(record_reader, (Areas, Front, Entry, Pivot))


@inlined
def _size(value: Any) -> Any:
    """At least the modulus, and at most 1.5 times it."""
    return abs(value.real) + abs(value.imag)


@inlined
def _in_range(value: Any, exponent: int) -> tuple[Any, int]:
    while _RANGE < _size(value) < _INFINITY:
        value, exponent = value * (1 / _RANGE), exponent + _RANGE_BITS
    while 0 < _size(value) < 1 / _RANGE:
        value, exponent = value * _RANGE, exponent - _RANGE_BITS
    return value, exponent


@compiled
def _summarise(heap: Heap, areas: Areas, pivots: Any, lane: int, summaries: Any, at: int) -> None:
    """What `estimate.Pivots` needs of the row in `lane`, whose twin is in the next."""
    product = ratios = read_lane(heap, ZERO_AT, 0) + 1
    exponent, departures, cancellations, vanished = 0, 0.0, 0.0, 0.0
    for edge in range(areas.edges):
        bond_at, is_final = _read_pivot(heap, pivots, edge)
        own, reciprocal = (
            read_lane(heap, areas.pivots_at + edge, lane),
            read_lane(heap, areas.reciprocals_at + edge, lane),
        )
        ratio = read_lane(heap, areas.pivots_at + edge, lane + 1) * reciprocal
        departure = _size(ratio - 1)
        if departure > LINEAR_RANGE and not is_final:
            departure = _INFINITY
        if own == _STAND_IN:
            vanished += 1.0 if is_final else _INFINITY
        departures += departure
        cancellations += _size(read_lane(heap, bond_at, lane) * reciprocal)
        ratios *= ratio
        own, exponent = _in_range(own, exponent)
        product, exponent = _in_range(product * own, exponent)
    summaries[at], summaries[at + 1], summaries[at + 2] = product, exponent, ratios
    summaries[at + 3], summaries[at + 4], summaries[at + 5] = departures, cancellations, vanished


@inlined
def _compute_entries(heap: Heap, areas: Areas, entries: Any) -> None:
    for number in range(areas.zeros):
        store(heap, INPUTS_AT + areas.inputs + number, load(heap, ZERO_AT))
    for number in range(areas.entries):
        entry = _read_entry(heap, entries, number)
        value = multiply(load(heap, entry.left), load(heap, entry.right))
        store(heap, areas.entries_at + number, scale(value, load(heap, entry.sign)))


@inlined
def _collect_gradient(heap: Heap, areas: Areas, entries: Any) -> None:
    """The reverse sweep has replaced each entry by its adjoint."""
    shift = areas.gradient_at - INPUTS_AT
    for number in range(areas.inputs):
        store(heap, areas.gradient_at + number, load(heap, ZERO_AT))
    for number in range(areas.entries):
        entry = _read_entry(heap, entries, number)
        adjoint = scale(load(heap, areas.entries_at + number), load(heap, entry.sign))
        store(heap, shift + entry.left, multiply_add(adjoint, load(heap, entry.right), load(heap, shift + entry.left)))
        store(heap, shift + entry.right, multiply_add(adjoint, load(heap, entry.left), load(heap, shift + entry.right)))


@compiled
def _forward(heap: Heap, areas: Areas, fronts: Any, start: int, stop: int, ends: Any) -> None:
    for number in range(start, stop):
        contract_front(heap, areas, _read_front(heap, fronts, number), ends)


@compiled
def _reverse(heap: Heap, areas: Areas, fronts: Any, start: int, stop: int, positions: Any, entries: Any) -> None:
    for number in range(stop - 1, start - 1, -1):
        front = _read_front(heap, fronts, number)
        reverse_front(heap, areas, front, positions)
        for entry in range(front.first_entry, front.first_bond + front.edges):
            stay_rolled(heap)
            store(heap, areas.entries_at + entry, load(heap, _read_entry(heap, entries, entry).adjoint_at))


def compile_sweep(packing: Packing) -> Any:
    """A C function. `machine_code.SWEEP` has its arguments."""

    @primitive(lambda *_: HeapType(packing))
    def as_heap(start: Any, cells: Any) -> Any:
        return [start, cells]

    def sweep(  # type: ignore[no-untyped-def]
        start, cells, header, fronts, ends, positions, entries, pivots,
        stages, first, stop, count, inputs, summaries, gradients,
    ):  # fmt: skip
        heap = as_heap(start, cells)
        areas, mode, lanes = _read_areas(heap, header, 0), flush_subnormals(heap), lane_count(heap)
        for first_row in range(0, count, lanes >> 1):
            if stages & _LOAD:
                for lane in range(lanes):  # the last row also fills any lanes that are left
                    source = min(first_row + (lane >> 1), count - 1) * areas.inputs
                    for number in range(areas.inputs):
                        write_lane(heap, INPUTS_AT + number, lane, inputs[source + number])
                _compute_entries(heap, areas, entries)
            if stages & _FORWARD:
                _forward(heap, areas, fronts, first, stop, ends)
            if stages & _SUMMARISE:
                for row in range(first_row, min(first_row + (lanes >> 1), count)):
                    _summarise(heap, areas, pivots, 2 * (row - first_row), summaries, row * SUMMARY_LENGTH)
            if stages & _REVERSE:
                _reverse(heap, areas, fronts, first, stop, positions, entries)
            if stages & _UNLOAD:
                _collect_gradient(heap, areas, entries)
                for lane in range(min(lanes, 2 * (count - first_row))):
                    target = (2 * first_row + lane) * areas.atoms
                    for number in range(areas.atoms):
                        gradients[target + number] = read_lane(heap, areas.gradient_at + number, lane)
        restore_subnormals(heap, mode)
        return 1

    table, numbers = types.CPointer(types.int32), types.CPointer(getattr(numba, packing.number.dtype))
    signature = types.int64(
        types.CPointer(types.float64), types.int64, *[table] * 6, *[types.int64] * 4, *[numbers] * 3
    )
    return numba.cfunc(signature, error_model="numpy")(sweep)
