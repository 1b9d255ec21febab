"""Back-substituting the probes of `kernel.probes`, with each front's noise for the rounding of its adjoint.

Each slot has its own three probes. Those of an end that its front does not contract come from the parent.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from wickgraph.kernel.estimate import noise_floor
from wickgraph.kernel.probes import PROBE_COUNT, weight_of_a_front
from wickgraph.kernel.xla.arithmetic import Arithmetic
from wickgraph.kernel.xla.pattern import ZERO_CELLS, Blocks, Pattern
from wickgraph.kernel.xla.phases import Phase, Work
from wickgraph.kernel.xla.reverse import addresses_at
from wickgraph.kernel.xla.steps import (
    Pass,
    Step,
    filled,
    for_all_rows,
    gather,
    is_below,
    places,
    run_before,
)
from wickgraph.runtime.arrays import Ints, enumerate_runs, inverse_permutation, stable_order, starts_of


class _Fronts(NamedTuple):
    """For the fronts, from the smallest to the largest."""

    addresses_at: Any
    size: Any


class _Cells(NamedTuple):
    """An end that its front contracts has a fourth cell, for the squared length of its row of M."""

    is_copy: Any
    is_probe: Any
    is_length: Any
    to_length: Any  # how far on that cell is
    probe: Any
    in_parent: Any
    norm_at: Any
    multiplier_at: Any  # this and the next two are on the heap of factors
    forward_at: Any
    factors_end: Any
    term_count: Any
    slots_end: Any
    normal: Any


def norm_work(pattern: Pattern) -> Work:
    order = stable_order(pattern.sizes)
    sizes = pattern.sizes[order]
    levels = np.ceil(np.log2(sizes)).astype(np.int64)  # none needs another, but like sizes should go together
    return Work(levels, ZERO_CELLS + np.arange(len(order) + 1), sizes**2, _Fronts(addresses_at(pattern)[order], sizes))


def longest_rows(loops: Pass, addresses: jax.Array, adjoints: jax.Array, arithmetic: Arithmetic) -> jax.Array:
    """Give a heap with the norm of the longest row of each front's adjoint."""

    def compute(_: jax.Array, step: Step, phase: Phase) -> jax.Array:
        fronts, size = step.cells, math.isqrt(phase.terms)
        row = places(size)[:, None]
        row_end, lengths = fronts.addresses_at + (row + 1) * fronts.size, fronts.size * is_below(row, fronts.size)
        adjoint_at = gather(addresses, run_before(row_end, lengths, arithmetic.later(size)[:, None]))
        squares = arithmetic.total(lambda at: gather(adjoints, at) ** 2, [adjoint_at], np.int32(size))
        return jnp.sqrt(squares.max(axis=0) + noise_floor(adjoints.dtype))

    return filled(loops, adjoints, compute)


def probe_tables(factors: Blocks) -> tuple[Ints, Work]:
    """Give the work, and where each slot's probes are, after one place for padding."""
    pattern, plan = factors.pattern, factors.pattern.plan
    front, is_own = pattern.front_of_slot, pattern.is_own
    levels = -pattern.first_levels(pause=1)[front] - np.minimum(pattern.position >> 1, plan.shared[front])
    order = stable_order(levels)
    starts = ZERO_CELLS + starts_of(PROBE_COUNT + is_own[order])
    slot_at = starts[inverse_permutation(order)]
    in_parent = np.zeros_like(slot_at)
    in_parent[~is_own] = slot_at[pattern.slot_in_parent[plan.starts[plan.vertex_count] :]]
    term_counts = pattern.column_count[pattern.rank >> 1] * is_own

    item, place = enumerate_runs(np.diff(starts))
    slot, probe = order[item], place % PROBE_COUNT
    front, is_own, (edge, is_y) = front[slot], is_own[slot], np.divmod(pattern.rank[slot], 2)
    factors_end = factors.rows_at[edge] + 2 * term_counts[slot] + 1 - is_y
    weights = weight_of_a_front(pattern.sizes, plan.shared)
    cells = _Cells(
        is_copy=~is_own,
        is_probe=(place < PROBE_COUNT).astype(int),
        is_length=place == PROBE_COUNT,
        to_length=(PROBE_COUNT - place) * is_own,
        probe=probe,
        in_parent=(in_parent[slot] + probe) * ~is_own,
        norm_at=ZERO_CELLS + inverse_permutation(stable_order(pattern.sizes))[front],
        multiplier_at=(factors.pivot_at[edge] + 1 + is_y) * is_own,
        forward_at=(factors_end + 2 * probe) * (is_own & (place < PROBE_COUNT)),
        factors_end=factors_end,
        term_count=term_counts[slot],
        slots_end=1 + pattern.first_slot[front + 1],
        normal=weights[front] * np.random.default_rng(1).standard_normal(len(slot)),
    )
    return np.r_[0, slot_at], Work(levels[order], starts, term_counts[order], cells)


def back_substitute(
    slot_at: jax.Array, loops: Pass, factors: jax.Array, norms: jax.Array, arithmetic: Arithmetic
) -> jax.Array:
    """Give the heap of probes."""

    def sums_of(heap: jax.Array, step: Step, phase: Phase) -> jax.Array:
        cells, later = step.cells, arithmetic.later(phase.terms)
        factor_at = run_before(cells.factors_end, cells.term_count, later, stride=2)
        slot = run_before(cells.slots_end, cells.term_count, later)
        probe_at = (gather(slot_at, slot) + cells.probe) * jnp.minimum(slot, cells.is_probe)
        is_length = for_all_rows(cells.is_length, heap)

        def term(factor_at: jax.Array, probe_at: jax.Array) -> jax.Array:
            factor = gather(factors, factor_at)
            return factor * gather(heap, probe_at) + is_length * factor * factor

        first = gather(factors, cells.forward_at) + gather(heap, cells.in_parent)
        return arithmetic.total(term, [factor_at, probe_at], step.terms) + first

    def compute(heap: jax.Array, step: Step, phase: Phase) -> jax.Array:
        cells, sums = step.cells, sums_of(heap, step, phase)
        multiplier = gather(factors, cells.multiplier_at)
        lengths = 1 + multiplier**2 * gather(sums, places(phase.width) + cells.to_length)
        noise = for_all_rows(cells.normal, heap) * jnp.sqrt(gather(norms, cells.norm_at) * lengths)
        return sums * (multiplier + for_all_rows(cells.is_copy, heap)) + noise

    return filled(loops, norms, compute)
