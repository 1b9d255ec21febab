"""What the forward and reverse code for *thin* fronts share. Those contract only a few edges.

Nearly all fronts are thin. The general code spends more on their short loops and overhanging strips than on
arithmetic. So each number of edges has code of its own, which works cell by cell with a column of the edges' rows in
registers. Twins get the same noise as in `sums.add_products`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from numba import types

from wickgraph.kernel.cpu.binding import Heap, primitive
from wickgraph.kernel.cpu.control import Index, Integer, for_the_case, unpacked, value_of
from wickgraph.kernel.cpu.layout import (
    COLUMN_NOISE_AT,
    FLOOR_AT,
    NOISE_PERIOD,
    ROW_NOISE_AT,
    Areas,
    Front,
)
from wickgraph.kernel.cpu.vectors import Vector


class Sum(NamedTuple):
    """A running sum, and the total of its partial sums. Without twins nothing reads that, and the compiler drops it."""

    value: Vector
    trail: Vector

    def plus(self, left: Vector, right: Vector, weight: Vector | None = None) -> "Sum":
        """Add a product. The new partial sum counts in the trail with `weight`, or else with 1."""
        value = left.multiply_add(right, self.value)
        return Sum(value, self.trail + value if weight is None else weight.multiply_add(value, self.trail))


class FrontWriter:
    """Writes the instructions for one kind of front. Its records hold indices, or integers for what is known."""

    def __init__(self, heap: Heap, areas: Any, front: Any) -> None:
        self.heap, self.front, self.ends = heap, front, 2 * front.edges
        self.areas = unpacked(heap.builder, Areas, areas)
        self.floor = self.load(FLOOR_AT)

    def load(self, at: Integer, doubles_further: Integer = 0) -> Vector:
        return self.heap.load(value_of(at), 1, value_of(doubles_further))[0]

    def store(self, at: Integer, cells: Sequence[Vector]) -> None:
        for offset, cell in enumerate(cells):
            self.heap.store(value_of(at + offset), (cell,))

    def multiplier_at(self, row: int, column: Integer) -> Index:
        at: Index = self.front.multipliers_at + row * self.front.multipliers_stride
        return at + column

    def multiplier(self, row: int, column: Integer) -> Vector:
        return self.load(self.multiplier_at(row, column))

    def begun(self, value: Vector) -> Sum:
        return Sum(value, value + self.floor)

    def column_noise(self, column: Index) -> Vector:
        return self.load(COLUMN_NOISE_AT + (column & NOISE_PERIOD - 1))

    def with_noise(self, total: Sum, row: Index, column_noise: Vector) -> Vector:
        row_noise = self.load(ROW_NOISE_AT + (row & NOISE_PERIOD - 1))
        return self.heap.packing.number.perturb((total.trail * column_noise,), (row_noise,), (total.value,))[0]


def for_each_kind(heap: Heap, value: Any, write: Callable[[Any], None], common_sizes: dict[int, range]) -> None:
    """Have code written for each kind of thin front. `write` gets the front's record, with what is known filled in.

    `common_sizes` has, by the number of edges, the sizes that get code of their own.
    """
    front = unpacked(heap.builder, Front, value)

    def write_for(edges: int) -> None:
        def write_for_size(size: int | None) -> None:
            write(front._replace(edges=edges, size=size or front.size))

        for_the_case(front.size, common_sizes.get(edges, ()), write_for_size)

    if most := heap.packing.thin_edges:
        for_the_case(front.edges, range(1, most), lambda edges: write_for(edges or most))


@primitive(lambda *_: types.boolean)
def is_thin(heap: Heap, value: Any) -> Any:
    front, longest = unpacked(heap.builder, Front, value), heap.packing.longest_thin_front
    return heap.builder.and_(front.edges.is_below(heap.packing.thin_edges + 1), front.size.is_below(longest + 1))
