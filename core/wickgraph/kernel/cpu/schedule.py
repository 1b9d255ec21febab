"""The tables that drive the compiled sweep, for the fronts as `placement` has laid them out."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wickgraph.kernel.cpu.layout import (
    INPUTS_AT,
    LONGEST_STRIP,
    MINUS_ONE_AT,
    MOST_EDGES,
    NOISE_PERIOD,
    ONE_AT,
    ZERO_AT,
    End,
    Entry,
    Front,
    Pivot,
)
from wickgraph.kernel.cpu.numbers import PLAIN, Packing
from wickgraph.kernel.cpu.placement import Placement
from wickgraph.kernel.cpu.table_loops import LOOPS, Pairs, Slots, fill_pairs, fill_slots
from wickgraph.kernel.fronts import Fronts, chain_fronts
from wickgraph.kernel.network import Network
from wickgraph.kernel.probes import PROBE_COUNT, weight_of_a_front, weights_of_ends
from wickgraph.runtime.arrays import Array, Ints, enumerate_runs, inverse_permutation, starts_of
from wickgraph.runtime.budget import checkpoint
from wickgraph.runtime.cache import cached
from wickgraph.runtime.errors import LimitError


@dataclass(frozen=True, eq=False)
class Schedule:
    tables: tuple[Array, ...]  # in the order of the compiled sweep's arguments; int32, but for the probes' normals
    packing: Packing
    cells: int
    work: Ints  # before each front, in terms of sums
    waves: list[list[range]]  # the ranges of fronts in one wave can run at the same time
    teams: list[list[range]]  # the first wave again. In reverse, the ranges of a team take turns on the same stacks
    order: Ints  # of the fronts, by their numbers in the plan
    redone: Ints  # the first front and the stop of each run that is redone, one after another

    @property
    def footprint(self) -> int:
        return 8 * self.cells * self.packing.lanes * self.packing.number.parts

    @cached_property
    def addresses(self) -> list[int]:
        return [table.ctypes.data for table in self.tables]


def _table(record: NamedTuple, order: Ints | slice = slice(None)) -> Array:
    table = np.empty((len(record[0]), len(record)), np.int32)
    for field, column in enumerate(record):
        table[:, field] = column[order]
    return table


class _Tables:
    def __init__(self, network: Network, fronts: Fronts, layout: Placement) -> None:
        self.network, self.fronts, self.layout = network, fronts, layout
        count, order = network.plan.vertex_count, layout.order

        def starts_in_order(lengths: Ints) -> Ints:
            return np.asarray(starts_of(lengths[order])[inverse_permutation(order)])

        self.degree, self.vertex_front = fronts.sizes[:count], fronts.parent[:count]
        self.pairs = self.degree * (self.degree - 1) // 2
        by_side = np.zeros((len(order) + 1, 2), np.int64)
        by_side[self.vertex_front, fronts.side[:count]] = self.pairs
        self.first_slot, self.first_pivot = starts_in_order(layout.size), starts_in_order(fronts.edges)
        self.first_entry = starts_in_order(by_side[:-1].sum(axis=1) + fronts.edges)
        self.first_bond = self.first_entry + by_side[:-1].sum(axis=1)
        self.first_pair = self.first_entry[self.vertex_front] + by_side[self.vertex_front, 0] * fronts.side[:count]
        self.edge_front, self.edge_place = enumerate_runs(fronts.edges)

    def of_fronts(self) -> Array:
        layout, scrambled = self.layout, np.arange(len(self.first_slot)) * 2654435761 >> 13
        columns = (
            *(layout.size, self.fronts.edges, self.first_slot, self.first_pivot, self.first_entry, self.first_bond),
            *(layout.stride, layout.panel_at, layout.multipliers_at, layout.multipliers_stride),
            *(layout.remainder_at, layout.remainder_stride, layout.adjoint_at),
            *(layout.adjoint_at[layout.parent], layout.stride[layout.parent], scrambled % NOISE_PERIOD**2),
        )
        return _table(Front._make(columns), layout.order)

    def of_slots(self) -> tuple[Array, Array]:
        """The table of ends, and each end's position in its front's parent."""
        fronts, layout, count = self.fronts, self.layout, len(self.degree)
        ends = np.zeros((int(layout.size.sum()) + LONGEST_STRIP, len(End._fields)), np.uint32)
        positions, zeros_at = np.zeros(len(ends), np.uint32), INPUTS_AT + layout.areas.inputs
        ends[-LONGEST_STRIP:, :2] = zeros_at * layout.lanes
        first_pair = self.first_pair - self.first_entry[self.vertex_front] * layout.has_probes
        slots = Slots(
            vertex_count=count,
            region_count=len(fronts.sizes),
            lanes=layout.lanes,
            zeros_at=zeros_at,
            sizes=fronts.sizes,
            side=fronts.side,
            first_slot=self.first_slot[fronts.parent],
            own_slot=np.concatenate([self.degree, self.first_slot + 2 * fronts.edges]),
            matrix_at=np.concatenate([layout.areas.entries_at + first_pair, layout.remainder_at]),
            stride=np.concatenate([self.degree, layout.remainder_stride]),
            position=fronts.position,
            ends=ends.ravel(),
            positions=positions,
        )
        LOOPS.run(fill_slots, slots, len(ends) // 2)
        return ends, positions

    def of_entries(self) -> Array:
        network, layout, front = self.network, self.layout, self.vertex_front
        entries = np.zeros((len(network.signs), len(Entry._fields)), np.int32)
        cells = *(INPUTS_AT + network.factors), np.array([ZERO_AT, ONE_AT, MINUS_ONE_AT], np.int32)[network.signs]
        by_vertex = self.degree, self.first_pair, layout.adjoint_at[front], layout.stride[front]
        pairs = Pairs._make((len(front), *by_vertex, self.fronts.position, *cells, entries.ravel()))
        LOOPS.run(fill_pairs, pairs, len(entries) // 2)
        front, place, bond = self.edge_front, self.edge_place, network.pair_count + network.plan.edge_order
        adjoint_at = layout.adjoint_at[front] + 2 * place * (layout.stride[front] + 1) + 1
        entries[self.first_bond[front] + place] = _table(Entry._make((*(each[bond] for each in cells), adjoint_at)))
        return entries

    def of_pivots(self) -> Array:
        front, place = self.edge_front, self.edge_place
        is_final = (self.layout.parent[front] < 0) & (place == self.fronts.edges[front] - 1)
        bonds = self.layout.areas.entries_at + self.first_bond[front] + place
        return _table(Pivot._make((bonds, is_final)), inverse_permutation(self.first_pivot[front] + place))

    def of_normals(self) -> Array:
        """[pivot and end, probe] for the forward sweep of the probes, and then [slot, probe] for the reverse one."""
        layout, by_edge = self.layout, weights_of_ends(self.network.plan).reshape(-1, 2)
        weights = by_edge[inverse_permutation(self.first_pivot[self.edge_front] + self.edge_place)].ravel()
        if layout.areas.atoms:
            by_front = weight_of_a_front(layout.size, self.fronts.edges)
            weights = np.r_[weights, by_front[layout.order].repeat(layout.size[layout.order])]
        return np.asarray(np.random.default_rng(0).standard_normal((len(weights), PROBE_COUNT)) * weights[:, None])


def _require_inside_heap(schedule: Schedule) -> None:
    """The compiled sweep does not check its addresses."""
    _, fronts, ends, positions, entries, pivots = schedule.tables
    front, longest, lanes = Front._make(fronts.T), int(fronts[:, 0].max()), schedule.packing.lanes
    last_cells = (
        front.panel_at + 2 * front.edges * front.stride,
        front.multipliers_at + 2 * front.edges * front.multipliers_stride,
        front.remainder_at + (front.size - 2 * front.edges) * front.remainder_stride,
        front.adjoint_at + front.size * front.stride * (front.adjoint_at > 0),
        ends.max(keepdims=True) // lanes + longest,
        entries[:, :3],
        0 if schedule.packing.number is PLAIN else pivots,
    )
    is_inside = all(0 <= np.min(cells) <= np.max(cells) < schedule.cells for cells in last_cells)
    if not (is_inside and ends[:, 2].max() <= 1 and max(ends[:, 3].max(), positions.max() // lanes) < longest):
        raise RuntimeError("The sweep's tables point outside its heap.")


@cached
def schedule_for(network: Network, packing: Packing, gradient: bool, threads: int, redoes: bool = False) -> Schedule:
    """For a network that has an edge."""
    fronts = chain_fronts(network.plan, lambda _: MOST_EDGES)
    layout = Placement(network, fronts, packing, gradient, threads, redoes)
    if layout.cells * packing.lanes >= 1 << 32:
        raise LimitError("memory_limit", "The graph is too large for 32-bit addresses. Use a smaller graph.")
    checkpoint()
    tables = _Tables(network, fronts, layout)
    schedule = Schedule(
        (
            np.array(layout.areas, np.int32),
            tables.of_fronts(),
            *tables.of_slots(),
            tables.of_entries(),
            tables.of_normals() if layout.has_probes else tables.of_pivots(),
        ),
        packing,
        layout.cells,
        layout.work_before,
        layout.waves,
        layout.teams,
        layout.order,
        np.flatnonzero(np.diff(layout.is_redone[layout.order], prepend=False)),
    )
    _require_inside_heap(schedule)
    return schedule
