"""A plan as a short list of levels, each of which contracts many fronts of about one size at once.

Regions lie on a heap [cell, twin, row]. Cell 0 holds zero and cell 1 holds one, for padding, and the entries of H
follow. The reverse sweep has a heap of its own for the fronts' adjoints.
"""

from dataclasses import dataclass

import numpy as np

from wickgraph.kernel.fronts import Fronts, chain_fronts
from wickgraph.kernel.network import Network
from wickgraph.runtime.arrays import Array, Ints, enumerate_runs, inverse_permutation, starts_of
from wickgraph.runtime.cache import cached
from wickgraph.runtime.errors import LimitError
from wickgraph.topology.trees import Trees

ONE_CELL, ENTRIES_AT = 1, 2
_MOST_EDGES = 32
_SIZE_RATIO = 1.35  # within a level; a smaller one trades padding for launches


@dataclass(frozen=True, eq=False)
class Level:
    """Entry (i, j) of a front is at the row of end i plus the column of end j, if both come from one child."""

    ends: Array  # [row or column or child, front, end]
    bonds: Array  # [front, edge]
    remainders_at: int
    in_parent: Array  # [row or column, front, remaining end]; a row of 0 is padding
    adjoints_at: int
    entry_cells: Array  # where its entries of H are in its adjoints
    probe_sources: Array  # [front, end], on the heap of probes, whose cell 0 holds zeros
    probes_at: int  # of its remaining ends
    solved_sources: Array  # [front, remaining end], on the reverse sweep's heap of probes
    solved_at: int  # of all its ends


@dataclass(frozen=True, eq=False)
class Levels:
    levels: list[Level]
    forward_cells: int
    reverse_cells: int
    probe_cells: int
    solved_cells: int
    pivot_of_edge: Ints  # among the levels' pivots in a row
    adjoint_of_entry: Ints  # among their entries in a row
    kept_cells: int  # for the reverse sweep
    largest_cells: int  # of one level's fronts
    padding: float  # its share of the arithmetic

    @property
    def nbytes(self) -> int:
        return 3 * sum(level.ends.nbytes + level.entry_cells.nbytes for level in self.levels)


def _level_of_fronts(sizes: Ints, parent: Ints) -> Ints:
    """By size class, and within one as late as the parents allow. No front's class is below a child's."""
    classes = np.log(np.maximum(sizes, 6) / 6.01) // np.log(_SIZE_RATIO)
    listed = classes.astype(np.int64).tolist()
    for front, above in enumerate(parent.tolist()):
        if above >= 0:
            listed[above] = max(listed[above], listed[front])
    classes = np.array(listed)
    depths = Trees(np.where(classes[parent] == classes, parent, -1)).depths
    return np.asarray(np.unique(classes * len(sizes) - depths, return_inverse=True)[1])


def _first_fit(lengths: Ints, last_use: Ints, start: int) -> tuple[Ints, int]:
    """Addresses for blocks that are written in turn and kept until turn `last_use`, and the room they need."""
    addresses, live = np.zeros(len(lengths), np.int64), list[tuple[int, int, int]]()
    for turn, (length, until) in enumerate(zip(lengths.tolist(), last_use.tolist(), strict=True)):
        live, address = sorted(block for block in live if block[2] > turn), start
        for first, end, _ in live:
            if address + length <= first:
                break
            address = end
        addresses[turn] = address
        live.append((address, address + length, until))
    return addresses, int((addresses + lengths).max(initial=start))


class _Layout:
    """Each front's level, its place there, and its padded size."""

    def __init__(self, network: Network, fronts: Fronts) -> None:
        count = network.plan.vertex_count
        rest, self.parent = fronts.sizes[count:], fronts.parent[count:]
        self.level = _level_of_fronts(rest + 2 * fronts.edges, self.parent)
        self.counts = np.bincount(self.level)
        self.place = enumerate_runs(self.counts)[1][inverse_permutation(np.argsort(self.level, kind="stable"))]
        self.edges, self.rest = np.zeros((2, len(self.counts)), np.int64)
        np.maximum.at(self.edges, self.level, fronts.edges)
        np.maximum.at(self.rest, self.level, rest)
        self.size = self.rest + 2 * self.edges
        work = fronts.edges @ (rest + 2 * fronts.edges) ** 2
        self.padding = 1 - float(work / (self.counts * self.edges @ self.size**2))

        levels, has_parent = len(self.counts), self.parent >= 0
        child, parent = self.level[has_parent], self.level[self.parent[has_parent]]
        last_parent, first_child = np.arange(levels), np.arange(levels)
        np.maximum.at(last_parent, child, parent)
        np.minimum.at(first_child, parent, child)
        start = ENTRIES_AT + len(network.signs)
        self.remainders_at, self.forward_cells = _first_fit(self.counts * self.rest**2, last_parent, start)
        self.probes_at, self.probe_cells = _first_fit(self.counts * self.rest, last_parent, 1)
        backwards, self.reverse_cells = _first_fit(
            (self.counts * self.size**2)[::-1], levels - 1 - first_child[::-1], 1
        )
        self.adjoints_at = backwards[::-1]
        backwards, self.solved_cells = _first_fit((self.counts * self.size)[::-1], levels - 1 - first_child[::-1], 1)
        self.solved_at = backwards[::-1]

    def first_of(self, lengths: Ints) -> Ints:
        """For each front, where its run starts if all levels' runs of these lengths follow each other."""
        return np.asarray(starts_of(self.counts * lengths)[self.level] + self.place * lengths[self.level])

    def split(self, table: Array, lengths: Ints) -> list[Array]:
        parts = np.split(table.astype(np.int32), starts_of(self.counts * lengths)[1:-1], axis=-1)
        return [
            part.reshape(*part.shape[:-1], *shape) for part, *shape in zip(parts, self.counts, lengths, strict=True)
        ]


def _end_tables(network: Network, fronts: Fronts, layout: _Layout, position: Ints) -> tuple[list[Array], ...]:
    """For each level: `ends`, `in_parent`, `probe_sources` and `solved_sources`."""
    count, (region, place) = network.plan.vertex_count, enumerate_runs(fronts.sizes)
    degree, is_inner, parent = fronts.sizes[:count], region >= count, fronts.parent[region]
    rest, size = layout.rest[layout.level], layout.size[layout.level]
    first_pairs = ENTRIES_AT + starts_of(degree * (degree - 1) // 2)[:-1]
    rows = np.r_[first_pairs, layout.remainders_at[layout.level] + layout.place * rest**2][region]
    rows += place * np.r_[degree, rest][region] - ~is_inner * (
        (place + 1) * (place + 2) // 2
    )  # a vertex has a triangle
    ends = np.zeros((3, layout.counts @ layout.size), np.int64)
    ends[:, layout.first_of(layout.size)[parent] + position] = rows, place, 1 + fronts.side[region]
    adjoint_rows = (layout.adjoints_at[layout.level] + layout.place * size**2)[parent] + position * size[parent]
    tables = np.zeros((3, layout.counts @ layout.rest), np.int64)
    tables[:, layout.first_of(layout.rest)[region[is_inner] - count] + place[is_inner]] = (
        adjoint_rows[is_inner],
        position[is_inner],
        ((layout.solved_at[layout.level] + layout.place * size)[parent] + position)[is_inner],
    )
    probes, first_probes = np.zeros_like(ends[0]), layout.probes_at[layout.level] + layout.place * rest
    probes[(layout.first_of(layout.size)[parent] + position)[is_inner]] = (
        first_probes[region[is_inner] - count] + place[is_inner]
    )
    in_parent, solved = layout.split(tables[:2], layout.rest), layout.split(tables[2], layout.rest)
    return layout.split(ends, layout.size), in_parent, layout.split(probes, layout.size), solved


@cached
def levels_of(network: Network) -> Levels:
    """For a network that has an edge."""
    plan = network.plan
    fronts = chain_fronts(plan, lambda _: _MOST_EDGES)
    layout, parent = _Layout(network, fronts), np.repeat(fronts.parent, fronts.sizes)
    if max(layout.forward_cells, layout.reverse_cells) >= 1 << 31:
        raise LimitError("memory_limit", "The graph is too large for 32-bit addresses. Use a smaller graph.")
    padding = 2 * (layout.edges[layout.level] - fronts.edges)
    position = fronts.position + padding[parent] * (fronts.position >= 2 * fronts.edges[parent])
    edge_front, edge_place = (column[inverse_permutation(plan.edge_order)] for column in enumerate_runs(fronts.edges))
    pivot_of_edge, bonds = (
        layout.first_of(layout.edges)[edge_front] + edge_place,
        np.full(layout.counts @ layout.edges, ONE_CELL),
    )
    bonds[pivot_of_edge] = ENTRIES_AT + np.arange(network.pair_count, len(network.signs))

    first, second = plan.pair_slots()
    front, rows = np.r_[parent[first], edge_front], np.r_[position[first], 2 * edge_place]
    size, order = layout.size[layout.level[front]], np.argsort(layout.level[front], kind="stable")
    cells = (layout.place[front] * size + rows) * size + np.r_[position[second], 2 * edge_place + 1]
    entry_cells = np.split(cells[order].astype(np.int32), starts_of(np.bincount(layout.level[front]))[1:-1])
    ends, in_parent, probe_sources, solved_sources = _end_tables(network, fronts, layout, position)
    columns = (
        ends,
        layout.split(bonds, layout.edges),
        layout.remainders_at.tolist(),
        in_parent,
        layout.adjoints_at.tolist(),
        entry_cells,
        probe_sources,
        layout.probes_at.tolist(),
        solved_sources,
        layout.solved_at.tolist(),
    )
    return Levels(
        [Level(*fields) for fields in zip(*columns, strict=True)],
        *(layout.forward_cells, layout.reverse_cells, layout.probe_cells, layout.solved_cells),
        pivot_of_edge=pivot_of_edge,
        adjoint_of_entry=inverse_permutation(order),
        kept_cells=int(layout.counts * 2 * layout.edges @ layout.size),
        largest_cells=int((layout.counts * layout.size**2).max()),
        padding=layout.padding,
    )
