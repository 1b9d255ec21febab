"""The tables that drive the compiled sweep: the order of the fronts, and where each matrix lies on the heap.

Fronts run depth first, on two stacks that alternate with the depth. The working set then stays in cache, and no
matrix is moved. For several threads the tree is cut into branches, each with stacks of its own.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from wickgraph.kernel.cpu.layout import (
    CACHED_FRONT,
    CELLS_OF_PROBES,
    INPUTS_AT,
    LONGEST_STRIP,
    MINUS_ONE_AT,
    MOST_EDGES,
    NOISE_PERIOD,
    ONE_AT,
    ZERO_AT,
    Areas,
    End,
    Entry,
    Front,
    Pivot,
)
from wickgraph.kernel.cpu.numbers import PLAIN, Packing
from wickgraph.kernel.cpu.table_loops import LOOPS, Pairs, Slots, fill_pairs, fill_slots
from wickgraph.kernel.fronts import Fronts, chain_fronts
from wickgraph.kernel.network import Network
from wickgraph.kernel.probes import PROBE_COUNT, weight_of_a_front, weights_of_ends
from wickgraph.runtime.arrays import Array, Ints, enumerate_runs, inverse_permutation, stable_order, starts_of
from wickgraph.runtime.budget import checkpoint
from wickgraph.runtime.cache import cached
from wickgraph.runtime.errors import LimitError
from wickgraph.topology.plan import Plan
from wickgraph.topology.trees import Trees

_WORK_OF_AN_ENTRY = 6  # gathering and storing it, in terms of a sum


@dataclass(frozen=True, eq=False)
class Schedule:
    tables: tuple[Array, ...]  # in the order of the compiled sweep's arguments; int32, but for the probes' normals
    packing: Packing
    cells: int
    work: Ints  # before each front, in terms of sums
    waves: list[list[range]]  # the ranges of fronts in one wave can run at the same time
    order: Ints  # of the fronts, by their numbers in the plan

    @property
    def footprint(self) -> int:
        return 8 * self.cells * self.packing.lanes * self.packing.number.parts

    @cached_property
    def addresses(self) -> list[int]:
        return [table.ctypes.data for table in self.tables]


class _Branches(NamedTuple):
    """For each front, in the plan's order."""

    trees: Trees  # of the fronts within each branch
    root: Ints  # of its branch
    wave: Ints


def work_of(edges: Ints, rest: Ints) -> Ints:
    ends, size = 2 * edges, 2 * edges + rest
    return np.asarray((size**3 - rest**3) // 6 + _WORK_OF_AN_ENTRY * (size**2 // 2 + ends * size))


@cached
def total_work(plan: Plan) -> int:
    """Of one forward sweep, in terms of sums."""
    return int(work_of(plan.shared, plan.sizes[plan.vertex_count :]).sum())


def _cut_into_branches(whole: Trees, work: Ints, threads: int) -> _Branches:
    """Subtrees that are a small part of the work form the first wave. Above them, each chain is a branch."""
    parent, count = whole.parent, len(work)
    if threads == 1:
        return _Branches(whole, np.zeros(count, np.int64), np.zeros(count, np.int64))
    is_top = whole.sum_below(work) > work.sum() / (2.5 * threads)
    has_siblings = np.bincount(parent + 1, minlength=count + 1)[parent + 1] > 1
    is_root = (parent < 0) | is_top[parent] & (has_siblings | ~is_top)
    trees = Trees(np.where(is_root, -1, parent))
    depth = whole.sum_above((is_root & is_top).astype(np.int64))
    return _Branches(trees, trees.sum_above(np.arange(count) * is_root), (depth.max() + 1 - depth) * is_top)


def _waves(branches: _Branches, order: Ints, work: Ints, threads: int) -> list[list[range]]:
    """Small branches that follow each other share a range."""
    wave, starts = branches.wave[order], np.flatnonzero(np.diff(branches.root[order], prepend=-1))
    share = work[starts] * (16 * threads) // max(work[-1], 1)
    is_small = np.diff(work[np.append(starts, len(order))]) * (16 * threads) < work[-1]
    joins = (np.diff(share) == 0) & (np.diff(wave[starts]) == 0) & is_small[1:]
    waves: dict[int, list[range]] = {}
    for start, stop in pairwise([0, *starts[1:][~joins].tolist(), len(order)]):
        waves.setdefault(wave[start], []).append(range(start, stop))
    return [sorted(ranges, key=lambda run: work[run.start] - work[run.stop]) for ranges in waves.values()]


class _Layout:
    """Where the matrices of each front lie. Arrays are in the plan's order of fronts."""

    def __init__(self, network: Network, fronts: Fronts, packing: Packing, gradient: bool, threads: int) -> None:
        count = network.plan.vertex_count
        self.rest, self.parent = fronts.sizes[count:], fronts.parent[count:]
        self.size = self.rest + 2 * fronts.edges
        self.work = work_of(fronts.edges, self.rest)
        whole = Trees(self.parent)
        self.branches = _cut_into_branches(whole, self.work, threads)
        self.order = inverse_permutation(whole.depth_first_places())
        self.order = self.order[stable_order(self.branches.wave[self.order])]

        self.lanes, self.longest = packing.lanes, max(int(self.size.max()), CELLS_OF_PROBES)
        self.has_probes = packing.number is PLAIN
        self._place_areas(network, gradient)
        self._place_matrices(2 * fronts.edges, packing.strip, CELLS_OF_PROBES * self.has_probes, gradient)

    def _place_areas(self, network: Network, gradient: bool) -> None:
        inputs, entries, edges = network.atom_count + network.constants.shape[1], len(network.signs), network.edge_count
        reverse = (2 * inputs, 2 * PROBE_COUNT * edges) if self.has_probes else (inputs, 0)
        lengths = inputs + self.longest, entries, edges, edges, *(length * gradient for length in reverse)
        starts = (INPUTS_AT + np.cumsum(lengths)).tolist()
        self.areas = Areas(inputs, network.atom_count * gradient, self.longest, entries, starts[0], edges, *starts[1:5])
        self.cells: int = starts[-1]

    def _place_matrices(self, ends: Ints, strip: int, margin: int, gradient: bool) -> None:
        """The reverse sweep's adjoints take the place of the forward sweep's panels and remainders."""
        # A row has room for the strip that runs past its end. No multiplier is in the first two columns.
        self.stride = _staggered(self.size + strip - 1 + margin * gradient)
        self.remainder_stride = _staggered(self.rest + max(strip - 1, margin))
        self.multipliers_stride = _staggered(self.size - 2)
        multipliers = ends * self.multipliers_stride
        self.multipliers_at = (self._kept(multipliers) if gradient else self._reused(multipliers)) - 2
        stacks_at = self.cells
        self.panel_at = self._reused(ends * self.stride)
        remainders = self.rest * self.remainder_stride + margin
        self.remainder_at = margin + self._stacked(remainders, self.branches.trees.sum_of_elder_siblings(remainders))
        forward_end, self.cells, self.adjoint_at = self.cells, stacks_at, np.zeros_like(self.size)
        if gradient:
            self.adjoint_at = self._stacked_adjoints(margin)
        self.cells = max(self.cells, forward_end) + self.longest + LONGEST_STRIP

    def _stacked_adjoints(self, margin: int) -> Ints:
        """An adjoint is kept until its elder child, which comes last, has read it."""
        adjoints, trees = margin + self.size * self.stride, self.branches.trees
        is_younger = trees.sum_of_elder_siblings(np.ones_like(adjoints)) > 0
        waiting = np.append(adjoints[trees.parent] * is_younger, 0)
        return margin + self._stacked(adjoints, waiting[trees.parent])

    def _kept(self, lengths: Ints) -> Ints:
        starts = self.cells + starts_of(lengths[self.order])
        self.cells = int(starts[-1])
        return np.asarray(starts[inverse_permutation(self.order)])

    def _reused(self, lengths: Ints) -> Ints:
        """One place for all the fronts of a branch."""
        longest = np.zeros(len(lengths), np.int64)
        np.maximum.at(longest, self.branches.root, lengths)
        starts = self.cells + starts_of(longest)
        self.cells = int(starts[-1])
        return np.asarray(starts[self.branches.root])

    def _stacked(self, lengths: Ints, kept_below: Ints) -> Ints:
        """A matrix lies where its grandparent's does, but above the cells that have to be kept meanwhile."""
        offsets, is_odd = self.branches.trees.of_grandparents.sum_above(kept_below), self.branches.trees.depths & 1
        even, odd = (self._reused((offsets + lengths) * (is_odd == parity)) for parity in (0, 1))
        return np.where(is_odd, odd, even) + offsets


def _staggered(strides: Ints) -> Ints:
    """Rows that are a high power of two apart would compete for the same few lines of the cache."""
    return np.asarray(strides + 2 * ((strides > CACHED_FRONT) & (strides % 16 == 0)))


def _table(record: NamedTuple, order: Ints | slice = slice(None)) -> Array:
    table = np.empty((len(record[0]), len(record)), np.int32)
    for field, column in enumerate(record):
        table[:, field] = column[order]
    return table


class _Tables:
    def __init__(self, network: Network, fronts: Fronts, layout: _Layout) -> None:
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
def schedule_for(network: Network, packing: Packing, gradient: bool, threads: int) -> Schedule:
    """For a network that has an edge."""
    fronts = chain_fronts(network.plan, lambda _: MOST_EDGES)
    layout = _Layout(network, fronts, packing, gradient, threads)
    if layout.cells * packing.lanes >= 1 << 32:
        raise LimitError("memory_limit", "The graph is too large for 32-bit addresses. Use a smaller graph.")
    checkpoint()
    tables, work = _Tables(network, fronts, layout), starts_of(layout.work[layout.order])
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
        work,
        _waves(layout.branches, layout.order, work, threads) if threads > 1 else [[range(len(layout.order))]],
        layout.order,
    )
    _require_inside_heap(schedule)
    return schedule
