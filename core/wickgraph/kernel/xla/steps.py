"""The three operations on the heap from which every sweep is made.

The heap is [cell, lane]. An operation reads its addresses from a row of a table, so one compiled step serves
every graph. An entry's address is the sum of a part for its row and a part for its column. Cell 0 holds zero and
cell 1 holds one, for padding.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from wickgraph.kernel.xla.arithmetic import Arithmetic, overwrite, window
from wickgraph.kernel.xla.elimination import adjoint_rows, contract_edges, updated_strip
from wickgraph.kernel.xla.sizes import SizeClass

ONE_CELL = 1
HEADER = 4
PRODUCTS_IN_A_ROW = 64
_NUMBERS_SIDE_BY_SIDE = {True: 1 << 15, False: 1 << 21}  # on a CPU, and elsewhere

Writes: TypeAlias = list[tuple[jax.Array, list[jax.Array]]]
"""Addresses, each with the arrays that go there one after another."""


def _gather(heap: jax.Array, addresses: jax.Array) -> jax.Array:
    unsigned = lax.bitcast_convert_type(addresses, np.uint32)  # which halves the bounds check
    whole_cells = lax.GatherDimensionNumbers((addresses.ndim,), (0,), (0,))
    return lax.gather(heap, unsigned[..., None], whole_cells, (1, heap.shape[1]), mode="promise_in_bounds")


class Forward(NamedTuple):
    """A row: where S, the pivots and the multipliers go; each end's row part, column part and child; the bonds."""

    size: SizeClass
    name: str = "forward"

    @property
    def width(self) -> int:
        return HEADER + 3 * self.size.front + self.size.edges

    def __call__(self, heap: jax.Array, row: jax.Array, arithmetic: Arithmetic) -> Writes:
        size, ends = self.size, 2 * self.size.edges
        rows, columns, child = row[HEADER : -size.edges].reshape(3, -1)

        def locate() -> jax.Array:
            place = lax.iota(np.int32, size.front)
            return jnp.where((child[:, None] == child) & (place[:, None] < place), rows[:, None] + columns, 0)

        addresses = arithmetic.apart(locate)

        def front(start: int, stop: int) -> jax.Array:
            return _gather(heap, addresses[start:stop, start + 1 :])

        done, pivots = contract_edges(front, arithmetic.apart(lambda: _gather(heap, row[-size.edges :])), arithmetic)
        strips = arithmetic.apart(
            lambda: [
                updated_strip(front, done, ends + start, ends + stop, arithmetic)
                for start, stop in size.remainder.strips
            ]
        )
        return [(row[0], strips), (row[1], [pivots]), (row[2], [edges.multipliers for edges in done])]


class Reverse(NamedTuple):
    """A row: where F' goes, the pivots and multipliers are, and the bonds' adjoints go; the two parts for S'."""

    size: SizeClass
    name: str = "reverse"

    @property
    def width(self) -> int:
        return HEADER + 2 * self.size.rest

    def __call__(self, heap: jax.Array, row: jax.Array, arithmetic: Arithmetic) -> Writes:
        size, ends = self.size, 2 * self.size.edges
        rows, columns = row[HEADER:].reshape(2, -1)
        place, end = lax.iota(np.int32, size.rest), lax.iota(np.int32, size.front)

        def locate() -> tuple[jax.Array, jax.Array]:
            is_upper = place[:, None] < place
            entry = jnp.where(is_upper, rows[:, None] + columns, rows + columns[:, None])
            is_real = (rows[:, None] != 0) & (rows != 0) & (place[:, None] != place)
            saved = row[2] + size.multipliers.row_offsets.astype(np.int32)[:, None] + end
            return jnp.where(is_real, entry, 0), jnp.where(end > end[:ends, None] | 1, saved, 0)

        def load() -> tuple[jax.Array, ...]:
            signs = jnp.where(place[:, None, None] < place[:, None], 1, -1).astype(heap.dtype)
            within, beyond = _gather(heap, saved[:, :ends]), _gather(heap, saved[:, ends:])
            return within, beyond, window(heap, row[1], size.edges), _gather(heap, entries) * signs

        entries, saved = arithmetic.apart(locate)
        within, beyond, pivots, rest_adjoint = arithmetic.apart(load)
        own, carried = adjoint_rows(within, beyond, pivots, rest_adjoint, arithmetic)
        top, bonds = arithmetic.apart(
            lambda: (jnp.concatenate([own, carried], axis=1), lax.collapse(own, 0, 2)[1 :: 2 * ends + 2])
        )
        return [(row[0], [top, rest_adjoint]), (row[3], [bonds])]


class Products(NamedTuple):
    """Sums of `terms` signed products of two cells: entries from atoms, and the atoms' gradient from theirs.

    A row: where the results go; then the two factors' addresses and the sign, for each term.
    """

    terms: int
    name: str = "products"

    @property
    def width(self) -> int:
        return 1 + 3 * self.terms * PRODUCTS_IN_A_ROW

    def __call__(self, heap: jax.Array, row: jax.Array, arithmetic: Arithmetic) -> Writes:
        left, right, signs = arithmetic.apart(lambda: tuple(row[1:].reshape(3, self.terms, -1)))

        def add_up() -> jax.Array:
            terms: jax.Array = _gather(heap, left) * _gather(heap, right) * signs[..., None].astype(heap.dtype)
            return sum(terms[1:], terms[0])

        return [(row[0], [arithmetic.apart(add_up)])]


Operation: TypeAlias = Forward | Reverse | Products


def _uses_matmul(operation: Operation) -> bool:
    return not isinstance(operation, Products) and operation.size.uses_matmul


def _write(heap: jax.Array, writes: Writes, put: Callable[..., jax.Array]) -> jax.Array:
    for address, arrays in writes:
        for array in arrays:
            cells = array.reshape(*address.shape, -1, heap.shape[1])
            heap, address = put(heap, cells, address), address + cells.shape[-2]
    return heap


def run_in_turn(operation: Operation, heap: jax.Array, words: jax.Array, start: Any, count: Any, noise: Any) -> Any:
    """For a CPU step that is compiled alone: `count` rows from `words[start]` on, one at a time."""

    def one_row(index: jax.Array, heap: jax.Array) -> jax.Array:
        arithmetic = Arithmetic(noise, start + index >= 0, _uses_matmul(operation))
        row = arithmetic.apart(lambda: window(words, start + index * operation.width, operation.width))
        return _write(heap, operation(heap, row, arithmetic), overwrite)

    def run() -> Any:
        return lax.fori_loop(np.int32(0), count, one_row, heap)

    # XLA makes one machine function of a call that is marked like this, in place of dispatching each operation in
    # it. Such a call has no fast matrix product. XLA can abort on one that is part of a larger program.
    if _uses_matmul(operation):
        return run()
    return set_xla_metadata(jax.jit(run)(), xla_cpu_small_call=True, inlineable=False)


def run_side_by_side(
    operation: Operation, heap: jax.Array, words: jax.Array, start: Any, count: Any, noise: Any, on_cpu: bool = False
) -> Any:
    """For a GPU or a caller's own `jit`: the same, many rows at once. The last row also fills the last turn."""
    cells = PRODUCTS_IN_A_ROW if isinstance(operation, Products) else operation.size.front**2
    at_once = max(1, min(_NUMBERS_SIDE_BY_SIDE[on_cpu] // heap.shape[1] // cells, len(words) // operation.width))
    arithmetic = Arithmetic(noise, start >= 0 if on_cpu else None, _uses_matmul(operation))

    def put(heap: jax.Array, cells: jax.Array, addresses: jax.Array) -> jax.Array:
        places = addresses[:, None] + np.arange(cells.shape[1], dtype=np.int32)
        return heap.at[places].set(cells, mode="drop")

    def one_turn(turn: jax.Array, heap: jax.Array) -> jax.Array:
        index = turn * at_once + np.arange(at_once, dtype=np.int32)
        rows = jax.vmap(lambda index: window(words, start + index * operation.width, operation.width))(
            jnp.minimum(index, count - 1)
        )
        return _write(heap, jax.vmap(lambda row: operation(heap, row, arithmetic))(rows), put)

    return lax.fori_loop(np.int32(0), (count + at_once - 1) // at_once, one_turn, heap)
