"""What the passes of the JAX sweep have in common: loops whose steps fill a heap with sums of products.

A heap is [cell, twin, row], so that neighbouring threads of a GPU read neighbouring numbers. Tables hold the addresses
of each cell's terms. They are data, so a program depends on a graph only through the shapes of its loops and tables.

On a GPU a step is three launches: its sums, putting them on the heap, and its counter. XLA adds one for anything but an
address that is computed for each cell and then broadcast over the rows. So masks come from the tables in float64.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from wickgraph.kernel.estimate import vanished_pivot
from wickgraph.kernel.xla.pattern import ZERO_CELLS
from wickgraph.kernel.xla.phases import Phase, Work, shared_among
from wickgraph.runtime.arrays import Array, Ints

_MOST_CELLS_WITH_FLOAT64 = 1 << 20  # beyond, the size of the tables matters more than the launches


class Step(NamedTuple):
    """A step's lines of its work's tables, padded with zeros. A loop has these for all its steps on a first axis."""

    first_cell: Any
    first_item: Any
    terms: Any  # of its longest sum
    cells: Any
    items: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pass:
    """The loops that fill one heap. It is a pytree."""

    loops: list[Step]
    phases: tuple[Phase, ...] = field(metadata={"static": True})
    cell_count: int = field(metadata={"static": True})

    @property
    def heap_length(self) -> int:
        return self.cell_count + max(phase.width for phase in self.phases)


def narrowed(table: Array) -> Array:
    """Give a table in 32 bits, or in 8 if it is a mask or a table of signs."""
    if table.dtype.kind == "f":
        return table.astype(np.float32)
    return table.astype(np.int8 if table.itemsize == 1 else np.int32, copy=False)


def _lines(table: Any, bounds: Ints, count: int, is_small: bool = False) -> Any:
    lines = bounds[:-1, None] + np.arange(count)
    is_real = lines < bounds[1:, None]

    def lines_of(column: Array) -> Array:
        taken: Array = column[lines * is_real] * is_real
        return taken.astype(float) if is_small and column.dtype != np.int32 else taken

    return jax.tree.map(lines_of, table)


def pass_of(work: Work, phases: tuple[Phase, ...], cell_count: int) -> Pass | None:
    """Give None if the work does not fit."""
    if work.starts[-1] > cell_count or (bounds := shared_among(work, phases)) is None:
        return None
    loops = []
    for phase, items in zip(phases, bounds, strict=True):
        starts = work.starts[items]
        step = Step(
            first_cell=narrowed(starts[:-1]),
            first_item=narrowed(items[:-1]),
            terms=narrowed(_lines(work.terms, items, phase.items).max(axis=1)),
            cells=_lines(work.cells, starts - ZERO_CELLS, phase.width, cell_count <= _MOST_CELLS_WITH_FLOAT64),
            items=_lines(work.items, items, phase.items),
        )
        loops.append(step)
    return Pass(loops, phases, cell_count)


def gather(cells: jax.Array, addresses: Any) -> jax.Array:
    """Index the first axis. JAX's own indexing would be most of the time that tracing takes."""
    axes = lax.GatherDimensionNumbers(tuple(range(addresses.ndim, addresses.ndim + cells.ndim - 1)), (0,), (0,))
    return lax.gather(cells, lax.expand_dims(addresses, [-1]), axes, (1, *cells.shape[1:]), mode="promise_in_bounds")


def places(count: int) -> jax.Array:
    return lax.iota(np.int32, count)


def is_below(numbers: Any, limits: Any) -> jax.Array:
    """Give 1 or 0."""
    return lax.clamp(np.int32(0), limits - numbers, np.int32(1))


def for_all_rows(numbers: jax.Array, like: jax.Array) -> jax.Array:
    """Make a table's numbers fit to multiply cells of a heap."""
    return lax.expand_dims(numbers.astype(jnp.finfo(like.dtype).dtype), [-2, -1])


def run_before(stop: jax.Array, counts: jax.Array, later: jax.Array, stride: int = 1) -> jax.Array:
    """[term, cell]: zeros, and then so many addresses that lead up to `stop`. `later` is from `Arithmetic.later`."""
    return (stop - stride * (later + 1)) * is_below(later, counts)


def or_stand_in(pivots: jax.Array) -> jax.Array:
    return jnp.where(pivots == 0, vanished_pivot(pivots.dtype), pivots)


def filled(loops: Pass, earlier: jax.Array, compute: Callable[[jax.Array, Step, Phase], jax.Array]) -> jax.Array:
    """Make a heap. Its zeros come from an earlier one, so that it takes no room before that one is done.

    `compute` takes the heap so far, and gives the cells of a step. The next step overwrites their padding.
    """

    def turn(phase: Phase, heap: jax.Array, step: Step) -> tuple[jax.Array, None]:
        cells = compute(heap, step, phase)
        return lax.dynamic_update_slice_in_dim(heap, cells, step.first_cell, 0, allow_negative_indices=False), None

    heap = jnp.broadcast_to(earlier[0], (loops.heap_length, *earlier.shape[1:]))
    for phase, steps in zip(loops.phases, loops.loops, strict=True):
        heap, _ = lax.scan(functools.partial(turn, phase), heap, steps)
    return heap
