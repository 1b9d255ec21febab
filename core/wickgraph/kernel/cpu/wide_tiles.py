"""The products of large fronts without twins, four strips at a time.

Sums without twins keep no trails, so the registers hold twice as many. Only so many keep the multipliers busy.
"""

from collections.abc import Callable
from typing import Any

from numba.extending import overload

from wickgraph.kernel.cpu.binding import Heap, Numbers, compiled, inlined
from wickgraph.kernel.cpu.layout import BLOCK_ROWS, Front
from wickgraph.kernel.cpu.numbers import PLAIN
from wickgraph.kernel.cpu.prefetching import is_beyond_cache, prefetch_cells, prefetch_from_children
from wickgraph.kernel.cpu.primitives import (
    gather_from_children,
    load,
    load_strip,
    multiply_add,
    stay_rolled,
    store,
    strip_length,
    zero_strip,
)

Tile = tuple[Numbers, Numbers, Numbers, Numbers]
_FEWEST_TERMS = 8  # that repay a second pass over the rows of an edge


def _without_twins(function: Callable[..., int]) -> Callable[..., int]:
    """Other number types get a function that does nothing and returns 0, so that they do not compile this one."""
    own = compiled(function)

    def chosen(heap: Any, *arguments: Any) -> int:
        raise NotImplementedError

    @overload(chosen, jit_options={"forceinline": True})
    def choose(heap, *arguments):  # type: ignore[no-untyped-def]
        if heap.packing.number == PLAIN:
            return lambda heap, *arguments: own(heap, *arguments)
        return lambda heap, *arguments: 0

    return chosen


@inlined
def _add_products(heap: Heap, tile: Tile, left: tuple[int, int, int], right: tuple[int, int], terms: int) -> Tile:
    """Its arguments are those of `sums.add_products`."""
    first, second, third, fourth = tile
    left_at, left_step, gap = left
    right_at, right_step = right
    for _ in range(terms):
        stay_rolled(heap)
        strip = load_strip(heap, right_at)
        first = multiply_add(load(heap, left_at), strip, first)
        second = multiply_add(load(heap, left_at + gap), strip, second)
        third = multiply_add(load(heap, left_at + 2 * gap), strip, third)
        fourth = multiply_add(load(heap, left_at + 3 * gap), strip, fourth)
        left_at += left_step
        right_at += right_step
    return first, second, third, fourth


@inlined
def _load(heap: Heap, at: int, stride: int) -> Tile:
    first, second = load_strip(heap, at), load_strip(heap, at + stride)
    return first, second, load_strip(heap, at + 2 * stride), load_strip(heap, at + 3 * stride)


@inlined
def _store(heap: Heap, at: int, stride: int, tile: Tile) -> None:
    store(heap, at, tile[0])
    store(heap, at + stride, tile[1])
    store(heap, at + 2 * stride, tile[2])
    store(heap, at + 3 * stride, tile[3])


@compiled
def _sum_rows(heap: Heap, front: Front, ends_table: Any, rows: tuple[int, int], target: int, stride: int) -> None:
    (top, bottom), strip, slots = rows, strip_length(heap), front.first_slot
    terms = min(top, 2 * front.edges)
    for column in range(top + 1, front.size, strip):
        for row in range(top, min(bottom, column + strip - 1), 4):
            if is_beyond_cache(heap, front) and column + strip < front.size:
                for later in range(row, row + 4):
                    prefetch_from_children(heap, ends_table, slots + later, slots + column + strip)
                    prefetch_cells(heap, target + later * stride + column + strip, strip)
            tile = (
                gather_from_children(heap, ends_table, slots + row, slots + column),
                gather_from_children(heap, ends_table, slots + row + 1, slots + column),
                gather_from_children(heap, ends_table, slots + row + 2, slots + column),
                gather_from_children(heap, ends_table, slots + row + 3, slots + column),
            )
            multipliers = front.multipliers_at + row, front.multipliers_stride, 1
            tile = _add_products(heap, tile, multipliers, (front.panel_at + column, front.stride), terms)
            _store(heap, target + row * stride + column, stride, tile)


@_without_twins
def sum_rows_in_fours(heap: Heap, front: Front, ends_table: Any, top: int, target: int, stride: int) -> int:
    """Do what `forward._finish_rows` does, from the row `top` on. Returns how many rows it has done.

    In the panel those are the rows of two edges, of which the second still lacks the update of the first.
    """
    ends = 2 * front.edges
    count = min(front.size - 1 - top, BLOCK_ROWS) // 4 * 4 if top >= ends else 4 * (_FEWEST_TERMS <= top < ends - 2)
    if count:
        _sum_rows(heap, front, ends_table, (top, top + count), target, stride)
    return count


@_without_twins
def update_next_edge(heap: Heap, front: Front, row: int) -> int:
    """Add the update of the edge that begins at this row to the rows of the next."""
    x, stride = front.panel_at + row * front.stride, front.stride
    for later in (row + 2, row + 3):
        multiplier_at = front.multipliers_at + row * front.multipliers_stride + later
        of_x, of_y = load(heap, multiplier_at), load(heap, multiplier_at + front.multipliers_stride)
        for column in range(later + 1, front.size):
            stay_rolled(heap)
            at = front.panel_at + later * stride + column
            entry = multiply_add(of_x, load(heap, x + column), load(heap, at))
            store(heap, at, multiply_add(of_y, load(heap, x + stride + column), entry))
    return 0


@_without_twins
def carry_in_pairs(heap: Heap, front: Front, column: int, first: int, stop: int) -> int:
    """Do for two edges at a time what `reverse._carry` does. Returns how many edges it has done."""
    zero, stride = zero_strip(heap), front.stride
    for row in range(0, 2 * front.edges - 2, 4):
        at, tile = front.adjoint_at + row * stride + column, (zero, zero, zero, zero)
        if first > 2 * front.edges:
            tile = _load(heap, at, stride)
        multipliers = front.multipliers_at + row * front.multipliers_stride + first, 1, front.multipliers_stride
        tile = _add_products(
            heap, tile, multipliers, (front.adjoint_at + first * stride + column, stride), stop - first
        )
        _store(heap, at, stride, tile)
    return front.edges // 2 * 2
