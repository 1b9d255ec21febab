"""Contracting the edges of many fronts in XLA operations, by the equations in `kernel.fronts`.

Matrices are [front, i, j, twin, row], so that neighbouring threads of a GPU read neighbouring numbers. LAPACK is
never called: jaxlib deadlocks when batched LAPACK calls overlap, and it has no Pfaffian.

Over all of a front's edges, F' = U (D + S') U^T, where U = (1 - M)^-1 and D holds each 1 / pivot. The forward
sweep leaves U's top rows, so the reverse sweep is three products and has no loop.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from wickgraph.kernel.estimate import noise_floor, noise_size, vanished_pivot

NOISE_PERIOD = 1021  # columns take their noise from before this place, and rows from after it
_TERMS_IN_A_RUN = 8
_MOST_TERMS_BY_ROWS = 48  # longer sums are faster as matrix products

Noise = jax.Array | None
"""[2 x period, twin, 1], or None without twins."""


class Factors(NamedTuple):
    """The top rows of U, transposed, in the columns of the edges' ends and of the others."""

    pivots: jax.Array
    own: jax.Array
    others: jax.Array
    panel: Any  # the finished rows x and y, which only the probes need


def _relative_noise(noise: jax.Array, rows: Any, columns: Any, shift: Any) -> jax.Array:
    """For the entries of a matrix. Each use has its own `shift`."""
    by_row = noise[NOISE_PERIOD + (rows + 3 * shift) % NOISE_PERIOD]
    return noise_size(noise.dtype) * by_row[:, None] * noise[(columns + shift) % NOISE_PERIOD]


def _places(length: int) -> jax.Array:
    return lax.iota(np.int32, length)


def _shares(terms: int) -> np.ndarray:
    """How often each term is in a partial sum. Each run has its own factor, so that noise grows as rounding does."""
    rng = np.random.default_rng(terms)
    factors = rng.uniform(0.7, 1.3, terms) * rng.choice([-1, 1], terms)
    return np.cumsum(np.r_[1, factors.repeat(_TERMS_IN_A_RUN)[: terms - 1]])[::-1]


def products(left: jax.Array, right: jax.Array, noise: Noise, shift: int, onto: Any = 0) -> Any:
    """`onto` + `left`^T `right`, with the twins' noise on each partial sum of each entry.

    That is where rounding falls. Noise on the inputs or on the factors would not do, since its effect can cancel
    where that of rounding does not. The total of the partial sums is the same product with weighted terms.
    """

    def as_matrices(left: jax.Array) -> jax.Array:
        return jnp.einsum("fsitr,fsjtr->fijtr", left, right, precision=lax.Precision.HIGHEST)

    is_long = left.shape[1] > _MOST_TERMS_BY_ROWS
    if noise is None:
        return onto + (as_matrices(left) if is_long else (left[:, :, :, None] * right[:, :, None]).sum(axis=1))
    shares = _shares(left.shape[1] + 1).astype(noise.dtype)[:, None, None, None]
    relative = _relative_noise(noise, _places(left.shape[2]), _places(right.shape[2]), shift)
    onto += (shares[0] * onto + noise_floor(noise.dtype)) * relative
    if is_long:
        return onto + as_matrices(left) + as_matrices(left * shares[1:]) * relative
    return onto + (left[:, :, :, None] * right[:, :, None] * (1 + shares[1:, None] * relative)).sum(axis=1)


def _scales(pivots: jax.Array, rows: jax.Array, noise: Noise) -> jax.Array:
    """What the rows y and x of each edge are multiplied by to give M."""
    scales = (1 - 2 * (rows % 2)).astype(pivots.dtype)[:, None, None, None] / pivots
    return scales if noise is None else scales + scales * _relative_noise(noise, rows, _places(1), 100)


def _or_stand_in(pivots: jax.Array) -> jax.Array:
    return jnp.where(pivots == 0, vanished_pivot(pivots.dtype), pivots)


def _swept(panel: jax.Array, noise: Noise) -> jax.Array:
    """Each edge in turn updates the rows of the edges after it."""
    ends, columns = panel.shape[1], _places(panel.shape[2])
    rows = _places(ends)

    def contract_edge(panel: jax.Array, start: jax.Array) -> tuple[jax.Array, None]:
        pair = lax.dynamic_slice_in_dim(panel, start, 2, 1, allow_negative_indices=False)
        pivot = lax.dynamic_slice_in_dim(pair[:, :1], start + 1, 1, 2, allow_negative_indices=False)
        multipliers = pair[:, ::-1, :ends] * _scales(_or_stand_in(pivot), start + _places(2), noise)
        partial = panel + multipliers[:, 0, :, None] * pair[:, 0, None]
        total = partial + multipliers[:, 1, :, None] * pair[:, 1, None]
        if noise is not None:
            total += (partial + total + noise_floor(noise.dtype)) * _relative_noise(noise, rows, columns, 7 * start)
        return jnp.where(((rows > start + 1)[:, None] & (columns > rows[:, None]))[..., None, None], total, panel), None

    return lax.scan(contract_edge, panel, 2 * _places(ends // 2 - 1))[0] if ends > 2 else panel


def contract(
    top: jax.Array, rest: jax.Array, bonds: jax.Array, noise: Noise, gradient: bool
) -> tuple[jax.Array, Factors]:
    """`top` is the rows of the edges' ends and `rest` the others' corner, both above the diagonal only. Returns S."""
    count, ends, size = top.shape[:3]
    is_bond = (np.eye(ends, size, 1, bool) & (np.arange(ends) % 2 == 0)[:, None])[..., None, None]
    if noise is not None:
        top += (top + noise_floor(noise.dtype)) * _relative_noise(noise, _places(ends), _places(size), 50)
    panel = top + jnp.where(is_bond, bonds.repeat(2, axis=1)[:, :, None], 0)
    if gradient:
        identity = np.eye(ends, dtype=top.dtype)[..., None, None]
        panel = jnp.concatenate([panel, jnp.broadcast_to(identity, (count, ends, ends, *top.shape[3:]))], axis=2)
    panel = _swept(panel, noise)
    pivots = _or_stand_in(lax.collapse(panel, 1, 3)[:, 1 :: 2 * panel.shape[2] + 2])
    rows, own = panel[:, :, ends:size], panel[:, :, size:]
    multipliers = exchanged(rows) * _scales(pivots.repeat(2, axis=1)[:, :, None], _places(ends), noise)
    others = products(multipliers, own, noise, 550) if gradient else own
    return products(multipliers, rows, noise, 500, onto=rest), Factors(pivots, own, others, panel[:, :, :size])


def exchanged(rows: jax.Array) -> jax.Array:
    """Each edge's two rows."""
    return rows.reshape(len(rows), rows.shape[1] // 2, 2, *rows.shape[2:])[:, :, ::-1].reshape(rows.shape)


def adjoints(factors: Factors, rest: jax.Array, noise: Noise) -> jax.Array:
    """F' in full, from all of S'."""
    pivots, own, others, _ = factors
    ends = own.shape[1]
    side = products(rest, others, noise, 600)  # the transpose of U's top rows times S'
    scaled = exchanged(own) * _scales(pivots.repeat(2, axis=1)[:, :, None], _places(ends), noise)
    corner = products(jnp.concatenate([own, side], axis=1), jnp.concatenate([scaled, others], axis=1), noise, 700)
    corner = jnp.where(np.triu(np.ones((ends, ends), bool), 1)[..., None, None], corner, 0)
    top = jnp.concatenate([corner - corner.swapaxes(1, 2), side.swapaxes(1, 2)], axis=2)
    return jnp.concatenate([top, jnp.concatenate([-side, rest], axis=2)], axis=1)
