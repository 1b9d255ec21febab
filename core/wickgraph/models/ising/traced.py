"""The parts of the Ising model's pure functions that need JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from wickgraph.accuracy.pure import estimate
from wickgraph.models.ising.correlations import AlongPath, connecting_paths
from wickgraph.models.ising.reductions import HighTemperature
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import WickgraphError


def _side_by_side(parts: list[Any], dtype: Any) -> jax.Array:
    batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return jnp.concatenate(
        [jnp.broadcast_to(jnp.asarray(part, dtype), batch + part.shape[-1:]) for part in parts], axis=-1
    )


def concrete_fields(fields: Any) -> Any:
    if isinstance(fields, jax.core.Tracer):
        raise WickgraphError(
            "invalid_weights",
            "fields: they decide the topology, so they cannot be traced. To differentiate them, add a vertex "
            "that is joined to those spins, and subtract ln 2.",
        )
    return fields


def joined_rows(couplings: jax.Array, apex: Array, beta: Any) -> jax.Array:
    """The reduction's rows: the couplings, those to the apex, and beta."""
    dtype = jnp.result_type(couplings.dtype, 1j if np.iscomplexobj(apex) or jnp.iscomplexobj(beta) else 1.0)
    return _side_by_side([couplings, apex[0] if len(apex) == 1 else apex, jnp.asarray(beta)[..., None]], dtype)


def correlations(reduction: HighTemperature, rows: jax.Array, pairs: Ints) -> jax.Array:
    paths, connected = connecting_paths(reduction.embedding, pairs, np.ones(rows.shape[-1] - 1))
    parts = [
        (rows[..., :-1] * rows[..., -1:])[..., None, :],
        jnp.asarray(paths, rows.dtype),
        estimate(reduction, rows, twins=False)[0][..., None, None],
    ]
    log_abs, sign, _ = estimate(AlongPath(reduction), _side_by_side(parts, rows.dtype), twins=False)
    return jnp.where(jnp.broadcast_to(connected, sign.shape), sign * jnp.exp(log_abs), 0)
