"""Taking the probes of `kernel.probes` through one front, forward and back. A strip holds an end's three probes."""

import functools
import operator
from typing import Any

from llvmlite import ir
from numba import types

from wickgraph.kernel.cpu.binding import Heap, Numbers, NumbersType, inlined, primitive
from wickgraph.kernel.cpu.layout import (
    CELLS_OF_PROBES,
    FLOOR_AT,
    INPUTS_AT,
    ONE_AT,
    PROBED_AT,
    ROW_LENGTHS_AT,
    SUMMARY_LENGTH,
    ZERO_AT,
    Areas,
    End,
    Front,
)
from wickgraph.kernel.cpu.primitives import (
    add,
    invert,
    lane_count,
    load,
    load_strip,
    multiply,
    multiply_add,
    negate,
    stay_rolled,
    store,
)
from wickgraph.kernel.cpu.vectors import DOUBLE, INT64, Vector
from wickgraph.kernel.probes import LARGEST_PIVOT, PROBE_COUNT

_END_WORDS = len(End._fields)
_CHILD = End._fields.index("child")


def _normal_vectors(heap: Heap, normals: Any, row: Any) -> list[Vector]:
    builder, kind = heap.builder, ir.VectorType(DOUBLE, 1)
    first = builder.gep(builder.bitcast(normals, kind.as_pointer()), [builder.mul(row, INT64(PROBE_COUNT))])
    values = (builder.load(builder.gep(first, [INT64(n)]), align=8, typ=kind) for n in range(PROBE_COUNT))
    return [Vector(builder, value).repeated_to(heap.packing.lanes) for value in values]


@primitive(lambda heap, *_: NumbersType(heap.packing, True))
def _normal_strip(heap: Heap, normals: Any, row: Any) -> Numbers:
    return Numbers(heap.packing, [(each,) for each in _normal_vectors(heap, normals, row)])


@primitive(lambda cell: cell)
def _root(cell: Numbers) -> Numbers:
    return Numbers(cell.packing, [(cell.vectors[0][0].rough_square_root(),)])


@primitive(lambda strip, _: NumbersType(strip.packing, False))
def area(one: Numbers, other: Numbers) -> Numbers:
    """The sum of the sizes of a cross product's three entries."""
    x, y = ([probe for (probe,) in strip.vectors] for strip in (one, other))
    minors = (abs(x[n - 1].multiply_add(y[n], -(x[n] * y[n - 1]))) for n in range(PROBE_COUNT))
    return Numbers(one.packing, [(functools.reduce(operator.add, minors),)])


@primitive(lambda cell: cell)
def magnitude(cell: Numbers) -> Numbers:
    return Numbers(cell.packing, [(abs(cell.vectors[0][0]),)])


@primitive(lambda cell, _: cell)
def _larger(one: Numbers, other: Numbers) -> Numbers:
    return Numbers(one.packing, [(one.vectors[0][0].maximum(other.vectors[0][0]),)])


@primitive(lambda cell, _: cell)
def _over(cell: Numbers, count: Any) -> Numbers:
    ((value,),) = cell.vectors
    builder = value.builder
    share = builder.bitcast(builder.fdiv(DOUBLE(1), builder.sitofp(count, DOUBLE)), ir.VectorType(DOUBLE, 1))
    return Numbers(cell.packing, [(value * Vector(builder, share).repeated_to(len(value)),)])


def cell_at(heap: Heap, start: Any, offset: int = 0) -> Vector:
    return heap.load(heap.builder.add(start, INT64(offset)), 1)[0]


def store_cells(heap: Heap, start: Any, cells: list[Vector]) -> None:
    for offset, cell in enumerate(cells):
        heap.store(heap.builder.add(start, INT64(offset)), (cell,))


def finished_probes(
    heap: Heap, begun: list[list[Vector]], pivot: Vector, reciprocal: Vector, normals: Any, edge: Any
) -> list[list[Vector]]:
    """Those of an edge's two ends, from their probes and squared scales so far. It also adds to the summary."""

    def finished(end: int) -> list[Vector]:
        *probes, squared_scale = begun[end]
        scale = (squared_scale + abs(pivot) + cell_at(heap, INT64(FLOOR_AT))).rough_square_root()
        own = _normal_vectors(heap, normals, heap.builder.add(heap.builder.add(edge, edge), INT64(end)))
        return [normal.multiply_add(scale, probe) for normal, probe in zip(own, probes, strict=True)]

    x, y = finished(0), finished(1)
    product, exponent, *corner, size = (cell_at(heap, INT64(PROBED_AT), offset) for offset in range(SUMMARY_LENGTH))
    product, shift = (product * pivot).mantissa_and_exponent()
    corner = [(y[n - 1] * x[n] - x[n - 1] * y[n]).multiply_add(reciprocal, corner[n]) for n in range(PROBE_COUNT)]
    size = functools.reduce(operator.add, (each * each for each in x + y)).multiply_add(abs(reciprocal), size)
    size = (abs(pivot) - pivot.constant(LARGEST_PIVOT)).where(">", 0, pivot.constant(float("inf")), size)
    store_cells(heap, INT64(PROBED_AT), [product, exponent + shift, *corner, size])
    return [x, y]


@primitive(lambda *_: types.void)
def _take_edge(heap: Heap, at: Any, pivot_at: Any, reciprocal_at: Any, normals: Any, edge: Any) -> None:
    """Finish the probes of an edge's ends, and leave |pivot| in the place of its first scale."""
    begun = [[cell_at(heap, at, end * CELLS_OF_PROBES + n) for n in range(CELLS_OF_PROBES)] for end in (0, 1)]
    x, y = finished_probes(heap, begun, pivot := cell_at(heap, pivot_at), cell_at(heap, reciprocal_at), normals, edge)
    store_cells(heap, at, [*x, abs(pivot), *y])


@inlined
def carry_probes(heap: Heap, areas: Areas, front: Front, ends: Any, normals: Any, past_entries: int) -> None:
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
            if areas.atoms:
                kept_at, reciprocal = areas.probes_at + 2 * PROBE_COUNT * edge, load(heap, areas.reciprocals_at + edge)
                store(heap, kept_at, multiply(load_strip(heap, edge_at + CELLS_OF_PROBES), reciprocal))
                store(heap, kept_at + PROBE_COUNT, multiply(load_strip(heap, edge_at), negate(reciprocal)))


@inlined
def measure_rows(heap: Heap, front: Front) -> None:
    """Put the length of each row of the adjoint before it, and their total at `ROW_LENGTHS_AT`."""
    total = floor = load(heap, FLOOR_AT)
    for row in range(front.size):
        at, even, odd = front.adjoint_at + row * front.stride, floor, floor
        for column in range(front.size % 2, front.size, 2):
            stay_rolled(heap)
            even = multiply_add(load(heap, at + column), load(heap, at + column), even)
            odd = multiply_add(load(heap, at + column + 1), load(heap, at + column + 1), odd)
        length = _root(multiply_add(load(heap, at), load(heap, at if front.size % 2 else ZERO_AT), add(even, odd)))
        store(heap, at - CELLS_OF_PROBES, length)
        total = add(total, length)
    store(heap, ROW_LENGTHS_AT, total)


@inlined
def _with_own_noise(
    heap: Heap, at: int, probes: Numbers, least: Numbers, per_length: Numbers, normals: Numbers
) -> None:
    """Store the probes of the adjoint's row at `at`."""
    deviation = _larger(least, multiply(load(heap, at - CELLS_OF_PROBES), per_length))
    store(heap, at - PROBE_COUNT, multiply_add(deviation, normals, probes))


@inlined
def solve_probes(heap: Heap, areas: Areas, front: Front, positions: Any, normals: Any) -> None:
    """After the front's adjoint: back-substitute the probes of its ends, with noise for the adjoint's rounding."""
    first, first_normal = front.adjoint_at - PROBE_COUNT, 2 * areas.edges + front.first_slot
    balance = _root(_over(load(heap, ROW_LENGTHS_AT), front.size))
    per_length, zero = invert(heap, balance), load(heap, ZERO_AT)
    for row in range(2 * front.edges, front.size):
        stay_rolled(heap)
        source = front.parent_adjoint_at + positions[front.first_slot + row] // lane_count(heap) * front.parent_stride
        probes, noise = load_strip(heap, source - PROBE_COUNT), _normal_strip(heap, normals, first_normal + row)
        _with_own_noise(heap, front.adjoint_at + row * front.stride, probes, zero, per_length, noise)
    for row in range(2 * front.edges - 2, -2, -2):
        kept_at = areas.probes_at + PROBE_COUNT * (2 * front.first_pivot + row)
        x, y = load_strip(heap, kept_at), load_strip(heap, kept_at + PROBE_COUNT)
        x_length = y_length = load(heap, ONE_AT)  # squared, of a row of 1 - M
        multipliers = front.multipliers_at + row * front.multipliers_stride
        for column in range(row + 2, front.size):
            stay_rolled(heap)
            later = load_strip(heap, first + column * front.stride)
            upper, lower = load(heap, multipliers + column), load(heap, multipliers + front.multipliers_stride + column)
            x, x_length = multiply_add(upper, later, x), multiply_add(upper, upper, x_length)
            y, y_length = multiply_add(lower, later, y), multiply_add(lower, lower, y_length)
        for end, probes, length in ((row, x, x_length), (row + 1, y, y_length)):
            least, noise = multiply(balance, _root(length)), _normal_strip(heap, normals, first_normal + end)
            _with_own_noise(heap, front.adjoint_at + end * front.stride, probes, least, per_length, noise)
