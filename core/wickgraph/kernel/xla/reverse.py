"""The reverse sweep, which is selected inversion by the equations of `kernel.fronts`.

With X = x / q and Y = y q / pivot from the heap of factors, and i and j among the later ends of an edge's front:

    x'_j = (1 / q) sum of Y_i S'_ij        y'_j = -(q / pivot) sum of X_i S'_ij
    pivot' = (1 - sum of X_j q x'_j) / pivot

S' is never assembled. Each of its entries is read from the rows of whichever end is contracted first.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from wickgraph.kernel.xla.arithmetic import Arithmetic
from wickgraph.kernel.xla.pattern import Blocks, Pattern, table_of_runs
from wickgraph.kernel.xla.phases import Phase, Work
from wickgraph.kernel.xla.steps import (
    Pass,
    Step,
    filled,
    for_all_rows,
    gather,
    run_before,
)
from wickgraph.runtime.arrays import Ints, inverse_permutation, starts_of


class _Cells(NamedTuple):
    edge: Any  # in the heap's order
    multiplier_at: Any  # this and the next two are on the heap of factors
    second_multiplier_at: Any  # for a pivot
    factors_end: Any
    term_count: Any
    later: Any  # how many columns follow its own
    addresses_end: Any


class _Edges(NamedTuple):
    own_end: Any
    factors_end: Any
    term_count: Any


def inverse_blocks(pattern: Pattern) -> Blocks:
    return Blocks(pattern, -pattern.level_of_edge, head=1)


def addresses_at(pattern: Pattern) -> Ints:
    """Say where each front's part of `addresses` begins. The very first one is on a diagonal, and so reads a zero."""
    return starts_of(pattern.sizes**2)[:-1]


def _addresses(blocks: Blocks) -> Ints:
    """Of each front's adjoint, row by row. Entries below the diagonal have those of their mirror images."""
    pattern = blocks.pattern

    def lines(slot: Ints, position: Ints) -> Ints:
        row, column = pattern.rank[slot], pattern.rank[slot - pattern.position[slot] + position]
        return np.where(row == column, 0, blocks.address(np.minimum(row, column), np.maximum(row, column)))

    return table_of_runs(pattern.sizes[pattern.front_of_slot], lines)


def reverse_tables(blocks: Blocks, factors: Blocks) -> tuple[Ints, Work]:
    pattern, order = blocks.pattern, blocks.order
    edge, place = blocks.cells()
    column, is_y = np.divmod(place - 1, 2)  # so the pivot counts as a y
    front, first_column = pattern.front_of_edge[edge], pattern.first_column[edge]
    factors_end = factors.rows_at + 2 * pattern.column_count
    cells = _Cells(
        edge=inverse_permutation(order)[edge],
        multiplier_at=factors.pivot_at[edge] + 1 + is_y,
        second_multiplier_at=(factors.pivot_at[edge] + 1) * (place == 0),
        factors_end=factors_end[edge] + 1 - is_y,
        term_count=pattern.column_count[edge] * (place > 0),
        later=pattern.column_count[edge] - 1.0 - column,
        addresses_end=addresses_at(pattern)[front] + (first_column + column + 1) * pattern.sizes[front],
    )
    edges = _Edges(blocks.starts[1:], factors_end[order], pattern.column_count[order])
    work = Work(-pattern.level_of_edge[order], blocks.starts, edges.term_count, cells, edges)
    return _addresses(blocks), work


def invert(addresses: jax.Array, loops: Pass, factors: jax.Array, arithmetic: Arithmetic) -> jax.Array:
    """Give the heap of adjoints."""
    arithmetic = arithmetic.for_heap(loops.heap_length, 1)

    def row_sums(heap: jax.Array, step: Step, phase: Phase) -> jax.Array:
        cells, later = step.cells, arithmetic.later(phase.terms)
        factor_at = run_before(cells.factors_end, cells.term_count, later, stride=2)
        adjoint_at = gather(addresses, run_before(cells.addresses_end, cells.term_count, later))

        def products(factor_at: jax.Array, adjoint_at: jax.Array, later: jax.Array) -> list[jax.Array]:
            adjoint = gather(heap, adjoint_at)
            is_above = jnp.broadcast_to(for_all_rows(later, heap), adjoint.shape) > for_all_rows(cells.later, heap)
            return [gather(factors, factor_at) * jnp.where(is_above, adjoint, -adjoint)]

        return arithmetic.sums(products, [factor_at, adjoint_at, later], 0, step)

    def pivot_sums(sums: jax.Array, step: Step, phase: Phase) -> jax.Array:
        edges, later = step.items, arithmetic.later(phase.terms)
        factor_at = run_before(edges.factors_end, edges.term_count, later, stride=2)
        sum_at = run_before(edges.own_end - step.first_cell, edges.term_count, later, stride=2)

        def products(factor_at: jax.Array, sum_at: jax.Array) -> list[jax.Array]:
            return [-(gather(factors, factor_at) * gather(sums, sum_at))]

        return arithmetic.sums(products, [factor_at, sum_at], 1, step, use=2)

    def compute(heap: jax.Array, step: Step, phase: Phase) -> jax.Array:
        cells, sums = step.cells, row_sums(heap, step, phase)
        of_pivots = gather(pivot_sums(sums, step, phase), jnp.maximum(cells.edge - step.first_item, 0))
        sums -= of_pivots * gather(factors, cells.second_multiplier_at)
        return arithmetic.rounded(sums * gather(factors, cells.multiplier_at), step.first_cell)

    return filled(loops, factors, compute)
