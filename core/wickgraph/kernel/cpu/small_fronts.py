"""Straight-line code for the smallest fronts of the sweep without twins, which are five in six of all.

It does what `forward.contract_front` and `probe_steps.carry_probes` do, a column at a time. Their loops are so short
here that they spend more on branches and on strips that overhang than on arithmetic.
"""

from typing import Any

from llvmlite import ir
from numba import types

from wickgraph.kernel.cpu.binding import Heap, primitive
from wickgraph.kernel.cpu.layout import CELLS_OF_PROBES, INPUTS_AT, Areas, Front
from wickgraph.kernel.cpu.primitives import end_field
from wickgraph.kernel.cpu.probe_steps import cell_at, finished_probes, store_cells
from wickgraph.kernel.cpu.vectors import INT64, Vector

_SIZES_BY_EDGES = {1: range(4, 11), 2: range(7, 13)}
_CASES_FOR_A_SIZE = 64  # more than a front has edges


class _Writer:
    """Of the instructions for one shape of front. Its records hold LLVM values."""

    def __init__(self, heap: Heap, areas: Any, front: Any, ends: Any, normals: Any, past_entries: Any) -> None:
        self.heap, self.areas, self.front = heap, areas, front
        self.ends, self.normals, self.past_entries = ends, normals, past_entries
        self.pivots: list[tuple[Vector, Vector]] = []  # with their reciprocals
        self.multipliers: dict[tuple[int, int], Vector] = {}  # by row and column
        self.probes: list[list[Vector]] = []  # of its own ends

    def _at(self, start: Any, offset: int, rows: int = 0, stride: Any = None) -> Any:
        at = self.heap.builder.add(start, INT64(offset))
        return self.heap.builder.add(at, self.heap.builder.mul(stride, INT64(rows))) if rows else at

    def _end(self, number: int, name: str, skip: Any = None) -> Any:
        return end_field(self.heap, self.ends, self._at(self.front.first_slot, number), name, skip)

    def _column(self, column: int) -> tuple[list[Vector], list[Vector]]:
        """Its entries above the diagonal and its probes, after the edges so far."""
        heap, builder, child = self.heap, self.heap.builder, self._end(column, "child")
        place, rows = self._end(column, "column"), [self._end(n, "row_in_first", child) for n in range(column + 1)]
        entries = [heap.load(place, 1, row)[0] for row in rows[:-1]]
        source = self._at(builder.udiv(rows[-1], INT64(heap.packing.lanes)), -CELLS_OF_PROBES)
        is_from_vertex = builder.icmp_signed("<", source, self.past_entries)
        source = builder.select(is_from_vertex, self._at(self.areas.inputs, INPUTS_AT), source)
        *probes, scale = (cell_at(heap, source, offset) for offset in range(CELLS_OF_PROBES))
        for edge, (pivot, reciprocal) in enumerate(self.pivots):
            own = entries[2 * edge + 1] * reciprocal, entries[2 * edge] * -reciprocal
            for row, multiplier in enumerate(own, 2 * edge):
                self.multipliers[row, column] = multiplier
                probes = [multiplier.multiply_add(*pair) for pair in zip(self.probes[row], probes, strict=True)]
                scale = multiplier.multiply_add(multiplier * abs(pivot), scale)
                for later in range(2 * edge + 2, column):
                    entries[later] = self.multipliers[row, later].multiply_add(entries[row], entries[later])
        return entries, [*probes, scale]

    def _take_pivot(self, entry: Vector) -> None:
        heap, edge, builder = self.heap, len(self.pivots), self.heap.builder
        pivot = entry + cell_at(heap, builder.add(self.areas.entries_at, self.front.first_bond), edge)
        self.pivots.append((pivot, reciprocal := pivot.constant(1) / pivot))
        number = self._at(self.front.first_pivot, edge)
        self.probes[-2:] = finished_probes(heap, self.probes[-2:], pivot, reciprocal, self.normals, number)

    def _keep_for_the_reverse_sweep(self) -> None:
        heap, front, builder = self.heap, self.front, self.heap.builder
        for (row, column), multiplier in self.multipliers.items():
            store_cells(heap, self._at(front.multipliers_at, column, row, front.multipliers_stride), [multiplier])
        for edge, (_, reciprocal) in enumerate(self.pivots):
            number, (x, y) = self._at(front.first_pivot, edge), self.probes[2 * edge : 2 * edge + 2]
            store_cells(heap, builder.add(self.areas.reciprocals_at, number), [reciprocal])
            kept = [each * reciprocal for each in y] + [each * -reciprocal for each in x]
            store_cells(heap, self._at(self.areas.probes_at, 0, len(kept), number), kept)

    def write(self, size: int, edges: int) -> None:
        heap, front, ends = self.heap, self.front, 2 * edges
        for column in range(size):
            entries, probes = self._column(column)
            if column < ends:
                self.probes.append(probes)
                if column % 2:
                    self._take_pivot(entries[-1])
                continue
            for row, entry in enumerate(entries[ends:]):
                store_cells(heap, self._at(front.remainder_at, column - ends, row, front.remainder_stride), [entry])
            store_cells(
                heap, self._at(front.remainder_at, -CELLS_OF_PROBES, column - ends, front.remainder_stride), probes
            )
        with heap.builder.if_then(heap.builder.icmp_signed(">", self.areas.atoms, INT64(0))):
            self._keep_for_the_reverse_sweep()


@primitive(lambda *_: types.boolean)
def contract_if_small(heap: Heap, areas: Any, front: Any, ends: Any, normals: Any, past_entries: Any) -> Any:
    """Returns whether the front was."""
    builder, before, done = heap.builder, heap.builder.block, heap.builder.append_basic_block()
    areas, front = (
        record._make(builder.extract_value(value, field) for field in range(len(record._fields)))
        for record, value in ((Areas, areas), (Front, front))
    )
    switch = builder.switch(builder.add(builder.mul(front.size, INT64(_CASES_FOR_A_SIZE)), front.edges), done)
    arrivals = [(False, before)]
    for edges, sizes in _SIZES_BY_EDGES.items():
        for size in sizes:
            switch.add_case(INT64(size * _CASES_FOR_A_SIZE + edges), block := builder.append_basic_block())
            builder.position_at_end(block)
            _Writer(heap, areas, front, ends, normals, past_entries).write(size, edges)
            arrivals.append((True, builder.block))
            builder.branch(done)
    builder.position_at_end(done)
    is_small = builder.phi(ir.IntType(1))
    for value, block in arrivals:
        is_small.add_incoming(ir.IntType(1)(value), block)
    return is_small
