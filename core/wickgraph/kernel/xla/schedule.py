"""Laying a network out on the heap, and writing the tables that drive the steps.

zero, one | atoms | results | entries of H | pivots | bonds' adjoints | regions or their adjoints | multipliers
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wickgraph.kernel.network import Network
from wickgraph.kernel.xla.groups import grouped_fronts
from wickgraph.kernel.xla.sizes import SizeClass
from wickgraph.kernel.xla.steps import HEADER, ONE_CELL, PRODUCTS_IN_A_ROW, Forward, Operation, Products, Reverse
from wickgraph.runtime.arrays import Array, Ints, enumerate_runs, inverse_permutation, starts_of

ATOMS_AT = 2


class Step(NamedTuple):
    operation: Operation
    table: Array  # int32 [row, word]


@dataclass(frozen=True, eq=False)
class Schedule:
    """A sweep over several copies of one network, which spares small graphs the cost of many calls.

    The atoms and constants go in at `ATOMS_AT`, copy by copy. The results come out at `results_at`: the
    pivots of the edges, copy by copy, and after a reverse sweep the atoms' gradients.
    """

    steps: list[Step]
    cells: int
    results_at: int


def _products(target: int, left: Array, right: Array, signs: Array) -> Step:
    """The step that fills the cells from `target` on. The arguments broadcast to [copy, result, term]."""
    parts = np.broadcast_arrays(left, right, signs)
    copies, results, terms = parts[0].shape
    operation, length = Products(terms), PRODUCTS_IN_A_ROW
    rows = -(-copies * results // length)
    body = np.zeros((3, rows * length, terms), np.int32)
    for padded, part in zip(body, parts, strict=True):
        padded[: copies * results] = part.reshape(-1, terms)
    table = np.empty((rows, operation.width), np.int32)
    table[:, 0] = target + length * np.arange(rows)
    table[:, 1:] = body.reshape(3, rows, length, terms).transpose(1, 0, 3, 2).reshape(table[:, 1:].shape)
    return Step(operation, table)


def _first_fit(lengths: Ints, last_use: Ints) -> tuple[Ints, int]:
    """Addresses for blocks that are written in turn and kept until turn `last_use`, and the room they need."""
    addresses = np.zeros(len(lengths), np.int64)
    live: list[tuple[int, int, int]] = []
    for turn, (length, until) in enumerate(zip(lengths.tolist(), last_use.tolist(), strict=True)):
        live = sorted(block for block in live if block[2] >= turn)
        address = 0
        for start, end, _ in live:
            if address + length <= start:
                break
            address = end
        addresses[turn] = address
        live.append((address, address + length, until))
    return addresses, int((addresses + lengths).max(initial=0))


@functools.cache
def _cells_of(size: SizeClass) -> tuple[int, ...]:
    return size.edges, size.rest**2, size.multiplier_cells + size.rest**2, size.multiplier_cells


@functools.cache
def _row_offsets(size: SizeClass, of_adjoint: bool) -> Ints:
    return size.adjoint_offsets if of_adjoint else np.arange(size.rest) * size.rest


class Area(NamedTuple):
    """For each group, where its first front is, and how far it is to the next."""

    starts: Ints
    strides: Ints


class HeapLayout:
    def __init__(self, network: Network, copies: int, gradient: bool) -> None:
        self.network, self.gradient = network, gradient
        self.fronts = fronts = grouped_fronts(network.plan)
        self.copy = np.arange(copies)[:, None]
        self.counts = np.bincount(fronts.group_of) * copies
        edges, remainder, adjoint, multipliers = np.reshape(
            [_cells_of(size) for size in fronts.classes], (-1, 4)
        ).T.astype(np.int64)

        self.input_count = network.atom_count + network.constants.shape[1]
        self.results_at = ATOMS_AT + copies * self.input_count
        self.gradient_at = self.results_at + copies * network.edge_count
        self.entries_at = self.gradient_at + copies * network.atom_count * gradient + PRODUCTS_IN_A_ROW
        self.cells = self.entries_at + copies * len(network.signs) + PRODUCTS_IN_A_ROW
        self.pivots, self.bond_adjoints = self._append(edges), self._append(edges * gradient)
        self.remainders, self.adjoints = self._append_regions(remainder, adjoint * gradient)
        # Without a reverse sweep nothing reads the multipliers, so every front overwrites one place.
        self.multipliers = self._append(multipliers * gradient)
        self.cells += int(multipliers.max(initial=0))

    def _append(self, strides: Ints) -> Area:
        starts = self.cells + starts_of(self.counts * strides)
        self.cells = int(starts[-1])
        return Area(starts, strides)

    def _append_regions(self, remainder: Ints, adjoint: Ints) -> tuple[Area, Area]:
        """The two share their room, and each block is kept only until it has been read."""
        group_of, count, vertices = self.fronts.group_of, len(self.counts), self.network.plan.vertex_count
        has_parent = self.fronts.parent >= 0
        child, parent = np.r_[np.full(vertices, -1), group_of][has_parent], group_of[self.fronts.parent[has_parent]]
        last_parent, first_child = np.arange(count), np.arange(count)
        np.maximum.at(last_parent, child[child >= 0], parent[child >= 0])
        np.minimum.at(first_child, parent, child)
        remainder_at, forward_room = _first_fit(self.counts * remainder, last_parent)
        adjoint_at, reverse_room = _first_fit((self.counts * adjoint)[::-1], count - 1 - first_child[::-1])
        start, self.cells = self.cells, self.cells + max(forward_room, reverse_room)
        return Area(start + remainder_at, remainder), Area(start + adjoint_at[::-1], adjoint)

    def of_fronts(self, area: Area) -> Ints:
        """[copy, front]: the first cell of each."""
        group_of = self.fronts.group_of
        number = self.fronts.place + self.copy * (self.counts // len(self.copy))[group_of]
        return np.asarray(area.starts[group_of] + number * area.strides[group_of])


class _Tables:
    """Works out, for every slot, where it is in its own region and in the front that takes that in."""

    def __init__(self, layout: HeapLayout) -> None:
        self.layout, self.fronts, plan = layout, layout.fronts, layout.network.plan
        self.region, self.place = enumerate_runs(self.fronts.sizes)
        self.parent = self.fronts.parent[self.region]
        self.leaf_slots = int(plan.starts[plan.vertex_count])
        self.own_front = self.region[self.leaf_slots :] - plan.vertex_count
        by_edge = inverse_permutation(plan.edge_order)
        self.edge_front, self.edge_place = (column[by_edge] for column in enumerate_runs(self.fronts.edges))
        self.entries = layout.entries_at + layout.copy * len(layout.network.signs)
        self.atoms = ATOMS_AT + layout.copy * layout.input_count

    def _of_edges(self, area: Area) -> Ints:
        return np.asarray(self.layout.of_fronts(area)[:, self.edge_front] + self.edge_place)

    def _offsets(self, fronts: Ints, rows: Ints, of_adjoint: bool) -> Ints:
        by_group = [_row_offsets(size, of_adjoint) for size in self.fronts.classes]
        starts = starts_of(np.array([len(values) for values in by_group], np.int64))
        return np.asarray(np.concatenate([starts[:0], *by_group])[starts[self.fronts.group_of][fronts] + rows])

    def _blank(self, operations: list[Operation], target: Area) -> tuple[Array, Ints, list[Step]]:
        """All groups' tables as one array, the first word after each front's header, and a step for each group."""
        layout, widths = self.layout, np.array([operation.width for operation in operations], np.int64)
        starts = starts_of(layout.counts * widths)
        words, rows = np.zeros(starts[-1], np.int32), layout.of_fronts(Area(starts, widths))
        for word, area in enumerate([target, layout.pivots, layout.multipliers, layout.bond_adjoints]):
            words[rows + word] = layout.of_fronts(area)
        steps = [Step(op, words[starts[g] : starts[g + 1]].reshape(-1, op.width)) for g, op in enumerate(operations)]
        return words, rows + HEADER, steps

    def forward(self) -> list[Step]:
        layout, fronts, network = self.layout, self.fronts, self.layout.network
        words, body, steps = self._blank([Forward(size) for size in fronts.classes], layout.remainders)
        for size, step in zip(fronts.classes, steps, strict=True):
            step.table[:, -size.edges :] = ONE_CELL
        length = np.array([size.front for size in fronts.classes], np.int64)[fronts.group_of]

        # A vertex keeps its upper triangle row by row.
        degree, vertex = fronts.sizes[: network.plan.vertex_count], self.region[: self.leaf_slots]
        i = self.place[: self.leaf_slots]
        leaf_rows = starts_of(degree * (degree - 1) // 2)[vertex] + i * degree[vertex] - (i + 1) * (i + 2) // 2
        inner_rows = layout.of_fronts(layout.remainders)[:, self.own_front] + self._offsets(
            self.own_front, self.place[self.leaf_slots :], of_adjoint=False
        )
        word, stride = body[:, self.parent] + fronts.position, length[self.parent]
        words[word] = np.concatenate([self.entries + leaf_rows, inner_rows], axis=1)
        words[word + stride], words[word + 2 * stride] = self.place, 1 + fronts.side[self.region]
        bond_words = (body + 3 * length)[:, self.edge_front] + self.edge_place
        words[bond_words] = self.entries + np.arange(network.pair_count, len(network.signs))

        left, right = (self.atoms + factor for factor in network.factors)
        return [
            _products(layout.entries_at, left[..., None], right[..., None], network.signs[:, None]),
            *steps,
            _products(layout.results_at, self._of_edges(layout.pivots)[..., None], np.array(ONE_CELL), np.array(1)),
        ]

    def reverse(self) -> list[Step]:
        layout, fronts, inner = self.layout, self.fronts, slice(self.leaf_slots, None)
        words, body, steps = self._blank([Reverse(size) for size in fronts.classes], layout.adjoints)
        rows = layout.of_fronts(layout.adjoints)[:, self.parent] + self._offsets(
            self.parent, fronts.position, of_adjoint=True
        )
        rest = np.array([size.rest for size in fronts.classes], np.int64)[fronts.group_of]
        word = body[:, self.own_front] + self.place[inner]
        words[word], words[word + rest[self.own_front]] = rows[:, inner], fronts.position[inner]
        first, second = layout.network.plan.pair_slots()
        pairs = rows[:, first] + fronts.position[second]
        return [*steps[::-1], self._collect(np.concatenate([pairs, self._of_edges(layout.bond_adjoints)], axis=1))]

    def _collect(self, entry_adjoints: Ints) -> Step:
        network = self.layout.network
        atom, entry, partner = network.uses()
        uses = np.bincount(atom, minlength=network.atom_count)
        terms = next(terms for terms in (1, 4, 8) if terms >= uses.max(initial=0))
        left, right, signs = np.zeros((3, len(self.atoms), network.atom_count, terms), np.int32)
        term = enumerate_runs(uses)[1]
        left[:, atom, term], right[:, atom, term] = entry_adjoints[:, entry], self.atoms + partner
        signs[:, atom, term] = network.signs[entry]
        return _products(self.layout.gradient_at, left, right, signs)


def build_schedule(layout: HeapLayout) -> Schedule:
    tables = _Tables(layout)
    steps = [*tables.forward(), *(tables.reverse() if layout.gradient else [])]
    return Schedule([step for step in steps if len(step.table)], layout.cells, layout.results_at)
