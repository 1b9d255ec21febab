"""The compiled entry point without twins: a row in every lane, and the probes of `kernel.probes` beside each front."""

import functools
import operator
from typing import Any

from llvmlite import ir
from numba import types

from wickgraph.kernel.cpu.batch import as_c_function, clear_zeros, compute_entries, read_areas, read_front
from wickgraph.kernel.cpu.binding import Heap, heap_maker, inlined, primitive
from wickgraph.kernel.cpu.forward import contract_front
from wickgraph.kernel.cpu.layout import (
    CELLS_OF_PROBES,
    FLOOR_AT,
    INPUTS_AT,
    ONE_AT,
    PROBED_AT,
    SUMMARY_LENGTH,
    ZERO_AT,
    Areas,
    End,
    Front,
    Stage,
)
from wickgraph.kernel.cpu.numbers import Packing
from wickgraph.kernel.cpu.primitives import (
    add,
    copy_in,
    copy_out,
    flush_subnormals,
    lane_count,
    load,
    load_strip,
    multiply,
    multiply_add,
    restore_subnormals,
    stay_rolled,
    store,
)
from wickgraph.kernel.cpu.vectors import DOUBLE, INT64, Vector
from wickgraph.kernel.probes import LARGEST_PIVOT, PROBE_COUNT

_LOAD, _FORWARD, _SUMMARISE = int(Stage.LOAD), int(Stage.FORWARD), int(Stage.SUMMARISE)
_END_WORDS = len(End._fields)
_CHILD = End._fields.index("child")


@primitive(lambda *_: types.void)
def _take_edge(heap: Heap, at: Any, pivot_at: Any, reciprocal_at: Any, normals: Any, edge: Any) -> None:
    """Finish the probes of an edge's ends, leave |pivot| in the place of its first scale, and add to the summary."""
    builder = heap.builder

    def cell(start: Any, offset: int = 0) -> Vector:
        return heap.load(builder.add(start, INT64(offset)), 1)[0]

    def normal(offset: int) -> Vector:
        place = builder.add(builder.mul(edge, INT64(2 * PROBE_COUNT)), INT64(offset))
        pointer = builder.bitcast(builder.gep(normals, [place]), ir.VectorType(DOUBLE, 1).as_pointer())
        return Vector(builder, builder.load(pointer, align=8, typ=ir.VectorType(DOUBLE, 1))).repeated_to(len(pivot))

    def finished(end: int) -> list[Vector]:
        first = end * CELLS_OF_PROBES
        scale = (cell(at, first + PROBE_COUNT) + abs(pivot) + cell(INT64(FLOOR_AT))).rough_square_root()
        probes = [normal(end * PROBE_COUNT + n).multiply_add(scale, cell(at, first + n)) for n in range(PROBE_COUNT)]
        for offset, value in enumerate([*probes, abs(pivot)][: CELLS_OF_PROBES - end]):
            heap.store(builder.add(at, INT64(first + offset)), (value,))
        return probes

    pivot, reciprocal = cell(pivot_at), cell(reciprocal_at)
    x, y = finished(0), finished(1)
    product, exponent, *corner, size = (cell(INT64(PROBED_AT), offset) for offset in range(SUMMARY_LENGTH))
    product, shift = (product * pivot).mantissa_and_exponent()
    corner = [(y[n - 1] * x[n] - x[n - 1] * y[n]).multiply_add(reciprocal, corner[n]) for n in range(PROBE_COUNT)]
    size = functools.reduce(operator.add, (each * each for each in x + y)).multiply_add(abs(reciprocal), size)
    size = (abs(pivot) - pivot.constant(LARGEST_PIVOT)).where(">", 0, pivot.constant(float("inf")), size)
    for offset, value in enumerate([product, exponent + shift, *corner, size]):
        heap.store(INT64(PROBED_AT + offset), (value,))


@inlined
def _carry_probes(heap: Heap, areas: Areas, front: Front, ends: Any, normals: Any, past_entries: int) -> None:
    """After the front's contraction, when its panel is free to hold the probes of its own edges."""
    for row in range(front.size):
        slot = (front.first_slot + row) * _END_WORDS
        source = ends[slot + ends[slot + _CHILD]] // lane_count(heap) - CELLS_OF_PROBES
        if source < past_entries:  # the end comes straight from its vertex
            source = INPUTS_AT + areas.inputs
        probes, scale = load_strip(heap, source), load(heap, source + PROBE_COUNT)
        multipliers, edge_at = front.multipliers_at + row, front.panel_at
        for _ in range(min(row >> 1, front.edges)):
            stay_rolled(heap)
            upper, lower = load(heap, multipliers), load(heap, multipliers + front.multipliers_stride)
            probes = multiply_add(upper, load_strip(heap, edge_at), probes)
            probes = multiply_add(lower, load_strip(heap, edge_at + CELLS_OF_PROBES), probes)
            pivot = load(heap, edge_at + PROBE_COUNT)
            scale = add(scale, multiply_add(upper, multiply(upper, pivot), multiply(lower, multiply(lower, pivot))))
            multipliers, edge_at = multipliers + 2 * front.multipliers_stride, edge_at + 2 * CELLS_OF_PROBES
        is_own = row < 2 * front.edges
        target = front.remainder_at + (row - 2 * front.edges) * front.remainder_stride - CELLS_OF_PROBES
        target = front.panel_at + row * CELLS_OF_PROBES if is_own else target
        store(heap, target, probes)
        store(heap, target + PROBE_COUNT, scale)
        if is_own and row & 1:
            edge = front.first_pivot + (row >> 1)
            _take_edge(heap, edge_at, areas.pivots_at + edge, areas.reciprocals_at + edge, normals, edge)


@inlined
def _reused(areas: Areas, front: Front) -> Areas:
    """Nothing reads a front's entries and pivots later, so each front has them in the same cells, which are cached."""
    entries_at, pivots_at = areas.entries_at - front.first_entry, areas.pivots_at - front.first_pivot
    reciprocals_at = areas.reciprocals_at - front.first_pivot
    return Areas(areas.inputs, 0, areas.zeros, areas.entries, entries_at, areas.edges, pivots_at, reciprocals_at, 0)


def compile_sweep(packing: Packing) -> Any:
    """A C function with the arguments of `functions.SWEEP`. The normal numbers come in the place of the gradients."""

    as_heap = heap_maker(packing)

    def sweep(  # type: ignore[no-untyped-def]
        start, cells, header, fronts, ends, positions, entries, pivots,
        stages, first, stop, count, inputs, summaries, normals,
    ):  # fmt: skip
        heap = as_heap(start, cells)
        areas, mode, lanes = read_areas(heap, header, 0), flush_subnormals(heap), lane_count(heap)
        for first_row in range(0, count, lanes):
            if stages & _LOAD:
                for number in range(areas.inputs):
                    for lane in range(lanes):  # the last row also fills any lanes that are left
                        source = min(first_row + lane, count - 1) * areas.inputs
                        copy_in(heap, INPUTS_AT + number, lane, inputs, source + number)
                clear_zeros(heap, areas)
                for offset in range(SUMMARY_LENGTH):
                    store(heap, PROBED_AT + offset, load(heap, ZERO_AT if offset else ONE_AT))
            for number in range(first, stop if stages & _FORWARD else first):
                front = read_front(heap, fronts, number)
                own = _reused(areas, front)
                compute_entries(heap, own, front, entries)
                contract_front(heap, own, front, ends)
                _carry_probes(heap, own, front, ends, normals, areas.pivots_at)
            for lane in range(min(lanes, count - first_row) if stages & _SUMMARISE else 0):
                for offset in range(SUMMARY_LENGTH):
                    copy_out(heap, PROBED_AT + offset, lane, summaries, (first_row + lane) * SUMMARY_LENGTH + offset)
        restore_subnormals(heap, mode)
        return 1

    return as_c_function(sweep, packing)
