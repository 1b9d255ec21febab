"""The adjoint F' of one front, from its parent's, by the equations in `kernel.fronts`. Both triangles are kept."""

from typing import Any

from wickgraph.kernel.cpu.binding import Heap, inlined
from wickgraph.kernel.cpu.layout import CACHED_FRONT, NOISE_PERIOD, TERMS_IN_A_RUN, ZERO_AT, Areas, Front
from wickgraph.kernel.cpu.prefetching import is_beyond_cache, prefetch_cells
from wickgraph.kernel.cpu.primitives import (
    gather_strip,
    lane_count,
    load,
    load_strip,
    multiply_add,
    negate,
    prefetch,
    scale,
    stay_rolled,
    store,
    strip_length,
    tally,
    tidy,
    zero_strip,
)
from wickgraph.kernel.cpu.sums import add_products, run_ratio, with_noise
from wickgraph.kernel.cpu.wide_tiles import carry_in_pairs

_BLOCK_TERMS = 32


@inlined
def _carry(heap: Heap, front: Front, row: int, column: int, terms: tuple[int, int], is_begun: bool) -> None:
    """One strip of the rows [x', y'] = M S' of an edge, over this range of the rows of S'."""
    at, (first, stop) = front.adjoint_at + row * front.stride + column, terms
    zero = zero_strip(heap)
    upper, lower = add_products(
        heap,
        (load_strip(heap, at), load_strip(heap, at + front.stride)) if is_begun else (zero, zero),
        (front.multipliers_at + row * front.multipliers_stride + first, 1, front.multipliers_stride),
        (front.adjoint_at + first * front.stride + column, front.stride),
        stop - first,
        (front.salt // NOISE_PERIOD + row + 3 * first, front.salt + column + first),
    )
    store(heap, at, upper)
    store(heap, at + front.stride, lower)


@inlined
def _finish_edge(heap: Heap, areas: Areas, front: Front, row: int) -> None:
    """Mirror x' and y' into their columns, and take pivot' = 1 / pivot + (M S' M^T)_01."""
    x, multipliers = front.adjoint_at + row * front.stride, front.multipliers_at + row * front.multipliers_stride
    y = x + front.stride
    pivot = trail = load(heap, areas.reciprocals_at + front.first_pivot + (row >> 1))
    for column in range(row + 2, front.size):
        stay_rolled(heap)
        mirrored, mirror = negate(load(heap, y + column)), front.adjoint_at + column * front.stride + row
        store(heap, mirror, negate(load(heap, x + column)))
        store(heap, mirror + 1, mirrored)
        pivot = multiply_add(load(heap, multipliers + column), mirrored, pivot)
        trail = tally(trail, pivot)
        if column & TERMS_IN_A_RUN - 1 == 0:
            trail, pivot = scale(trail, run_ratio(heap, column)), tidy(pivot)
    pivot = with_noise(heap, pivot, trail, front.salt // NOISE_PERIOD + row, front.salt + row)
    store(heap, x + row, load(heap, ZERO_AT))
    store(heap, x + row + 1, pivot)
    store(heap, y + row, negate(pivot))
    store(heap, y + row + 1, load(heap, ZERO_AT))


@inlined
def reverse_front(heap: Heap, areas: Areas, front: Front, positions: Any) -> None:
    """`positions` says where each end that the front leaves is in its parent, in doubles."""
    ends, strip, size, slots = 2 * front.edges, strip_length(heap), front.size, front.first_slot
    is_blocked = size > CACHED_FRONT
    first = ends
    while first < size:
        stop = min(first + _BLOCK_TERMS, size)
        for row in range(first, stop):
            source = front.parent_adjoint_at + positions[slots + row] // lane_count(heap) * front.parent_stride
            for term in range(ends):  # they were written long ago, and the processor does not foresee these strides
                stay_rolled(heap)
                prefetch(heap, front.multipliers_at + term * front.multipliers_stride + row)
            column = ends
            while column < size:
                stay_rolled(heap)
                if is_beyond_cache(heap, front):
                    prefetch_cells(heap, front.adjoint_at + (row + 1) * front.stride + column, strip)
                copied = gather_strip(heap, source, positions, slots + column)
                store(heap, front.adjoint_at + row * front.stride + column, copied)
                column += strip
        column = ends
        while is_blocked and column < size:  # all edges take these rows while they are in the cache
            for edge in range(carry_in_pairs(heap, front, column, first, stop), front.edges):
                _carry(heap, front, 2 * edge, column, (first, stop), first > ends)
            column += strip
        first = stop
    for column in range(ends, size * is_blocked, strip):  # each strip stays in the cache for all the edges
        for row in range(ends - 4, -2, -2):
            _carry(heap, front, row, column, (row + 2, ends), True)
    for row in range(ends - 2, -2, -2):
        for column in range(row + 2, ends if is_blocked else size, strip):
            _carry(heap, front, row, column, (row + 2, size), False)
        _finish_edge(heap, areas, front, row)
