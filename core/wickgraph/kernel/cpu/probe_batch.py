"""The compiled entry point without twins: a row in every lane, and the probes of `kernel.probes` beside each front."""

from typing import Any

from wickgraph.kernel.cpu.batch import as_c_function, clear_zeros, compute_entries, read_areas, read_entry, read_front
from wickgraph.kernel.cpu.binding import Heap, Numbers, compiled, heap_maker, inlined
from wickgraph.kernel.cpu.forward import contract_front
from wickgraph.kernel.cpu.layout import (
    INPUTS_AT,
    ONE_AT,
    PROBED_AT,
    SUMMARY_LENGTH,
    ZERO_AT,
    Areas,
    Entry,
    Front,
    Stage,
)
from wickgraph.kernel.cpu.numbers import Packing
from wickgraph.kernel.cpu.prefetching import (
    BACK,
    ENTRIES_AHEAD,
    FORWARD,
    outgrows_cache,
    prefetch_ahead,
    prefetch_cells,
    prefetch_multipliers,
    prefetch_records,
)
from wickgraph.kernel.cpu.primitives import (
    copy_in,
    copy_out,
    flush_subnormals,
    lane_count,
    load,
    load_strip,
    multiply,
    multiply_add,
    prefetch,
    read_lane,
    restore_subnormals,
    stay_rolled,
    store,
)
from wickgraph.kernel.cpu.probe_steps import area, carry_probes, magnitude, measure_rows, solve_probes
from wickgraph.kernel.cpu.reverse import reverse_front
from wickgraph.kernel.cpu.thin_forward import contract_thin_front_with_probes
from wickgraph.kernel.cpu.thin_fronts import is_thin
from wickgraph.kernel.cpu.thin_reverse import reverse_thin_front
from wickgraph.kernel.probes import PROBE_COUNT, moved_slope

_LOAD, _FORWARD, _SUMMARISE, _, _REVERSE, _UNLOAD, _, _ = map(int, Stage)
_ATOMS_IN_A_BLOCK = 128
_WORDS_OF_NORMALS = 2 * PROBE_COUNT
_WORDS_OF_AN_ENTRY = len(Entry._fields)
_moved_slope = inlined(moved_slope)


@inlined
def _reused(areas: Areas, front: Front) -> Areas:
    """Each front has what nothing reads later in the same cells, which are cached."""
    entries_at, pivots_at = areas.entries_at - front.first_entry, areas.pivots_at - front.first_pivot
    reciprocals_at = areas.reciprocals_at - (0 if areas.atoms else front.first_pivot)
    sizes = areas.inputs, areas.atoms, areas.zeros, areas.entries
    return Areas(*sizes, entries_at, areas.edges, pivots_at, reciprocals_at, areas.gradient_at, areas.probes_at)


@inlined
def _prefetch_what_is_kept(heap: Heap, areas: Areas, front: Front, direction: int) -> None:
    probes_at = areas.probes_at + 2 * PROBE_COUNT * front.first_pivot
    prefetch_ahead(heap, probes_at, 2 * PROBE_COUNT * front.edges, direction)
    prefetch_ahead(heap, areas.reciprocals_at + front.first_pivot, front.edges, direction)
    if is_thin(heap, front):
        prefetch_multipliers(heap, front, direction)


@compiled
def _forward(heap: Heap, areas: Areas, fronts: Any, start: int, stop: int, tables: tuple[Any, Any, Any]) -> None:
    ends, entries, normals = tables
    for number in range(start, stop):
        front = read_front(heap, fronts, number)
        own = _reused(areas, front)
        compute_entries(heap, own, front, entries)
        if areas.atoms and outgrows_cache(heap, areas):
            prefetch_records(heap, normals, 2 * _WORDS_OF_NORMALS, front.first_pivot, front.edges, FORWARD)
            _prefetch_what_is_kept(heap, areas, front, FORWARD)
        if is_thin(heap, front):
            contract_thin_front_with_probes(heap, own, front, ends, normals, areas.pivots_at)
        else:
            contract_front(heap, own, front, ends)
            carry_probes(heap, own, front, ends, normals, areas.pivots_at)


@inlined
def _add_slope(heap: Heap, areas: Areas, atom_at: int, partner_at: int, adjoint: Numbers, doubt: Numbers) -> None:
    if atom_at < INPUTS_AT + areas.atoms:
        at, partner = areas.gradient_at + 2 * (atom_at - INPUTS_AT), load(heap, partner_at)
        store(heap, at, multiply_add(adjoint, partner, load(heap, at)))
        store(heap, at + 1, multiply_add(doubt, magnitude(partner), load(heap, at + 1)))


@inlined
def _prefetch_slope(heap: Heap, areas: Areas, atom_at: int) -> None:
    prefetch(heap, atom_at)
    prefetch_cells(heap, areas.gradient_at + 2 * (atom_at - INPUTS_AT), 2)


@compiled
def _reverse(heap: Heap, areas: Areas, fronts: Any, start: int, stop: int, tables: tuple[Any, Any, Any]) -> None:
    positions, entries, normals = tables
    for number in range(stop - 1, start - 1, -1):
        front = read_front(heap, fronts, number)
        if outgrows_cache(heap, areas):
            _prefetch_what_is_kept(heap, areas, front, BACK)
            prefetch_records(heap, normals, _WORDS_OF_NORMALS, 2 * areas.edges + front.first_slot, front.size, BACK)
            entry_count = front.first_bond + front.edges - front.first_entry
            prefetch_records(heap, entries, _WORDS_OF_AN_ENTRY, front.first_entry, entry_count, BACK)
        if is_thin(heap, front):
            reverse_thin_front(heap, areas, front, positions)
        else:
            reverse_front(heap, areas, front, positions)
            measure_rows(heap, front)
        solve_probes(heap, areas, front, positions, normals)
        probes_at, rows_in_a_cell = front.adjoint_at - PROBE_COUNT, 1 / front.stride
        for place in range(front.first_entry, front.first_bond + front.edges):
            stay_rolled(heap)
            if outgrows_cache(heap, areas):
                _prefetch_slope(heap, areas, read_entry(heap, entries, max(place - ENTRIES_AHEAD, 0)).left)
            entry = read_entry(heap, entries, place)
            if min(entry.left, entry.right) >= INPUTS_AT + areas.atoms:  # both are constants
                continue
            row_at = int((entry.adjoint_at - front.adjoint_at + 0.5) * rows_in_a_cell) * front.stride
            column, sign = entry.adjoint_at - front.adjoint_at - row_at, load(heap, entry.sign)
            doubt = area(load_strip(heap, probes_at + row_at), load_strip(heap, probes_at + column * front.stride))
            adjoint, doubt = multiply(load(heap, entry.adjoint_at), sign), multiply(doubt, magnitude(sign))
            _add_slope(heap, areas, entry.left, entry.right, adjoint, doubt)
            _add_slope(heap, areas, entry.right, entry.left, adjoint, doubt)


@inlined
def _unload(heap: Heap, areas: Areas, gradients: Any, first_row: int, rows: int) -> None:
    """Write [row, slope or moved slope, atom], in blocks of atoms that stay in the cache for all the rows."""
    for first in range(0, areas.atoms, _ATOMS_IN_A_BLOCK):
        for lane in range(rows):
            row_at = 2 * (first_row + lane) * areas.atoms
            for atom in range(first, min(first + _ATOMS_IN_A_BLOCK, areas.atoms)):
                at = areas.gradient_at + 2 * atom
                gradients[row_at + atom] = slope = read_lane(heap, at, lane)
                gradients[row_at + areas.atoms + atom] = _moved_slope(slope, read_lane(heap, at + 1, lane))


def compile_sweep(packing: Packing) -> Any:
    """A C function with the arguments of `functions.SWEEP`. The normal numbers come in the place of the pivots."""

    as_heap = heap_maker(packing)

    def sweep(  # type: ignore[no-untyped-def]
        start, cells, header, fronts, ends, positions, entries, normals,
        stages, first, stop, count, inputs, summaries, gradients,
    ):  # fmt: skip
        heap = as_heap(start, cells)
        areas, mode, lanes = read_areas(heap, header, 0), flush_subnormals(heap), lane_count(heap)
        for first_row in range(0, count, lanes):
            if stages & _LOAD:
                for number in range(areas.inputs):
                    for lane in range(lanes):  # the last row also fills any lanes that are left
                        source = min(first_row + lane, count - 1) * areas.inputs
                        copy_in(heap, INPUTS_AT + number, lane, inputs, source + number)
                clear_zeros(heap, areas)
                for offset in range(SUMMARY_LENGTH):
                    store(heap, PROBED_AT + offset, load(heap, ZERO_AT if offset else ONE_AT))
                for at in range(areas.gradient_at, areas.probes_at):
                    store(heap, at, load(heap, ZERO_AT))
            if stages & _FORWARD:
                _forward(heap, areas, fronts, first, stop, (ends, entries, normals))
            if stages & _REVERSE:
                _reverse(heap, areas, fronts, first, stop, (positions, entries, normals))
            for row in range(first_row, min(first_row + lanes, count)):
                for offset in range(SUMMARY_LENGTH if stages & _SUMMARISE else 0):
                    copy_out(heap, PROBED_AT + offset, row - first_row, summaries, row * SUMMARY_LENGTH + offset)
            if stages & _UNLOAD:
                _unload(heap, areas, gradients, first_row, min(lanes, count - first_row))
        restore_subnormals(heap, mode)
        return 1

    return as_c_function(sweep, packing)
