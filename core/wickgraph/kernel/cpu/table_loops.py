"""Filling the two long tables of a schedule, as `runtime.loops`. Arrays run over regions, vertices or slots."""

from typing import NamedTuple

from wickgraph.runtime.loops import Cells, Loops, Words


class Slots(NamedTuple):
    vertex_count: int
    region_count: int
    lanes: int
    zeros_at: int
    sizes: Cells
    side: Cells
    first_slot: Cells  # of the front that takes the region in
    own_slot: Cells  # of its first remaining end in its own front
    matrix_at: Cells
    stride: Cells
    position: Words
    ends: Words  # rows of `layout.End`
    positions: Words


def fill_slots(slots: Slots) -> int:
    ends, source = slots.ends, 0
    for region in range(slots.region_count):
        child, row = slots.side[region], slots.matrix_at[region]
        for place in range(slots.sizes[region]):
            if region < slots.vertex_count:  # it keeps only its upper triangle, row by row, among the entries
                row -= place + 1
            else:
                slots.positions[slots.own_slot[region] + place] = slots.position[source] * slots.lanes
            end = 4 * (slots.first_slot[region] + slots.position[source])
            ends[end + child], ends[end + 1 - child] = row * slots.lanes, slots.zeros_at * slots.lanes
            ends[end + 2], ends[end + 3] = child, place
            row, source = row + slots.stride[region], source + 1
    return 0


class Pairs(NamedTuple):
    vertex_count: int
    degrees: Cells
    first_pair: Cells  # in the table
    adjoint_at: Cells  # of the front that takes the vertex in
    stride: Cells
    position: Words
    left: Words  # these three are in the network's order
    right: Words
    sign: Words
    entries: Words  # rows of `layout.Entry`


def fill_pairs(pairs: Pairs) -> int:
    entries, position, start, source = pairs.entries, pairs.position, 0, 0
    for vertex in range(pairs.vertex_count):
        at, stop = 4 * pairs.first_pair[vertex], start + pairs.degrees[vertex]
        for first in range(start, stop):
            for second in range(first + 1, stop):
                entries[at], entries[at + 1], entries[at + 2] = (
                    pairs.left[source],
                    pairs.right[source],
                    pairs.sign[source],
                )
                entries[at + 3] = pairs.adjoint_at[vertex] + position[first] * pairs.stride[vertex] + position[second]
                at, source = at + 4, source + 1
        start = stop
    return 0


LOOPS = Loops(fill_slots, fill_pairs)
