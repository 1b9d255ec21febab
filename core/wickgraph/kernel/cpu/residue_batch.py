"""The compiled entry point for residues. Each lane is a row of its own, since nothing is rounded."""

from typing import Any

from wickgraph.kernel.cpu.batch import as_c_function, clear_zeros, read_areas, sweep_forward
from wickgraph.kernel.cpu.binding import Heap, compiled, heap_maker
from wickgraph.kernel.cpu.layout import (
    INPUTS_AT,
    INVERSE_MODULUS_AT,
    MODULUS_AT,
    ONE_AT,
    PRODUCT_AT,
    STAND_IN_AT,
    Areas,
    Stage,
)
from wickgraph.kernel.cpu.numbers import Packing
from wickgraph.kernel.cpu.primitives import (
    copy_in,
    flush_subnormals,
    lane_count,
    load,
    multiply,
    read_lane,
    reduced,
    restore_subnormals,
    store,
    write_lane,
)

_LOAD, _FORWARD, _SUMMARISE = int(Stage.LOAD), int(Stage.FORWARD), int(Stage.SUMMARISE)


@compiled
def _summarise(heap: Heap, areas: Areas, rows: int, summaries: Any, at: int) -> None:
    """A stand-in is larger than any reduced residue, so it can be told from a pivot."""
    product = load(heap, ONE_AT)
    for edge in range(areas.edges):
        product = reduced(heap, multiply(product, load(heap, areas.pivots_at + edge)))
    store(heap, PRODUCT_AT, product)
    for lane in range(rows):
        vanished, mark, stand_in = 0, 0, read_lane(heap, STAND_IN_AT, lane)
        for edge in range(areas.edges):
            if read_lane(heap, areas.pivots_at + edge, lane) == stand_in:
                vanished, mark = vanished + 1, (mark * 1_000_003 + edge + 1) % 8_796_093_022_151
        summaries[at + 3 * lane], summaries[at + 3 * lane + 1] = read_lane(heap, PRODUCT_AT, lane), vanished
        summaries[at + 3 * lane + 2] = mark


def compile_sweep(packing: Packing) -> Any:
    """Each row's three `summaries` come in as its prime, the prime's inverse and the stand-in for a pivot of zero.

    They go out as the product of the pivots, how many of those vanished, and a hash of which ones.
    """

    as_heap = heap_maker(packing)

    def sweep(  # type: ignore[no-untyped-def]
        start, cells, header, fronts, ends, positions, entries, pivots,
        stages, first, stop, count, inputs, summaries, gradients,
    ):  # fmt: skip
        heap = as_heap(start, cells)
        areas, mode, lanes = read_areas(heap, header, 0), flush_subnormals(heap), lane_count(heap)
        for first_row in range(0, count, lanes):
            if stages & _LOAD:
                for lane in range(lanes):
                    row = min(first_row + lane, count - 1)
                    for place, at in enumerate((MODULUS_AT, INVERSE_MODULUS_AT, STAND_IN_AT)):
                        write_lane(heap, at, lane, summaries[3 * row + place])
                    for number in range(areas.inputs):
                        copy_in(heap, INPUTS_AT + number, lane, inputs, row * areas.inputs + number)
                clear_zeros(heap, areas)
            if stages & _FORWARD:
                sweep_forward(heap, areas, fronts, first, stop, ends, entries)
            if stages & _SUMMARISE:
                _summarise(heap, areas, min(lanes, count - first_row), summaries, 3 * first_row)
        restore_subnormals(heap, mode)
        return 1

    return as_c_function(sweep, packing)
