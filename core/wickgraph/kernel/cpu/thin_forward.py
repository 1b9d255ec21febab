"""Contracting a thin front column by column, as `forward.contract_front` and `probe_steps.carry_probes` do by rows."""

from typing import Any, NamedTuple

from numba import types

from wickgraph.kernel.cpu.binding import Heap, primitive
from wickgraph.kernel.cpu.control import Index, Integer, loop
from wickgraph.kernel.cpu.layout import CELLS_OF_PROBES, INPUTS_AT, NOISE_PERIOD, End
from wickgraph.kernel.cpu.probe_steps import finished_probes
from wickgraph.kernel.cpu.thin_fronts import FrontWriter, Sum, for_each_kind
from wickgraph.kernel.cpu.vectors import Vector
from wickgraph.kernel.probes import PROBE_COUNT

_COMMON_SIZES = {1: range(5, 11), 2: range(10, 13, 2)}  # twins would gain too little for the longer compile


class _Column(NamedTuple):
    """One end of a front, with what it has in the rows of the front's edges."""

    child: Index  # that it comes from
    place: Index  # in that child
    noise: Vector
    panel: list[Vector]  # its entries in the rows x and y
    multipliers: list[Vector]


class _Contraction(FrontWriter):
    def __init__(self, heap: Heap, areas: Any, front: Any, ends_table: Any) -> None:
        super().__init__(heap, areas, front)
        self.ends_table = ends_table
        self.reciprocals: list[Vector] = []  # for each row so far, with its sign and its noise
        self.known_multipliers: dict[tuple[int, int], Vector] = {}  # by row and column, outside any loop

    def multiplier(self, row: int, column: Integer) -> Vector:
        return self.known_multipliers[row, column] if isinstance(column, int) else super().multiplier(row, column)

    def _end_word(self, end: Integer, name: str, further: Integer = 0) -> Index:
        place: Index = (self.front.first_slot + end) * len(End._fields) + End._fields.index(name) + further
        return place.look_up(self.ends_table)

    def _remainder_at(self, row: Integer, column: Integer) -> Index:
        at: Index = self.front.remainder_at + (row - self.ends) * self.front.remainder_stride - self.ends
        return at + column

    def _entry(self, row: Integer, column: _Column, terms: int) -> Vector:
        """Gather it from its child, and add the updates of so many rows."""
        total = self.begun(self.load(column.place, self._end_word(row, "row_in_first", column.child)))
        for term in range(terms):
            total = total.plus(self.multiplier(term, row), column.panel[term])
        return self.with_noise(total, self.front.salt + row, column.noise)

    def _panel_column(self, number: Integer) -> _Column:
        noise = self.column_noise(self.front.salt // NOISE_PERIOD + number)
        column = _Column(self._end_word(number, "child"), self._end_word(number, "column"), noise, [], [])
        for row in range(min(number, self.ends) if isinstance(number, int) else self.ends):
            column.panel.append(self._entry(row, column, row - row % 2))
            if row % 2:
                column.multipliers.extend(column.panel[each ^ 1] * self.reciprocals[each] for each in (row - 1, row))
        for row, multiplier in enumerate(column.multipliers):
            if isinstance(number, int):
                self.known_multipliers[row, number] = multiplier
            else:
                self.store(self.multiplier_at(row, number), [multiplier])
        return column

    def _take_pivot(self, edge: int, entry: Vector) -> tuple[Vector, Vector]:
        areas, front = self.areas, self.front
        pivot = entry + self.load(areas.entries_at + front.first_bond + edge)
        (pivot,) = self.heap.packing.number.or_stand_in((pivot,), self.load)
        reciprocal = pivot.constant(1) / pivot
        self.store(areas.pivots_at + front.first_pivot + edge, [pivot])
        self.store(areas.reciprocals_at + front.first_pivot + edge, [reciprocal])
        noise = self.column_noise(front.salt // NOISE_PERIOD + 2 * edge)
        up, down = (self.with_noise(Sum(reciprocal, reciprocal), front.salt + 2 * edge + n, noise) for n in (0, 1))
        self.reciprocals += [up, -down]
        return pivot, reciprocal

    def _remainder_column(self, number: Integer) -> None:
        column = self._panel_column(number)

        def update(row: Integer) -> None:
            self.store(self._remainder_at(row, number), [self._entry(row, column, self.ends)])

        loop(self.ends, number, update)

    def _keep_for_the_reverse_sweep(self) -> None:
        for (row, column), multiplier in self.known_multipliers.items():
            self.store(self.multiplier_at(row, column), [multiplier])

    def write(self) -> None:
        for number in range(self.ends):
            column = self._panel_column(number)
            if number % 2:
                self._take_pivot(number // 2, column.panel[-1])
        loop(self.ends, self.front.size, self._remainder_column)
        with self.heap.builder.if_then(self.areas.atoms.is_above(0)):
            self._keep_for_the_reverse_sweep()


class _ProbedContraction(_Contraction):
    """An end's probes are followed by its squared scale."""

    def __init__(self, heap: Heap, areas: Any, front: Any, tables: tuple[Any, Any, Any]) -> None:
        ends_table, self.normals, past_entries = tables
        super().__init__(heap, areas, front, ends_table)
        self.past_entries = Index(heap.builder, past_entries)
        self.own_probes: list[list[Vector]] = []
        self.pivot_sizes: list[Vector] = []

    def _panel_column(self, number: Integer) -> _Column:
        column = super()._panel_column(number)
        source = self._end_word(number, "row_in_first", column.child) // self.heap.packing.lanes - CELLS_OF_PROBES
        source = source.if_below(self.past_entries, INPUTS_AT + self.areas.inputs, source)  # a vertex gives zeros
        *probes, scale = (self.load(source + offset) for offset in range(CELLS_OF_PROBES))
        for row, multiplier in enumerate(column.multipliers):
            probes = [multiplier.multiply_add(*pair) for pair in zip(self.own_probes[row], probes, strict=True)]
            scale = multiplier.multiply_add(multiplier * self.pivot_sizes[row // 2], scale)
        if len(self.own_probes) < self.ends:
            self.own_probes.append([*probes, scale])
        else:
            self.store(self._remainder_at(number, self.ends - CELLS_OF_PROBES), [*probes, scale])
        return column

    def _take_pivot(self, edge: int, entry: Vector) -> tuple[Vector, Vector]:
        pivot, reciprocal = super()._take_pivot(edge, entry)
        number = self.front.first_pivot + edge
        begun = self.own_probes[-2:]
        self.own_probes[-2:] = finished_probes(self.heap, begun, pivot, reciprocal, self.normals, number.value)
        self.pivot_sizes.append(abs(pivot))
        return pivot, reciprocal

    def _keep_for_the_reverse_sweep(self) -> None:
        super()._keep_for_the_reverse_sweep()
        kept = [probe * self.reciprocals[row] for row in range(self.ends) for probe in self.own_probes[row ^ 1]]
        self.store(self.areas.probes_at + 2 * PROBE_COUNT * self.front.first_pivot, kept)


@primitive(lambda *_: types.void)
def contract_thin_front(heap: Heap, areas: Any, front: Any, ends_table: Any) -> None:
    for_each_kind(heap, front, lambda own: _Contraction(heap, areas, own, ends_table).write(), {})


@primitive(lambda *_: types.void)
def contract_thin_front_with_probes(
    heap: Heap, areas: Any, front: Any, ends_table: Any, normals: Any, past_entries: Any
) -> None:
    tables = ends_table, normals, past_entries
    for_each_kind(heap, front, lambda own: _ProbedContraction(heap, areas, own, tables).write(), _COMMON_SIZES)
