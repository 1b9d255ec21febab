"""The adjoint of a thin front, row by row. As A' is skew, the equations of `kernel.fronts` give for an own end k

    A'_jk = the sum of M_ki A'_ji over the ends i that come after k's edge

The same sum completes the entry between an edge's two ends, which begins as -1 / pivot.
"""

from collections.abc import Callable
from itertools import chain
from typing import Any

from numba import types

from wickgraph.kernel.cpu.binding import Heap, primitive
from wickgraph.kernel.cpu.control import Index, Integer, loop
from wickgraph.kernel.cpu.layout import CELLS_OF_PROBES, NOISE_PERIOD, ROW_LENGTHS_AT, TERMS_IN_A_RUN
from wickgraph.kernel.cpu.numbers import PLAIN
from wickgraph.kernel.cpu.thin_fronts import FrontWriter, Sum, for_each_kind
from wickgraph.kernel.cpu.vectors import Vector


class _Reversal(FrontWriter):
    def __init__(self, heap: Heap, areas: Any, front: Any, positions: Any) -> None:
        super().__init__(heap, areas, front)
        self.positions = positions
        self.has_probes = heap.packing.number == PLAIN

    def _at(self, row: Integer, column: Integer) -> Index:
        at: Index = self.front.adjoint_at + row * self.front.stride
        return at + column

    def _position(self, end: Integer) -> Index:
        slot: Index = self.front.first_slot + end
        return slot.look_up(self.positions)

    def _set(self, row: Integer, column: Integer, entry: Vector) -> Vector:
        self.store(self._at(row, column), [entry])
        return entry

    def _write_row(self, row: Integer, entry_in: Callable[[Integer], Vector], begun: list[Sum]) -> Vector:
        """Sum its entries for the first own ends, and mirror them. Returns the row's length."""

        def add_terms(column: Integer, squares: Vector, *parts: Vector) -> list[Vector]:
            entry, weight = entry_in(column), self.column_noise(self.front.salt + column // TERMS_IN_A_RUN)
            sums = map(Sum, parts[::2], parts[1::2])
            added = (total.plus(self.multiplier(end, column), entry, weight) for end, total in enumerate(sums))
            return [entry.multiply_add(entry, squares), *chain(*added)]

        squares, *parts = loop(self.ends, self.front.size, add_terms, [self.floor, *chain(*begun)])
        entries = {end: self.load(self._at(row, end)) for end in range(len(begun), self.ends)}
        noise = self.column_noise(self.front.salt + row)
        for end in reversed(range(len(begun))):
            total = Sum(*parts[2 * end : 2 * end + 2])
            for later in range(self.ends - 1, end | 1, -1):
                total = total.plus(self.multiplier(end, later), entries[later])
            entries[end] = self._set(row, end, self.with_noise(total, self.front.salt // NOISE_PERIOD + end, noise))
            self._set(end, row, -entries[end])
        for entry in entries.values():
            squares = entry.multiply_add(entry, squares)
        length = squares.rough_square_root()
        return self._set(row, -CELLS_OF_PROBES, length) if self.has_probes else length

    def _inherited_row(self, row: Integer, total: Vector) -> list[Vector]:
        front = self.front
        source = front.parent_adjoint_at + self._position(row) // self.heap.packing.lanes * front.parent_stride

        def copied(column: Integer) -> Vector:
            return self._set(row, column, self.load(source, self._position(column)))

        return [total + self._write_row(row, copied, [self.begun(self.floor.constant(0))] * self.ends)]

    def _own_row(self, row: int) -> Vector:
        begun = [self.begun(self._set(row, row, self.floor.constant(0)))] * row
        if row % 2:
            begun[-1] = self.begun(-self.load(self.areas.reciprocals_at + self.front.first_pivot + row // 2))
        return self._write_row(row, lambda column: self.load(self._at(row, column)), begun)

    def write(self) -> None:
        (total,) = loop(self.ends, self.front.size, self._inherited_row, [self.floor])
        for row in reversed(range(self.ends)):
            total += self._own_row(row)
        if self.has_probes:
            self.store(ROW_LENGTHS_AT, [total])


@primitive(lambda *_: types.void)
def reverse_thin_front(heap: Heap, areas: Any, front: Any, positions: Any) -> None:
    """Without twins, it also does what `probe_steps.measure_rows` does."""
    for_each_kind(heap, front, lambda own: _Reversal(heap, areas, own, positions).write(), {})
