"""One merge of two regions, forward and in reverse.

A region is a skew matrix over the edge ends that leave it. Put the two children side by side, join the ends
that they share by their bonds, and order those ends first:

    front = [[K, U], [-U^T, R]]        U and R are block diagonal, with one block for each child

Integrating out the shared ends multiplies Z by Pf K and leaves the merged region:

    P = K^-1        V = P U        G = R + U^T V

Write A' for the skew matrix with d ln Z = sum over i < j of A'_ij dA_ij. Since d ln Pf K = tr(P dK) / 2 and
dG = dR + dU^T V - V^T dU + V^T dK V, the reverse step is

    R' = G'        U' = -V G'        K' = V G' V^T - P

which is selected inversion. Below, s and t name a child, p and q a shared edge, and i and j another end.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from wickgraph.kernel.tiles import Jitter, contract, invert_skew

Stage = Callable[..., Any]
"""Calls a function on arguments. It may also keep the compiler from fusing that call with its neighbours."""


def _constant(pattern: Any) -> Any:
    return np.asarray(pattern)[None, ..., None]


def _shared_block(within: jax.Array, bonds: jax.Array, jitter: Jitter) -> jax.Array:
    """K from the upper triangles [s, p, q] and the bonds [p], with the two ends of each edge adjacent."""
    outer, count, inner = bonds.shape
    p, s, q, t = np.ogrid[:count, :2, :count, :2]
    upper = jnp.where(_constant((s == t) & (p < q)), within.swapaxes(1, 2)[:, :, :, :, None], 0)
    upper = jnp.where(_constant((p == q) & (s < t)), bonds[:, :, None, None, None], upper)
    upper = jitter(upper.reshape(outer, 2 * count, 2 * count, inner), 3)
    return upper - upper.swapaxes(1, 2)


def merge(
    shared_rows: jax.Array, rest: jax.Array, bonds: jax.Array, jitter: Jitter, stage: Stage
) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """G [s, i, t, j], the pivots [p], P [p, s, q, t] and V [s, p, t, j] from [K U] [s, p, :] and R [s, i, j]."""
    outer, count, inner = bonds.shape
    inverse, pivots = invert_skew(_shared_block(shared_rows[:, :, :, :count], bonds, jitter), jitter)
    inverse = inverse.reshape(outer, count, 2, count, 2, inner)
    coupling = stage(lambda rows: jitter(rows[:, :, :, count:], 4), shared_rows)
    solved = stage(lambda: jitter(contract("psqt,tqj->sptj", inverse, coupling), 5))
    same_child = _constant(np.eye(2, dtype=bool)[:, None, :, None])
    merged = jnp.where(same_child, rest[:, :, :, None], 0) + contract("spi,sptj->sitj", coupling, solved)
    return merged, pivots, inverse, solved


def unmerge(
    merged_adjoint: jax.Array, inverse: jax.Array, solved: jax.Array, jitter: Jitter, stage: Stage
) -> tuple[jax.Array, jax.Array]:
    """The children's adjoints [s, :, :] and the bonds' [p], from G' [(s, i), (t, j)], P and V."""
    outer, _, count, _, rest, inner = solved.shape
    solved = solved.reshape(outer, 2, count, 2 * rest, inner)
    carried = stage(lambda: jitter(contract("spi,ij->spj", solved, merged_adjoint), 6))
    shared = stage(lambda: contract("spj,sqj->spq", carried, solved))
    bonds = (carried[:, 0] * solved[:, 1]).sum(axis=2)
    bonds -= jnp.moveaxis(jnp.diagonal(inverse[:, :, 0, :, 1], axis1=1, axis2=2), -1, 1)
    children = []
    for child, own in enumerate((slice(0, rest), slice(rest, None))):
        coupling = carried[:, child, :, own]
        top = jnp.concatenate([shared[:, child] - inverse[:, :, child, :, child], -coupling], axis=2)
        bottom = jnp.concatenate([coupling.swapaxes(1, 2), merged_adjoint[:, own, own]], axis=2)
        children.append(jnp.concatenate([top, bottom], axis=1))
    return jnp.stack(children, axis=1), bonds
