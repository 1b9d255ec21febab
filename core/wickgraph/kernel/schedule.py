"""Laying a network out on the heap, and writing the tables that drive the steps.

zero, one | atoms | results | entries of H | pivots | regions or their adjoints | saved for the reverse sweep
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wickgraph.arrays import Array, Ints, enumerate_runs, inverse_permutation, starts_of
from wickgraph.kernel.grouping import first_fit, group_merges
from wickgraph.kernel.network import Network
from wickgraph.kernel.steps import NOWHERE, ONE_CELL, Forward, Operation, Products, Reverse

ATOMS_AT = 2
_HEADER = 3


class Step(NamedTuple):
    operation: Operation
    table: Array  # int32, a row for each tile


@dataclass(frozen=True, eq=False)
class Schedule:
    """A sweep over several copies of one network, which lets small graphs fill their tiles.

    The atoms and constants go in at `ATOMS_AT`, copy by copy. The results come out at `results_at`: the
    pivots of the edges, copy by copy, and after a reverse sweep the atoms' gradients at `gradient_at`.
    """

    steps: list[Step]
    cells: int
    results_at: int
    gradient_at: int


def _products(target: int, left: Array, right: Array, signs: Array) -> Step:
    """The step that fills the cells from `target` on. The arguments broadcast to [copy, result, term]."""
    parts = np.broadcast_arrays(left, right, signs)
    copies, results, terms = parts[0].shape
    operation = Products(terms)
    tiles = -(-copies * results // operation.tile)
    body = np.zeros((3, tiles * operation.tile, terms), np.int32)
    for padded, part in zip(body, parts, strict=True):
        padded[: copies * results] = part.reshape(-1, terms)
    table = np.empty((tiles, 1 + 3 * terms * operation.tile), np.int32)
    table[:, 0] = target + operation.tile * np.arange(tiles)
    table[:, 1:] = body.reshape(3, tiles, operation.tile, terms).transpose(1, 0, 3, 2).reshape(table[:, 1:].shape)
    return Step(operation, table)


class HeapLayout:
    """All addresses. Arrays run over groups, merges, or slots; a leading axis runs over the copies."""

    def __init__(self, network: Network, copies: int, gradient: bool) -> None:
        self.network, self.plan, self.gradient = network, network.plan, gradient
        self.groups = groups = group_merges(network.plan)
        self.copy = np.arange(copies)[:, None]
        per_tile = [
            (*size, size.tile, size.merged_cells, size.adjoint_cells, size.saved_cells) for size in groups.sizes
        ]
        self.shared, self.rest, self.tile, self.merged_cells, self.adjoint_cells, saved_cells = (
            np.array(per_tile, np.int64).reshape(-1, 6).T
        )
        self.tiles = -(-groups.counts * copies // self.tile)
        self.tile_of, self.within_tile = np.divmod(groups.place * copies + self.copy, self.tile[groups.group_of])

        self.input_count = network.atom_count + network.constants.shape[1]
        slack = Products(1).tile
        self.results_at = ATOMS_AT + copies * self.input_count
        self.gradient_at = self.results_at + copies * network.edge_count
        self.entries_at = self.gradient_at + copies * network.atom_count * gradient + slack
        pivots_at = self.entries_at + copies * len(network.signs) + slack
        self.pivots_at = pivots_at + starts_of(self.tiles * self.shared * self.tile)
        self.merged_at, self.adjoint_at, saved_at = self._place_regions(int(self.pivots_at[-1]))
        # Without a reverse sweep nothing reads what is saved, so every tile overwrites one place.
        self.saved_stride = saved_cells * gradient
        self.saved_at = saved_at + starts_of(self.tiles * self.saved_stride)
        self.cells = max(int(self.saved_at[-1]), saved_at + int(saved_cells.max(initial=0)))

    def _place_regions(self, start: int) -> tuple[Ints, Ints, int]:
        plan, group_of, count = self.plan, self.groups.group_of, len(self.tiles)
        last_parent, first_child = np.zeros(count, np.int64), np.full(count, count)
        parent = plan.parent[plan.vertex_count :]
        np.maximum.at(last_parent, group_of, np.where(parent < 0, group_of, group_of[parent]))
        group_of_region = np.concatenate([np.full(plan.vertex_count, -1), group_of])
        np.minimum.at(first_child, group_of, group_of_region[plan.children].min(axis=1))
        merged_at, forward_room = first_fit(self.tiles * self.merged_cells, last_parent)
        adjoint_at, reverse_room = first_fit((self.tiles * self.adjoint_cells)[::-1], count - 1 - first_child[::-1])
        return (
            start + merged_at,
            start + adjoint_at[::-1],
            start + max(forward_room, reverse_room * self.gradient),
        )

    def of_merges(self, group_at: Ints, tile_stride: Ints) -> Ints:
        """[copy, merge]: the first cell of each merge in an area laid out by group, tile, element and merge."""
        group_of = self.groups.group_of
        return np.asarray(group_at[group_of] + self.tile_of * tile_stride[group_of] + self.within_tile)


class _Tables:
    """Works out, for every slot, where it is as a child's end and as an end of its own region."""

    def __init__(self, layout: HeapLayout) -> None:
        self.layout, plan, group_of = layout, layout.plan, layout.groups.group_of
        self.region, self.place = enumerate_runs(plan.sizes)
        self.leaf_slots = int(plan.starts[plan.vertex_count])
        self.parent = plan.parent[self.region]
        self.parent_group = group_of[self.parent]
        self.parent_tile = layout.tile[self.parent_group]
        self.parent_front = (layout.shared + layout.rest)[self.parent_group]
        beyond_shared = self.place - plan.shared[self.parent]
        self.in_front = np.where(beyond_shared < 0, self.place, layout.shared[self.parent_group] + beyond_shared)
        self.front_row = plan.side[self.region] * self.parent_front + self.in_front
        in_merged: Ints = np.zeros(len(self.region) + 1, np.int64)
        in_merged[plan.next_slot] = plan.side[self.region] * layout.rest[self.parent_group] + beyond_shared
        self.in_merged = in_merged[self.leaf_slots : -1]
        self.own_merge = self.region[self.leaf_slots :] - plan.vertex_count
        self.own_tile, self.own_rest = (
            layout.tile[group_of[self.own_merge]],
            layout.rest[group_of[self.own_merge]],
        )

        merge, place = enumerate_runs(plan.shared)
        by_edge = inverse_permutation(plan.edge_order)
        self.edge_merge, self.edge_offset = merge[by_edge], (place * layout.tile[group_of[merge]])[by_edge]
        pivots = layout.of_merges(layout.pivots_at, layout.shared * layout.tile)
        self.pivots = pivots[:, self.edge_merge] + self.edge_offset
        self.entries = layout.entries_at + layout.copy * len(layout.network.signs)
        self.atoms = ATOMS_AT + layout.copy * layout.input_count

    def _blank(self, width: Ints, target_at: Ints, target_stride: Ints) -> tuple[Array, Ints, list[Array]]:
        """All groups' tables as one array, the first word of each merge's column, and a view for each group."""
        layout = self.layout
        starts = starts_of(layout.tiles * width)
        words = np.full(starts[-1], NOWHERE, np.int32)
        group, tile = enumerate_runs(layout.tiles)
        headers = [(target_at, target_stride), (layout.pivots_at, layout.shared * layout.tile)]
        for word, (at, stride) in enumerate([*headers, (layout.saved_at, layout.saved_stride)]):
            words[starts[group] + tile * width[group] + word] = at[group] + tile * stride[group]
        views = [words[starts[g] : starts[g + 1]].reshape(-1, width[g]) for g in range(len(width))]
        return words, layout.of_merges(starts + _HEADER, width), views

    def forward(self) -> list[Step]:
        layout, plan, network = self.layout, self.layout.plan, self.layout.network
        front_words = 2 * (layout.shared + layout.rest) * layout.tile
        width = _HEADER + 2 * front_words + layout.shared * layout.tile
        words, column, views = self._blank(width, layout.merged_at, layout.merged_cells)
        for view, bonds_from in zip(views, _HEADER + 2 * front_words, strict=True):
            view[:, bonds_from:] = ONE_CELL

        # A vertex keeps only its upper triangle, row by row. A merged region keeps its whole matrix.
        degree, i = plan.sizes[: plan.vertex_count], self.place[: self.leaf_slots]
        vertex = self.region[: self.leaf_slots]
        leaf_rows = starts_of(degree * (degree - 1) // 2)[vertex] + i * degree[vertex] - (i + 1) * (i + 2) // 2
        merged = layout.of_merges(layout.merged_at, layout.merged_cells)[:, self.own_merge]
        merged_rows = merged + self.in_merged * 2 * self.own_rest * self.own_tile
        word = column[:, self.parent] + self.front_row * self.parent_tile
        words[word] = np.concatenate([self.entries + leaf_rows, merged_rows], axis=1)
        words[word + front_words[self.parent_group]] = np.concatenate([i, self.in_merged * self.own_tile])
        bond_word = self.edge_offset + 2 * front_words[layout.groups.group_of[self.edge_merge]]
        words[column[:, self.edge_merge] + bond_word] = self.entries + np.arange(network.pair_count, len(network.signs))

        left, right = (self.atoms + factor for factor in network.factors)
        return [
            _products(layout.entries_at, left[..., None], right[..., None], network.signs[:, None]),
            *(Step(Forward(size), view) for size, view in zip(layout.groups.sizes, views, strict=True)),
            _products(layout.results_at, self.pivots[..., None], np.array(ONE_CELL), np.array(1)),
        ]

    def reverse(self) -> list[Step]:
        layout, inner = self.layout, slice(self.leaf_slots, None)
        words, column, views = self._blank(
            _HEADER + 4 * layout.rest * layout.tile, layout.adjoint_at, layout.adjoint_cells
        )
        adjoints = layout.of_merges(layout.adjoint_at, layout.adjoint_cells)[:, self.parent]
        rows, columns = (
            adjoints + self.front_row * self.parent_front * self.parent_tile,
            self.in_front * self.parent_tile,
        )
        word = column[:, self.own_merge] + self.in_merged * self.own_tile
        words[word], words[word + 2 * self.own_rest * self.own_tile] = rows[:, inner], columns[inner]
        steps = [Step(Reverse(size), view) for size, view in zip(layout.groups.sizes, views, strict=True)]
        first, second = layout.plan.pair_slots()
        # The bonds' adjoints have taken the place of the pivots.
        return [
            *steps[::-1],
            self._collect(np.concatenate([rows[:, first] + columns[second], self.pivots], axis=1)),
        ]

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
    return Schedule([step for step in steps if len(step.table)], layout.cells, layout.results_at, layout.gradient_at)
