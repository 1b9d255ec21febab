"""Asking for cells ahead of their use. A heap outgrows the caches, and the processor foresees few of its reads."""

from typing import Any

from wickgraph.kernel.cpu.binding import Heap, inlined
from wickgraph.kernel.cpu.layout import CACHED_FRONT, Areas, End, Front
from wickgraph.kernel.cpu.primitives import (
    lane_count,
    prefetch,
    prefetch_word,
    record_reader,
    stay_rolled,
    strip_length,
)

ENTRIES_AHEAD = 48
FORWARD, BACK = 1, -1
_CACHED_EDGES = 1000
_CELLS_AHEAD = 256
_RECORDS_AHEAD = 128
_DOUBLES_IN_A_LINE = 8
_read_end = record_reader(End)


@inlined
def _cells_in_a_line(heap: Heap) -> int:
    return int(_DOUBLES_IN_A_LINE // lane_count(heap))


@inlined
def outgrows_cache(heap: Heap, areas: Areas) -> bool:
    return areas.edges > _CACHED_EDGES * _cells_in_a_line(heap)


@inlined
def is_beyond_cache(heap: Heap, front: Front) -> bool:
    return front.size > CACHED_FRONT * _cells_in_a_line(heap)


@inlined
def prefetch_cells(heap: Heap, at: int, count: int) -> None:
    for line in range(count // _cells_in_a_line(heap)):
        prefetch(heap, at + line * _cells_in_a_line(heap))


@inlined
def prefetch_ahead(heap: Heap, at: int, count: int, direction: int) -> None:
    """Where a front has `count` cells from `at`, ask for as many of those of the fronts to come."""
    first = at + direction * _CELLS_AHEAD
    for cell in range(first, first + count, _cells_in_a_line(heap)):
        stay_rolled(heap)
        prefetch(heap, cell)


@inlined
def prefetch_multipliers(heap: Heap, front: Front, direction: int) -> None:
    prefetch_ahead(heap, front.multipliers_at, 2 * front.edges * front.multipliers_stride, direction)


@inlined
def prefetch_records(heap: Heap, table: Any, words: int, first: int, count: int, direction: int) -> None:
    """The same for records of so many words in a table."""
    start = words * (first + direction * _RECORDS_AHEAD)
    for word in range(start, start + words * count, 2 * _DOUBLES_IN_A_LINE):
        stay_rolled(heap)
        prefetch_word(heap, table, word)


@inlined
def prefetch_from_children(heap: Heap, ends: Any, row_slot: int, first_slot: int) -> None:
    """Ask for what `gather_from_children` will read."""
    row = _read_end(heap, ends, row_slot)
    for offset in range(0, strip_length(heap), _cells_in_a_line(heap)):
        end = _read_end(heap, ends, first_slot + offset)
        prefetch(heap, (row.row_in_second if end.child else row.row_in_first) // lane_count(heap) + end.column)
