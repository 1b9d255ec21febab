"""The forward sweep, as a left-looking factorisation.

With the equations of `kernel.fronts`, entry (i, j) of an edge's two rows is

    H_ij + the sum, over the earlier edges whose rows have a column i, of (y_i x_j - x_i y_j) / pivot

Taking that sum in one go stores no Schur complement, so each number is computed once. The heap keeps x / q and
y q / pivot, so that the terms need no division. q is 1, unless there are the probes of `kernel.probes`. They are three
further columns, and with q^2 = |pivot| an end's squared scale is the same sum with x_i^2 + y_i^2 for its terms.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from wickgraph.kernel.estimate import noise_floor
from wickgraph.kernel.probes import weights_of_ends
from wickgraph.kernel.xla.arithmetic import Arithmetic
from wickgraph.kernel.xla.pattern import ZERO_CELLS, Blocks, Pattern, table_of_runs
from wickgraph.kernel.xla.phases import Phase, Work
from wickgraph.kernel.xla.steps import (
    Pass,
    Step,
    filled,
    for_all_rows,
    gather,
    or_stand_in,
    places,
    run_before,
)
from wickgraph.runtime.arrays import Ints, enumerate_runs, stable_order, starts_of

_ABSENT = -(1 << 30)  # an address that has this added is clipped to the zeros


class _Weights(NamedTuple):
    """A cell holds (its sum x `keeps_sum` + `is_multiplier`) x (`for_x` / q + `for_y` q / pivot + `is_pivot`)."""

    keeps_sum: Any
    is_multiplier: Any
    for_x: Any
    for_y: Any
    is_pivot: Any
    sign: Any  # of the second product in each term
    normal: Any  # a probe adds this times its end's scale to its sum


class _Cells(NamedTuple):
    weights: _Weights
    is_scale: Any  # with probes, the sums in the place of the two multipliers are the squared scales
    entry: Any  # of H, counted from 1, or 0
    terms_end: Any
    term_count: Any
    column: Any  # its position in its front
    place: Any  # in its block
    scale_place: Any  # likewise, for a probe


class _Terms(NamedTuple):
    """For each end in turn, the earlier edges whose rows have a column for it. Term 0 is padding."""

    own_at: Any  # that column
    origin: Any
    offsets_at: Any


class ForwardTables(NamedTuple):
    terms: _Terms
    offsets: Any  # for a front and one below it: where each column of the first is, from an origin in the second


def factor_blocks(pattern: Pattern, probes: int) -> Blocks:
    """After an edge's pivot come 1 / q and -q / pivot, which turn its rows into those of M."""
    return Blocks(pattern, pattern.level_of_edge, head=3, extra_columns=probes)


def _offsets(pattern: Pattern, upper: Ints, lower: Ints, probes: int) -> Ints:
    def lines(pair: Ints, column: Ints) -> Ints:
        probe = column - pattern.sizes[upper[pair]]
        slot = pattern.first_slot[upper[pair]] + column * (probe < 0)
        position, is_there = pattern.find(lower[pair], pattern.rank[slot])
        return np.where(probe >= 0, 2 * (pattern.sizes[lower[pair]] + probe), np.where(is_there, 2 * position, _ABSENT))

    for_padding = np.full(pattern.sizes.max() + probes, _ABSENT, np.int32)
    return np.concatenate([for_padding, table_of_runs(pattern.sizes[upper] + probes, lines)])


def _terms(blocks: Blocks, probes: int) -> tuple[_Terms, Ints, Ints]:
    """Give the terms, their offsets, and how many terms each end has."""
    pattern = blocks.pattern
    edge, column = enumerate_runs(pattern.column_count)
    position = pattern.first_column[edge] + column
    rank = pattern.rank[pattern.first_slot[pattern.front_of_edge[edge]] + position]
    order = stable_order(rank)
    edge, position, rank = edge[order], position[order], rank[order]

    front_count = len(pattern.sizes)
    keys = pattern.front_of_edge[rank >> 1] * front_count + pattern.front_of_edge[edge]
    pairs, pair_of_term = np.unique(keys, return_inverse=True)
    upper, lower = np.divmod(pairs, front_count)
    offsets_at = pattern.sizes.max() + probes + starts_of(pattern.sizes[upper] + probes)
    terms = _Terms(blocks.origin[edge] + 2 * position, blocks.origin[edge], offsets_at[pair_of_term])
    counts = np.bincount(rank, minlength=len(pattern.slot_of_rank))
    return _Terms(*(np.r_[0, column] for column in terms)), _offsets(pattern, upper, lower, probes), counts


def _cells(blocks: Blocks, term_counts: Ints, has_probes: bool) -> _Cells:
    pattern = blocks.pattern
    edge, place = blocks.cells()
    is_in_rows, is_pivot = place >= blocks.head, place == 0
    is_multiplier = ~is_in_rows & ~is_pivot
    # The head's sums are those of the entries (x, y), (x, x) and (y, y).
    is_y = np.where(is_in_rows, (place - blocks.head) & 1, place == 2)
    column = pattern.first_column[edge] + np.where(is_in_rows, (place - blocks.head) >> 1, -1 - (place == 1))
    rank = 2 * edge + is_y
    is_probe = column >= pattern.sizes[pattern.front_of_edge[edge]]
    addresses, entry = blocks.entry_addresses(), np.zeros_like(edge)
    entry[addresses - ZERO_CELLS] = 1 + np.arange(len(addresses))
    weights = _Weights(
        keeps_sum=~is_multiplier,
        is_multiplier=is_multiplier,
        for_x=~is_pivot & (is_y == 0),
        for_y=(is_y * np.where(is_multiplier, -1, 1)).astype(np.int8),
        is_pivot=is_pivot,
        sign=np.where(is_multiplier, 1, -1).astype(np.int8),
        normal=np.random.default_rng(0).standard_normal(len(edge)) * is_probe * weights_of_ends(pattern.plan)[rank],
    )
    return _Cells(
        weights,
        is_scale=is_multiplier.astype(np.int64),
        entry=entry,
        terms_end=1 + starts_of(term_counts)[rank + 1],
        term_count=term_counts[rank] * (has_probes | ~is_multiplier),
        column=column,
        place=place,
        scale_place=(1 + is_y) * is_probe,
    )


def forward_tables(blocks: Blocks, probes: int) -> tuple[ForwardTables, Work]:
    terms, offsets, counts = _terms(blocks, probes)
    longest = counts.reshape(-1, 2).max(axis=1)
    levels, cells = blocks.pattern.level_of_edge, _cells(blocks, counts, probes > 0)
    return ForwardTables(terms, offsets), Work(levels[blocks.order], blocks.starts, longest[blocks.order], cells)


def factorise(
    tables: ForwardTables, loops: Pass, entries: jax.Array, arithmetic: Arithmetic, has_probes: bool
) -> jax.Array:
    """Give the heap of factors, from [entry, twin, row]. A pivot that is zero is left so there."""
    arithmetic = arithmetic.for_heap(loops.heap_length, 0)

    def sums_of(heap: jax.Array, step: Step, phase: Phase) -> jax.Array:
        cells = step.cells
        term = run_before(cells.terms_end, cells.term_count, arithmetic.later(phase.terms))
        own_at, origin, offsets_at = (gather(column, term) for column in tables.terms)
        other_at = jnp.maximum(origin + gather(tables.offsets, offsets_at + cells.column), 0)
        is_scale, sign = (cells.is_scale, for_all_rows(cells.weights.sign, heap)) if has_probes else (0, -1)

        def products(own_at: jax.Array, other_at: jax.Array) -> list[jax.Array]:
            with_y = gather(heap, own_at + 1) * gather(heap, other_at + is_scale)
            with_x = gather(heap, own_at) * gather(heap, other_at + 1 - is_scale)
            return [with_y, sign * with_x]

        return arithmetic.sums(products, [own_at, other_at], gather(entries, cells.entry), step)

    def compute(heap: jax.Array, step: Step, phase: Phase) -> jax.Array:
        cells, sums = step.cells, sums_of(heap, step, phase)
        block = places(phase.width) - cells.place
        weights = _Weights(*(for_all_rows(column, sums) for column in cells.weights))
        pivots = or_stand_in(gather(sums, block))
        for_x: Any = 1
        for_y = 1 / pivots
        if has_probes:
            squares = jnp.abs(gather(sums, block + cells.scale_place)) + jnp.abs(pivots) + noise_floor(sums.dtype)
            sums = sums * weights.keeps_sum + weights.normal * jnp.sqrt(squares)
            for_y *= jnp.sqrt(jnp.abs(pivots))
            for_x = jnp.abs(for_y)
        scaled = (sums + weights.is_multiplier) * (weights.for_x * for_x + weights.for_y * for_y + weights.is_pivot)
        return arithmetic.rounded(scaled, step.first_cell, weights.for_y)

    return filled(loops, entries, compute)
