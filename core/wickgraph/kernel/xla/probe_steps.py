"""Taking the probes of `kernel.probes` through one level, forward and back. They are [front, end, probe, 1, row]."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from wickgraph.kernel.estimate import noise_floor
from wickgraph.kernel.xla.elimination import Factors, exchanged, products


class Kept(NamedTuple):
    """For the reverse sweep, of a front's own ends.

    The adjoint is made from U, whose entries have been rounded. So an end's noise has the variance
    g x `growth` + `direct`, in which its row of U takes the place of its row of M.
    """

    solved: jax.Array  # the probes, if those of the remaining ends were 0
    growth: jax.Array
    direct: jax.Array


def carry_probes(factors: Factors, probes: jax.Array, normals: np.ndarray) -> tuple[jax.Array, jax.Array, Kept]:
    """The squared scale follows the probes of each end.

    Returns those of the remaining ends, and [pair of probes or size, 1, row] what the level adds to the summary.
    """
    pivots, own, others, panel = factors
    ends, sizes = own.shape[1], jnp.abs(pivots).repeat(2, axis=1)
    is_later = np.arange(panel.shape[2]) > (np.arange(ends) | 1)[:, None]
    squares = jnp.where(is_later[..., None, None], panel, 0) ** 2 / sizes[:, :, None]
    scales = probes[:, :, -1] + squares.sum(axis=1)
    own_scales = jnp.sqrt(scales[:, :ends] + sizes + noise_floor(panel.dtype))
    begun = probes[:, :ends, :-1] + own_scales[:, :, None] * normals[..., None, None]
    finished = products(own.swapaxes(1, 2), begun, None, 0)
    x, y = finished[:, ::2], finished[:, 1::2]
    corner = ((jnp.roll(y, 1, 2) * x - jnp.roll(x, 1, 2) * y) / pivots[:, :, None]).sum(axis=(0, 1))
    size = (finished**2 / sizes[:, :, None]).sum(axis=(0, 1, 2))
    remaining = products(others.swapaxes(1, 2), begun, None, 0, onto=probes[:, ends:, :-1])

    signed_pivots = pivots.repeat(2, axis=1) * (1 - 2 * (np.arange(ends) % 2))[:, None, None]
    lengths = 1 + exchanged(squares.sum(axis=2)) / sizes  # squared, of the rows of 1 - M
    kept = Kept(
        products(own, exchanged(finished) / signed_pivots[:, :, None], None, 0),
        (own**2 * lengths[:, :, None]).sum(axis=1) + (others**2).sum(axis=1),
        (own**2 / sizes[:, :, None]).sum(axis=1),
    )
    return jnp.concatenate([remaining, scales[:, ends:, None]], axis=2), jnp.concatenate([corner, size[None]]), kept


def solve_probes(
    factors: Factors, kept: Kept, adjoint: jax.Array, remaining: jax.Array, noise: np.ndarray
) -> jax.Array:
    """Those of all of a front's ends, from those of the remaining ones."""
    longest = jnp.sqrt((adjoint**2).sum(axis=2).max(axis=1, keepdims=True) + noise_floor(adjoint.dtype))
    variances = jnp.concatenate([longest * kept.growth + kept.direct, longest.repeat(remaining.shape[1], 1)], axis=1)
    probes = jnp.concatenate([products(factors.others, remaining, None, 0, onto=kept.solved), remaining], axis=1)
    return probes + jnp.sqrt(variances)[:, :, None] * noise[..., None, None]
