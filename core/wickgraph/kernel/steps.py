"""The three operations on the heap from which every sweep is made.

The heap is [cell, lane], with a lane for each weight vector or twin. A step reads its addresses from a table,
so one compiled step serves every graph. Cell 0 holds zero and cell 1 holds one. An address is the sum of a row
part and a column part, and padding has a part so negative that the address is clipped to cell 0.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from wickgraph.kernel.merge import Stage, merge, unmerge
from wickgraph.kernel.tiles import Jitter

NOWHERE = -(1 << 30)
ONE_CELL = 1
_TILE_CELLS = 1024  # with its lanes and temporaries, a tile stays in a core's cache


class SizeClass(NamedTuple):
    """Merges are padded to a few sizes: `shared` contracted edges, and `rest` other ends on each child."""

    shared: int
    rest: int

    @property
    def front(self) -> int:
        return self.shared + self.rest

    @property
    def tile(self) -> int:
        """How many merges are done at once."""
        return 1 << max(_TILE_CELLS // self.front**2, 4).bit_length() - 1 if self.is_small else 1

    @property
    def is_small(self) -> bool:
        return self.shared <= 8 and self.rest <= 24

    @property
    def merged_cells(self) -> int:
        return 4 * self.rest**2 * self.tile

    @property
    def saved_cells(self) -> int:
        return 4 * self.shared * self.front * self.tile

    @property
    def adjoint_cells(self) -> int:
        return 2 * self.front**2 * self.tile


def _direct(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def _fence(always: jax.Array) -> Stage:
    """A branch that is always taken. XLA's CPU backend ignores optimisation barriers when it fuses, and a
    gather or a heap update fused with arithmetic is not vectorised."""

    def stage(function: Callable[..., Any], *arguments: Any) -> Any:
        taken, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = lax.cond(
            always,
            lambda: jax.core.eval_jaxpr(taken.jaxpr, taken.consts, *jax.tree.leaves(arguments)),
            lambda: [jnp.zeros(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(shapes)],
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return stage


def _split(row: jax.Array, *shapes: tuple[int, ...]) -> list[jax.Array]:
    ends = np.cumsum([0, *map(math.prod, shapes)])
    return [row[start:end].reshape(shape) for start, end, shape in zip(ends, ends[1:], shapes, strict=False)]


def _gather(heap: jax.Array, addresses: jax.Array) -> jax.Array:
    return heap.at[addresses].get(mode="clip", wrap_negative_indices=False)


def _store(heap: jax.Array, cells: jax.Array, address: jax.Array) -> jax.Array:
    return lax.dynamic_update_slice_in_dim(heap, cells, address, 0, allow_negative_indices=False)


def _to_tile(size: SizeClass, cells: jax.Array) -> jax.Array:
    """From [..., merge, lane] to the layout of `tiles`."""
    batch = cells.reshape(*cells.shape[:-2], -1)
    return batch[None] if size.is_small else jnp.moveaxis(batch, -1, 0)[..., None]


def _to_cells(size: SizeClass, tile: jax.Array) -> jax.Array:
    batch = tile[0] if size.is_small else jnp.moveaxis(tile[..., 0], 0, -1)
    return batch.reshape(-1, batch.shape[-1] // size.tile)


def _jitter(size: SizeClass, noise: jax.Array) -> Jitter:
    return Jitter(_to_tile(size, jnp.resize(noise, (2 * size.front + 8, size.tile, noise.shape[1]))))


class Forward(NamedTuple):
    """A table row: addresses for G, the pivots and what the reverse sweep needs; the fronts; the bonds."""

    size: SizeClass
    name: str = "forward"

    def __call__(self, heap: jax.Array, row: jax.Array, noise: jax.Array, stage: Stage) -> jax.Array:
        size = self.size
        front = (2, size.front, size.tile)

        def locate() -> tuple[jax.Array, ...]:
            targets, rows, columns, bonds = _split(row, (3,), front, front, (size.shared, size.tile))
            shared_rows = rows[:, : size.shared, None] + columns[:, None]
            rest = rows[:, size.shared :, None] + columns[:, None, size.shared :]
            return *targets, targets[2] + 4 * size.shared**2 * size.tile, shared_rows, rest, bonds

        *targets, shared_rows, rest, bonds = stage(locate)
        inputs = stage(lambda: [_gather(heap, addresses) for addresses in (shared_rows, rest, bonds)])
        shared_rows, rest, bonds = (_to_tile(size, cells) for cells in inputs)
        outputs = stage(lambda: merge(shared_rows, rest, bonds, _jitter(size, noise), stage))
        for cells, target in zip(stage(lambda: [_to_cells(size, tile) for tile in outputs]), targets, strict=True):
            heap = _store(heap, cells, target)
        return heap


class Reverse(NamedTuple):
    """A table row: addresses for the children's adjoints, the bonds' and what was saved; the parts of G'."""

    size: SizeClass
    name: str = "reverse"

    def __call__(self, heap: jax.Array, row: jax.Array, noise: jax.Array, stage: Stage) -> jax.Array:
        size, (shared, rest), lanes = self.size, self.size, heap.shape[1]
        boundary = (2 * rest, size.tile)

        def locate() -> tuple[jax.Array, ...]:
            targets, rows, columns = _split(row, (3,), boundary, boundary)
            return *targets, targets[2] + 4 * shared**2 * size.tile, rows[:, None] + columns[None]

        *targets, inverse_at, solved_at, addresses = stage(locate)

        def load(address: jax.Array, *shape: int) -> jax.Array:
            count = math.prod(shape) * size.tile
            return lax.dynamic_slice_in_dim(heap, address, count, allow_negative_indices=False)

        shapes = [(2 * rest, 2 * rest), (shared, 2, shared, 2), (2, shared, 2, rest)]
        inputs = stage(lambda: [_gather(heap, addresses), load(inverse_at, *shapes[1]), load(solved_at, *shapes[2])])
        adjoint, inverse, solved = (
            _to_tile(size, cells.reshape(*shape, size.tile, lanes)) for cells, shape in zip(inputs, shapes, strict=True)
        )
        outputs = stage(lambda: unmerge(adjoint, inverse, solved, _jitter(size, noise), stage))
        for cells, target in zip(stage(lambda: [_to_cells(size, tile) for tile in outputs]), targets, strict=True):
            heap = _store(heap, cells, target)
        return heap


class Products(NamedTuple):
    """Sums of `terms` signed products of two cells: entries from atoms, and the atoms' gradient from theirs.

    A table row: the address of the results; then the two factors' addresses and the sign, for each term.
    """

    terms: int
    name: str = "products"

    @property
    def tile(self) -> int:
        return 1024 // self.terms

    def __call__(self, heap: jax.Array, row: jax.Array, noise: jax.Array, stage: Stage) -> jax.Array:
        target, left, right, signs = stage(lambda: _split(row, (), *[(self.terms, self.tile)] * 3))
        factors = stage(lambda: [_gather(heap, left), _gather(heap, right)])
        terms = factors[0] * factors[1] * signs[..., None].astype(heap.dtype)
        return _store(heap, stage(lambda terms: sum(terms[1:], terms[0]), terms), target)


Operation: TypeAlias = Forward | Reverse | Products


def run_step(
    operation: Operation, heap: jax.Array, table: jax.Array, count: Any, noise: jax.Array, fenced: bool
) -> jax.Array:
    """Apply the operation for the first `count` rows of the table."""

    def one_tile(index: jax.Array, heap: jax.Array) -> jax.Array:
        row = lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)
        return operation(heap, row, noise, _fence(row[0] >= 0) if fenced else _direct)

    result: jax.Array = lax.fori_loop(np.int32(0), count, one_tile, heap)
    return result
