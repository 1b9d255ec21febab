"""Contracting the edges of one front in XLA operations, by the equations in `kernel.fronts`.

The last axis of every array is the lanes. LAPACK is never called: jaxlib deadlocks when batched LAPACK calls
overlap, and it has no Pfaffian.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from wickgraph.kernel.estimate import noise_floor, noise_size, vanished_pivot

_ROW_NOISE_AT = 1021  # columns take their noise from before this place, and rows from after it
_TERMS_IN_A_RUN = 8
_MOST_TERMS_BY_LANES = 16  # longer sums are faster as matrix products


def window(array: jax.Array, start: jax.Array | int, length: int, axis: int = 0) -> jax.Array:
    return lax.dynamic_slice_in_dim(array, start, length, axis, allow_negative_indices=False)


def overwrite(array: jax.Array, part: jax.Array, start: jax.Array | int, axis: int = 0) -> jax.Array:
    return lax.dynamic_update_slice_in_dim(array, part, start, axis, allow_negative_indices=False)


def _noise_for(values: jax.Array, noise: jax.Array, shift: jax.Array | int) -> jax.Array:
    """Relative noise for each entry of a matrix. Each use has its own `shift`."""
    rows, columns = (np.arange(length, dtype=np.int32) for length in values.shape[:2])
    by_row = noise[_ROW_NOISE_AT + (rows + 3 * shift) % _ROW_NOISE_AT]
    return noise_size(values.dtype) * by_row[:, None] * noise[(columns + shift) % _ROW_NOISE_AT]


def _shares(terms: int) -> np.ndarray:
    """How often each term is in a partial sum. Each run has its own factor, so that noise grows as rounding does."""
    rng = np.random.default_rng(terms)
    factors = rng.uniform(0.7, 1.3, terms) * rng.choice([-1, 1], terms)
    return np.cumsum(np.r_[1, factors.repeat(_TERMS_IN_A_RUN)[: terms - 1]])[::-1]


def _add_products(
    onto: jax.Array, left: jax.Array, right: jax.Array, noise: jax.Array, shift: jax.Array | int
) -> jax.Array:
    """`onto` + `left`^T `right`, with the twins' noise on each partial sum of each entry.

    That is where rounding falls. Noise on the inputs or on the factors would not do, since its effect can cancel
    where that of rounding does not. The total of the partial sums is one more product, with weighted terms.
    """
    shares = _shares(len(left) + 1).astype(noise.dtype)
    relative = _noise_for(onto, noise, shift)
    total: jax.Array = onto + (shares[0] * onto + noise_floor(onto.dtype)) * relative
    if len(left) <= _MOST_TERMS_BY_LANES:
        for term, share in enumerate(shares[1:]):
            total += left[term, :, None] * right[term] * (1 + share * relative)
        return total
    both = jnp.stack([left, left * shares[1:, None, None]])
    product, trail = jnp.einsum("bsil,sjl->bijl", both, right, precision=lax.Precision.HIGHEST)
    return total + jnp.add(product, trail * relative)


def contract_edges(front: jax.Array, bonds: jax.Array, noise: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Contract the front's first edges, one for each bond. Returns S, the pivots and the multipliers."""
    ends, place = 2 * len(bonds), np.arange(len(front), dtype=np.int32)

    def contract_edge(panel: jax.Array, start: jax.Array) -> tuple[jax.Array, Any]:
        rows = window(panel, start, 2)
        pivot = window(rows[0], start + 1, 1)[0] + window(bonds, start // 2, 1)[0]
        pivot = jnp.where(pivot == 0, vanished_pivot(pivot.dtype), pivot)
        scales = jnp.array([1, -1], jnp.int8)[:, None, None] / pivot
        scales += scales * _noise_for(scales, noise, 100 + start)
        rows = jnp.where((place > start + 1)[:, None], rows, 0)
        multipliers = rows[::-1] * scales
        return _add_products(panel, multipliers[:, :ends], rows, noise, 7 * start), (pivot, rows, multipliers)

    panel = front[:ends] + (front[:ends] + noise_floor(front.dtype)) * _noise_for(front[:ends], noise, 50)
    _, (pivots, rows, multipliers) = lax.scan(contract_edge, panel, jnp.arange(0, ends, 2, jnp.int32))
    rows, multipliers = lax.collapse(rows, 0, 2), lax.collapse(multipliers, 0, 2)
    return _add_products(front[ends:, ends:], multipliers[:, ends:], rows[:, ends:], noise, 500), pivots, multipliers


def adjoint_rows(multipliers: jax.Array, pivots: jax.Array, rest_adjoint: jax.Array, noise: jax.Array) -> jax.Array:
    """The rows of F' that belong to the front's edges, from their multipliers and pivots and all of S'."""
    ends, size, _ = multipliers.shape
    place, by_column = np.arange(size, dtype=np.int32), multipliers.swapaxes(0, 1)
    top = jnp.zeros_like(multipliers)
    top = top.at[:, ends:].set(_add_products(top[:, ends:], by_column[ends:], rest_adjoint, noise, 600))

    def finish_edge(top: jax.Array, start: jax.Array) -> tuple[jax.Array, None]:
        """This edge's rows have all their terms. Its columns follow from them, and both go into the rows above."""
        rows, own = jnp.where((place > start + 1)[:, None], window(top, start, 2), 0), window(multipliers, start, 2)
        reciprocal = 1 / window(pivots, start // 2, 1)[None]
        pivot = _add_products(reciprocal, own[0, :, None], -rows[1, :, None], noise, 700 + start)[0]
        corner = jnp.stack([pivot * (place == start + 1)[:, None], -pivot * (place == start)[:, None]])
        rows += corner
        columns = _add_products(jnp.zeros_like(top[:, :2]), by_column, -rows.swapaxes(0, 1), noise, 800 + start)
        above = _add_products(top, window(by_column, start, 2), rows - corner, noise, 900 + start)
        above = jnp.where((place[:ends] < start)[:, None, None], overwrite(above, columns, start, 1), top)
        return overwrite(above, rows, start), None

    return lax.scan(finish_edge, top, jnp.arange(ends - 2, -2, -2, jnp.int32))[0]
