"""The three operations on the heap from which every sweep is made.

The heap is [cell, lane]. An operation reads its addresses from a row of a table, so one compiled step serves
every graph. An entry's address is the sum of a part for its row and a part for its column. Cell 0 holds zero and
cell 1 holds one, for padding.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from wickgraph.kernel.xla.elimination import adjoint_rows, contract_edges, window
from wickgraph.kernel.xla.sizes import SizeClass

ONE_CELL = 1
HEADER = 4
PRODUCTS_IN_A_ROW = 64

Writes: TypeAlias = list[tuple[jax.Array, jax.Array]]
"""Addresses, each with the array that goes there."""


def _gather(heap: jax.Array, addresses: jax.Array) -> jax.Array:
    return heap.at[addresses].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Forward(NamedTuple):
    """A row: where S, the pivots and the multipliers go; each end's row part, column part and child; the bonds."""

    size: SizeClass
    name: str = "forward"

    @property
    def width(self) -> int:
        return HEADER + 3 * self.size.front + self.size.edges

    def __call__(self, heap: jax.Array, row: jax.Array, noise: jax.Array) -> Writes:
        rows, columns, child = row[HEADER : -self.size.edges].reshape(3, -1)
        place = np.arange(self.size.front)
        addresses = jnp.where((child[:, None] == child) & (place[:, None] < place), rows[:, None] + columns, 0)
        results = contract_edges(_gather(heap, addresses), _gather(heap, row[-self.size.edges :]), noise)
        return list(zip(row[:3], results, strict=True))


class Reverse(NamedTuple):
    """A row: where F' goes, the pivots and multipliers are, and the bonds' adjoints go; the two parts for S'."""

    size: SizeClass
    name: str = "reverse"

    @property
    def width(self) -> int:
        return HEADER + 2 * self.size.rest

    def __call__(self, heap: jax.Array, row: jax.Array, noise: jax.Array) -> Writes:
        size, place = self.size, np.arange(self.size.rest)
        rows, columns = row[HEADER:].reshape(2, -1)
        is_upper = place[:, None] < place
        is_real = (rows[:, None] != 0) & (rows != 0) & (place[:, None] != place)
        addresses = jnp.where(is_real, jnp.where(is_upper, rows[:, None] + columns, rows + columns[:, None]), 0)
        rest_adjoint = _gather(heap, addresses) * np.where(is_upper, 1, -1).astype(np.int8)[..., None]
        multipliers = window(heap, row[2], size.multiplier_cells).reshape(2 * size.edges, size.front, -1)
        top = lax.collapse(adjoint_rows(multipliers, window(heap, row[1], size.edges), rest_adjoint, noise), 0, 2)
        return [(row[0], top), (row[0] + len(top), rest_adjoint), (row[3], top[1 :: 2 * size.front + 2])]


class Products(NamedTuple):
    """Sums of `terms` signed products of two cells: entries from atoms, and the atoms' gradient from theirs.

    A row: where the results go; then the two factors' addresses and the sign, for each term.
    """

    terms: int
    name: str = "products"

    @property
    def width(self) -> int:
        return 1 + 3 * self.terms * PRODUCTS_IN_A_ROW

    def __call__(self, heap: jax.Array, row: jax.Array, noise: jax.Array) -> Writes:
        left, right, signs = row[1:].reshape(3, self.terms, -1)
        return [(row[0], (_gather(heap, left) * _gather(heap, right) * signs[..., None].astype(heap.dtype)).sum(0))]


Operation: TypeAlias = Forward | Reverse | Products


def run_step(
    operation: Operation, heap: jax.Array, words: jax.Array, start: Any, count: Any, noise: Any, numbers: int
) -> Any:
    """`count` rows from `words[start]` on, about `numbers` numbers at once. The last row also fills the last turn."""
    cells = PRODUCTS_IN_A_ROW if isinstance(operation, Products) else operation.size.front**2
    at_once = max(1, min(numbers // heap.shape[1] // cells, len(words) // operation.width))

    def one_turn(turn: jax.Array, heap: jax.Array) -> jax.Array:
        index = jnp.minimum(turn * at_once + np.arange(at_once, dtype=np.int32), count - 1)
        rows = jax.vmap(lambda index: window(words, start + index * operation.width, operation.width))(index)
        for addresses, array in jax.vmap(operation.__call__, (None, 0, None))(heap, rows, noise):
            cells = array.reshape(at_once, -1, heap.shape[1])
            heap = heap.at[addresses[:, None] + np.arange(cells.shape[1], dtype=np.int32)].set(cells, mode="drop")
        return heap

    return lax.fori_loop(np.int32(0), (count + at_once - 1) // at_once, one_turn, heap)


def numbers_at_once(platform: str | None) -> int:
    """A CPU wants them in its cache, and a GPU wants enough to fill it."""
    return 1 << 14 if platform == "cpu" else 1 << 21
