"""Arithmetic on a tile: many small matrices at once, in plain XLA operations.

A tile is [outer, ..., inner], and the batch is on just one of those two axes. Small matrices keep it last, so
that one vector instruction works on many of them. Large ones keep it first and use matrix products. LAPACK is
never called: jaxlib deadlocks when batched LAPACK calls overlap, and it has no Pfaffian.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

JITTER_ULPS = 16


def contract(equation: str, left: jax.Array, right: jax.Array) -> jax.Array:
    """`einsum` over one index, with the tile's outer and inner axes left out of the equation."""
    operands, result = equation.split("->")
    names = operands.split(",")
    if left.shape[-1] == 1:
        product = jnp.einsum(
            f"B{names[0]},B{names[1]}->B{result}",
            left[..., 0],
            right[..., 0],
            precision=lax.Precision.HIGHEST,
        )
        return product[..., None]
    (summed,) = set(names[0]) - set(result)

    def terms(tile: jax.Array, name: str) -> list[jax.Array]:
        order = [1 + name.index(letter) for letter in summed + result if letter in name]
        missing = [2 + place for place, letter in enumerate(result) if letter not in name]
        spread = jnp.expand_dims(tile.transpose(0, *order, tile.ndim - 1), missing)
        return [lax.index_in_dim(spread, index, 1, keepdims=False) for index in range(spread.shape[1])]

    products = map(operator.mul, terms(left, names[0]), terms(right, names[1]))
    total: jax.Array = functools.reduce(operator.add, products)
    return total


class Jitter(NamedTuple):
    """Noise for the twin of each row, a little above rounding and a little above underflow.

    Where the twin's result strays from the row's own, rounding has done harm too. The noise goes into every
    stage, since a term that two runs both lose to cancellation would not show if only the input were changed.
    """

    noise: jax.Array  # [outer, enough, inner], about +-1 for a twin and 0 for a row itself

    def __call__(self, tile: jax.Array, shift: int) -> jax.Array:
        """Perturb [outer, ..., i, j, inner]. Each call site has its own `shift`."""
        rows, columns = tile.shape[-3:-1]
        leading = tuple(range(1, tile.ndim - 3))
        by_row = jnp.expand_dims(self.noise[:, shift : shift + rows, None], leading)
        by_column = jnp.expand_dims(self.noise[:, None, -columns - shift : -shift], leading)
        precision = jnp.finfo(tile.dtype)
        relative, absolute = JITTER_ULPS * float(precision.eps) / 2, 1024 * float(precision.tiny)
        return tile + (tile * (relative * by_column) + absolute) * by_row


def vanished_pivot(dtype: DTypeLike) -> float:
    """What stands in for a pivot of exactly zero.

    If it is the last pivot, Pfaffian times inverse is still the right adjugate. That keeps the gradient of a
    sum over sectors right where one sector vanishes, as on a critical torus.
    """
    return float(2.0 ** (jnp.finfo(dtype).minexp // 4))


def _exchange(matrix: jax.Array, start: jax.Array, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The matrix with the pivot's rows and columns cleared, and those rows with -I in the pivot's columns."""
    offset = jnp.arange(matrix.shape[1], dtype=np.int32) - start
    in_pivot = (offset >= 0) & (offset < rows.shape[1])
    cleared = jnp.where((in_pivot[:, None] | in_pivot)[None, :, :, None], 0, matrix)
    identity = (np.arange(rows.shape[1], dtype=np.int32)[:, None] == offset[None]).astype(rows.dtype)
    return cleared, jnp.where(in_pivot[None, None, :, None], -identity[None, :, :, None], rows)


def invert_skew(matrix: jax.Array, jitter: Jitter) -> tuple[jax.Array, jax.Array]:
    """The inverse of [outer, 2k, 2k, inner], and the k pivots whose product is its Pfaffian.

    Principal pivot transforms, M <- cleared + rows^T pivot^-1 rows, keep M skew and end in the inverse. Rows
    2e and 2e + 1 are the ends of one edge, so each pivot is the ratio of Z with and without that edge.
    """
    size = matrix.shape[1]
    width = 2 if size <= 16 else 16 if size <= 256 else 32

    def step(index: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        matrix, pivots = state
        start = index * width
        rows = lax.dynamic_slice_in_dim(matrix, start, width, 1, allow_negative_indices=False)
        block = lax.dynamic_slice_in_dim(rows, start, width, 2, allow_negative_indices=False)
        cleared, rows = _exchange(matrix, start, rows)
        if width == 2:
            found = jnp.where(block[:, :1, 1] == 0, vanished_pivot(matrix.dtype), block[:, :1, 1])
            first, second = rows[:, :1], jitter(rows[:, 1:] / found[:, None], 1)
            update = second.swapaxes(1, 2) * first - first.swapaxes(1, 2) * second
        else:
            inverse, found = invert_skew(block, jitter)
            # With the jitter on it, the transpose is made once and the faster plain matrix product applies.
            update = contract("ip,pj->ij", jitter(rows.swapaxes(1, 2), 2), contract("pq,qj->pj", inverse, rows))
        pivots = lax.dynamic_update_slice_in_dim(pivots, found, start // 2, 1, allow_negative_indices=False)
        return cleared + update, pivots

    pivots = jnp.zeros((matrix.shape[0], size // 2, matrix.shape[-1]), matrix.dtype)
    result: tuple[jax.Array, jax.Array] = lax.fori_loop(
        np.int32(0), np.int32(size // width), step, (matrix, pivots), unroll=size <= 4
    )
    return result
