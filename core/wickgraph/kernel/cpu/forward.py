"""Contracting the edges of one front, by the equations in `kernel.fronts`.

Each entry is gathered from the front's children, takes all its updates at once, and is written once. Strips run
past the end of a row and below the diagonal. What they leave there is never used.
"""

from typing import Any

from wickgraph.kernel.cpu.binding import Heap, inlined
from wickgraph.kernel.cpu.layout import BLOCK_ROWS, CACHED_FRONT, NOISE_PERIOD, Areas, Front
from wickgraph.kernel.cpu.prefetching import is_beyond_cache, prefetch_cells, prefetch_from_children
from wickgraph.kernel.cpu.primitives import (
    add,
    gather_from_children,
    invert,
    load,
    multiply,
    negate,
    or_stand_in,
    reduced,
    stay_rolled,
    store,
    strip_length,
)
from wickgraph.kernel.cpu.sums import add_products, with_noise
from wickgraph.kernel.cpu.wide_tiles import sum_rows_in_fours, update_next_edge


@inlined
def _take_pivot(heap: Heap, areas: Areas, front: Front, row: int) -> None:
    """From the finished rows x and y of one edge: its pivot, and M = [y, -x] / pivot."""
    edge, x = row >> 1, front.panel_at + row * front.stride
    bond = load(heap, areas.entries_at + front.first_bond + edge)
    pivot = or_stand_in(heap, reduced(heap, add(load(heap, x + row + 1), bond)))
    reciprocal = invert(heap, pivot)
    store(heap, areas.pivots_at + front.first_pivot + edge, pivot)
    store(heap, areas.reciprocals_at + front.first_pivot + edge, reciprocal)
    up = with_noise(heap, reciprocal, reciprocal, front.salt + row, front.salt // NOISE_PERIOD + row)
    down = negate(with_noise(heap, reciprocal, reciprocal, front.salt + row + 1, front.salt // NOISE_PERIOD + row))
    multipliers = front.multipliers_at + row * front.multipliers_stride
    for column in range(row + 2, front.size):
        stay_rolled(heap)
        store(heap, multipliers + column, reduced(heap, multiply(load(heap, x + front.stride + column), up)))
        lower = reduced(heap, multiply(load(heap, x + column), down))
        store(heap, multipliers + front.multipliers_stride + column, lower)


@inlined
def _finish_rows(heap: Heap, front: Front, ends_table: Any, rows: tuple[int, int], target: int, stride: int) -> None:
    """Strip by strip, two rows at a time: the children's entries, plus the updates of the edges above."""
    (top, bottom), strip, slots = rows, strip_length(heap), front.first_slot
    terms, column = min(top, 2 * front.edges), top + 1
    while column < front.size:
        row = top
        while True:
            if is_beyond_cache(heap, front) and column + strip < front.size:
                for later in (row, row + 1):
                    prefetch_from_children(heap, ends_table, slots + later, slots + column + strip)
                    prefetch_cells(heap, target + later * stride + column + strip, strip)
            upper, lower = add_products(
                heap,
                (
                    gather_from_children(heap, ends_table, slots + row, slots + column),
                    gather_from_children(heap, ends_table, slots + row + 1, slots + column),
                ),
                (front.multipliers_at + row, front.multipliers_stride, 1),
                (front.panel_at + column, front.stride),
                terms,
                (front.salt + row, front.salt // NOISE_PERIOD + column),
            )
            store(heap, target + row * stride + column, reduced(heap, upper))
            store(heap, target + (row + 1) * stride + column, reduced(heap, lower))
            row += 2
            if row >= bottom or row >= column + strip - 1:
                break
        column += strip


@inlined
def contract_front(heap: Heap, areas: Areas, front: Front, ends_table: Any) -> None:
    """The edges' rows go into the panel one edge at a time, and then the others into the remainder in blocks."""
    ends, top = 2 * front.edges, 0
    while top < front.size - 1:
        if top < ends:
            bottom, target, stride = top + 2, front.panel_at, front.stride
        else:
            bottom = min(top + (BLOCK_ROWS if front.size > CACHED_FRONT else 2), front.size - 1)
            target, stride = front.remainder_at - ends * (front.remainder_stride + 1), front.remainder_stride
        done = sum_rows_in_fours(heap, front, ends_table, top, target, stride)
        if done:
            bottom = top + done
        else:
            _finish_rows(heap, front, ends_table, (top, bottom), target, stride)
        for row in range(top, min(bottom, ends), 2):
            if row > top:
                update_next_edge(heap, front, top)
            _take_pivot(heap, areas, front, row)
        top = bottom
