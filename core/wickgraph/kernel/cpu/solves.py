"""The compiled parts of `kernel.minors`, which follow a forward sweep that has kept its multipliers.

In the terms of `kernel.fronts`, H u = b is solved for a strip of columns at once. Going up the tree, the rest of b
gains M^T times the two entries of each edge. Coming down, those two become (-b_1, b_0) / pivot + M u.
The way up takes only the fronts above the nonzero entries of b, and the way down those above the entries that are read.

A node then eliminates its ancestors' ends from its own two rows, as the sweep does within a front.
"""

from typing import Any

from wickgraph.kernel.cpu.batch import as_c_function, read_areas, read_front
from wickgraph.kernel.cpu.binding import Heap, compiled, heap_maker, inlined
from wickgraph.kernel.cpu.layout import (
    CHANGE,
    COLUMN_NOISE_AT,
    FLOOR_AT,
    KEEP,
    LONGEST_STRIP,
    NOISE_PERIOD,
    ONE_AT,
    PRODUCT_AT,
    ROW_NOISE_AT,
    TERMS_IN_A_RUN,
    VALUE,
    Areas,
    ColumnPair,
    Front,
    Node,
)
from wickgraph.kernel.cpu.numbers import Packing
from wickgraph.kernel.cpu.primitives import (
    flush_subnormals,
    invert,
    load,
    load_strip,
    multiply,
    multiply_add,
    negate,
    perturb,
    read_lane,
    record_reader,
    restore_subnormals,
    scale,
    stay_rolled,
    store,
    strip_length,
    tally,
    tidy,
    twin_gap,
    write_lane,
    zero_strip,
)
from wickgraph.kernel.cpu.sums import add_products, run_ratio, with_noise
from wickgraph.kernel.estimate import LINEAR_RANGE

_NAN = float("nan")
_IS_READ, _HAS_SOURCE = 1, 2
_read_node, _read_pair = map(record_reader, (Node, ColumnPair))


@inlined
def _solve_front(heap: Heap, areas: Areas, front: Front, places: Any, columns_at: int, is_up: bool) -> None:
    """`places` says which row of the columns belongs to each of the front's ends."""
    strip, ends = strip_length(heap), 2 * front.edges
    rows_at = columns_at + 2 * areas.edges * strip
    for row in range(front.size):
        stay_rolled(heap)
        store(heap, rows_at + row * strip, load_strip(heap, columns_at + places[front.first_slot + row] * strip))
    for step in range(0, front.size if is_up else ends, 2):
        row = step if is_up else ends - 2 - step
        at = rows_at + row * strip
        upper, lower = load_strip(heap, at), load_strip(heap, at + strip)
        if is_up:
            left, right_at, terms = (front.multipliers_at + row, front.multipliers_stride, 1), rows_at, min(row, ends)
        else:
            reciprocal = load(heap, areas.reciprocals_at + front.first_pivot + (row >> 1))
            upper, lower = multiply(negate(reciprocal), lower), multiply(reciprocal, upper)
            left = (front.multipliers_at + row * (front.multipliers_stride + 1) + 2, 1, front.multipliers_stride)
            right_at, terms = at + 2 * strip, front.size - row - 2
        noise = (front.salt + row + 2 * is_up, front.salt // NOISE_PERIOD + step)
        upper, lower = add_products(heap, (upper, lower), left, (right_at, strip), terms, noise)
        store(heap, at, upper)
        store(heap, at + strip, lower)
    for row in range(front.size if is_up else ends):
        stay_rolled(heap)
        store(heap, columns_at + places[front.first_slot + row] * strip, load_strip(heap, rows_at + row * strip))


@compiled
def _hand_out(heap: Heap, nodes: Any, number: int, columns_at: int) -> None:
    """Give a node its entries from its two columns."""
    strip, at = strip_length(heap), _read_node(heap, nodes, number).at
    while number >= 0:
        other = _read_node(heap, nodes, number)
        for own in range(2):
            store(heap, at + 4 * other.depth + own, load(heap, columns_at + other.first * strip + own))
            store(heap, at + 4 * other.depth + 2 + own, load(heap, columns_at + other.second * strip + own))
        number = other.parent


@compiled
def _mark_above(guide: Any, front_count: int, place: int, mark: int) -> None:
    """Give a mark to the front that contracts an end, and to all above it."""
    front = guide[2 * front_count + (place >> 1)]
    while front >= 0 and not guide[front] & mark:
        guide[front] |= mark
        front = guide[front_count + front]


@compiled
def _mark_what_is_read(heap: Heap, nodes: Any, number: int, guide: Any, front_count: int) -> None:
    while number >= 0:
        node = _read_node(heap, nodes, number)
        _mark_above(guide, front_count, node.first, _IS_READ)
        _mark_above(guide, front_count, node.second, _IS_READ)
        number = node.parent


@compiled
def _solve_marked(heap: Heap, areas: Areas, fronts: Any, places: Any, marks: Any, front_count: int, at: int) -> None:
    for number in range(front_count):
        if marks[number] & _HAS_SOURCE:
            _solve_front(heap, areas, read_front(heap, fronts, number), places, at, True)
    for number in range(front_count - 1, -1, -1):
        if marks[number] & _IS_READ:
            _solve_front(heap, areas, read_front(heap, fronts, number), places, at, False)
        marks[number] = 0


def compile_solves(packing: Packing) -> Any:
    """A C function that solves for a range of column pairs. `scratch` has a strip for each end, and for a front.

    `guide` has a mark of 0 for each front, then each front's parent, each pivot's front, and the pairs' nodes.
    """
    as_heap = heap_maker(packing)

    def solve(  # type: ignore[no-untyped-def]
        start, cells, header, fronts, places, nodes, pairs, guide, front_count, first, stop, scratch, _, __, ___
    ):
        heap = as_heap(start, cells)
        areas, mode, strip = read_areas(heap, header, 0), flush_subnormals(heap), strip_length(heap)
        members_at = 2 * front_count + areas.edges
        for block in range(first, stop, strip >> 1):
            count = min(strip >> 1, stop - block)
            for number in range(count):
                pair = _read_pair(heap, pairs, block + number)
                _mark_above(guide, front_count, pair.first, _HAS_SOURCE)
                _mark_above(guide, front_count, pair.second, _HAS_SOURCE)
                for member in range(pair.start, pair.stop):
                    _mark_what_is_read(heap, nodes, guide[members_at + member], guide, front_count)
            for number in range(front_count):
                if guide[number]:
                    front = read_front(heap, fronts, number)
                    for place in range(2 * front.first_pivot, 2 * (front.first_pivot + front.edges)):
                        store(heap, scratch + place * strip, zero_strip(heap))
            for number in range(count):
                pair = _read_pair(heap, pairs, block + number)
                store(heap, scratch + pair.first * strip + 2 * number, load(heap, ONE_AT))
                store(heap, scratch + pair.second * strip + 2 * number + 1, load(heap, ONE_AT))
            _solve_marked(heap, areas, fronts, places, guide, front_count, scratch)
            for number in range(count):
                pair = _read_pair(heap, pairs, block + number)
                for member in range(pair.start, pair.stop):
                    _hand_out(heap, nodes, guide[members_at + member], scratch + 2 * number)
        restore_subnormals(heap, mode)
        return 1

    return as_c_function(solve, packing)


@inlined
def _multiply(heap: Heap, matrix: Any, size: int, source: int, target: int) -> None:
    """`matrix` has the address of its entries, where each of its rows starts among those, and their columns."""
    strip, floor = strip_length(heap), load(heap, FLOOR_AT)
    for row in range(size):
        total = zero_strip(heap)
        trail = tally(total, floor)
        for entry in range(matrix[1 + row], matrix[2 + row]):
            stay_rolled(heap)
            total = multiply_add(
                load(heap, matrix[0] + entry), load_strip(heap, source + matrix[2 + size + entry] * strip), total
            )
            trail = tally(trail, total)
            if entry & TERMS_IN_A_RUN - 1 == 0:
                trail = scale(trail, run_ratio(heap, entry))
        by_column = load_strip(heap, COLUMN_NOISE_AT + (row // NOISE_PERIOD + 5 * row & NOISE_PERIOD - 1))
        by_row = load(heap, ROW_NOISE_AT + (row & NOISE_PERIOD - 1))
        store(heap, target + row * strip, perturb(scale(trail, by_column), by_row, total))


def compile_sandwiches(packing: Packing) -> Any:
    """A C function for a range of entries of G W G. Each has its row, its column, and the cell that takes it.

    It needs the scratch of `compile_solves` twice over.
    """
    as_heap = heap_maker(packing)

    def sandwich(  # type: ignore[no-untyped-def]
        start, cells, header, fronts, places, matrix, wanted, guide, front_count, first, stop, scratch, _, __, ___
    ):
        heap = as_heap(start, cells)
        areas, mode, strip = read_areas(heap, header, 0), flush_subnormals(heap), strip_length(heap)
        size = 2 * areas.edges
        products = scratch + (size + areas.zeros + 2) * strip
        for block in range(first, stop, strip):
            count = min(strip, stop - block)
            for place in range(size):
                store(heap, scratch + place * strip, zero_strip(heap))
            for number in range(front_count):
                guide[number] = _IS_READ
            for number in range(count):
                column = wanted[3 * (block + number) + 1]
                store(heap, scratch + column * strip + number, load(heap, ONE_AT))
                _mark_above(guide, front_count, column, _HAS_SOURCE)
            _solve_marked(heap, areas, fronts, places, guide, front_count, scratch)
            _multiply(heap, matrix, size, scratch, products)
            for number in range(front_count):
                guide[number] = _HAS_SOURCE
            for number in range(count):
                _mark_above(guide, front_count, wanted[3 * (block + number)], _IS_READ)
            _solve_marked(heap, areas, fronts, places, guide, front_count, products)
            for number in range(count):
                at = 3 * (block + number)
                store(heap, wanted[at + 2], load(heap, products + wanted[at] * strip + number))
        restore_subnormals(heap, mode)
        return 1

    return as_c_function(sandwich, packing)


@inlined
def _eliminate(heap: Heap, node: Node, line: Any, salt: int, scratch: int) -> None:
    """`line` has the addresses of its ancestors, whose entries have become multipliers, as its own do here."""
    multipliers_at = scratch + 2 * LONGEST_STRIP
    for depth in range(node.depth + 1):
        at, left_at = node.at + 4 * depth, line[depth] if depth < node.depth else multipliers_at
        sums, noise = (load_strip(heap, at), load_strip(heap, at + 2)), (salt + 2 * depth, (salt >> 7) + depth)
        upper, lower = add_products(heap, sums, (left_at, 2, 1), (node.at, 2), 2 * depth, noise)
        store(heap, scratch, upper)  # only the first two cells of a strip count
        store(heap, scratch + LONGEST_STRIP, lower)
        for own in range(2):
            x, y = load(heap, scratch + own), load(heap, scratch + LONGEST_STRIP + own)
            store(heap, at + own, x)
            store(heap, at + 2 + own, y)
            if depth < node.depth:
                factor = load(heap, line[depth] + 4 * depth + CHANGE)
                factor = with_noise(heap, factor, factor, (salt >> 7) + own, salt + depth)
                store(heap, multipliers_at + 4 * depth + own, multiply(negate(factor), y))
                store(heap, multipliers_at + 4 * depth + 2 + own, multiply(factor, x))
    for cell in range(4 * node.depth):
        stay_rolled(heap)
        store(heap, node.at + cell, load(heap, multipliers_at + cell))


@inlined
def _take_value(heap: Heap, own_at: int, parent_value_at: int, salt: int) -> None:
    """Its change is divided by its pivot, for its descendants. They get NaN if the twin has lost that pivot."""
    change, pivot_at = load(heap, own_at + CHANGE), own_at + KEEP
    pivot = tidy(multiply_add(change, load(heap, own_at + 2), load(heap, own_at + KEEP)))
    store(heap, pivot_at, pivot)
    value = multiply(load(heap, parent_value_at), pivot)
    store(heap, own_at + VALUE, with_noise(heap, value, value, salt >> 3, salt >> 9))
    store(heap, own_at + CHANGE, multiply(change, invert(heap, pivot)))
    if not abs(twin_gap(heap, pivot_at, 0)) < LINEAR_RANGE * abs(read_lane(heap, pivot_at, 0)):
        write_lane(heap, own_at + CHANGE, 0, _NAN)


def compile_minors(packing: Packing) -> Any:
    """A C function for a range of nodes. Values are multiples of the heap's product. `line` is room for a depth."""
    as_heap = heap_maker(packing)

    def minors(  # type: ignore[no-untyped-def]
        start, cells, header, fronts, places, nodes, pairs, line, front_count, first, stop, scratch, _, __, ___
    ):
        heap = as_heap(start, cells)
        mode = flush_subnormals(heap)
        for number in range(first, stop):
            node = above = _read_node(heap, nodes, number)
            while above.parent >= 0:
                above = _read_node(heap, nodes, above.parent)
                line[above.depth] = above.at
            salt = (number + 1) * 2654435761 >> 13
            _eliminate(heap, node, line, salt, scratch)
            parent_value_at = line[node.depth - 1] + 4 * (node.depth - 1) + VALUE if node.depth else PRODUCT_AT
            _take_value(heap, node.at + 4 * node.depth, parent_value_at, salt)
        restore_subnormals(heap, mode)
        return 1

    return as_c_function(minors, packing)
