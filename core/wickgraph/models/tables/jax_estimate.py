"""The parts of the tables' pure function that need JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from wickgraph.autodiff import unchecked
from wickgraph.models.result import Estimate
from wickgraph.models.tables.reduction import TableReduction
from wickgraph.runtime.arrays import Array


def first_row_if_known(rows: jax.Array) -> Array | None:
    known = jax.lax.stop_gradient(rows).reshape(-1, rows.shape[-1])
    return None if isinstance(known, jax.core.Tracer) or jnp.finfo(rows.dtype).bits < 64 else np.asarray(known[0])


def estimate(reduction: TableReduction, rows: jax.Array, twins: bool) -> Estimate:
    """NaN for tables that this gauge does not bring to Wick form."""
    is_complex = np.iscomplexobj(reduction.second_ends.floats) or np.iscomplexobj(reduction.edge_tables.floats)

    @jax.custom_jvp
    def checked(rows: jax.Array) -> Estimate:
        misfit = reduction.misfit(jnp, rows.reshape(-1, rows.shape[-1])).relative.max(axis=1).reshape(rows.shape[:-1])
        allowed = 1e-13 * float(jnp.finfo(rows.dtype).eps) / 2**-52
        return Estimate(
            *(jnp.where(misfit <= allowed, part, jnp.nan) for part in unchecked.estimate(reduction, rows, twins))
        )

    @checked.defjvp
    def with_every_entry(primals: Any, tangents: Any) -> tuple[Estimate, Estimate]:
        """The reduction reads only some entries, but Z depends on all of them."""
        flat, value = primals[0].reshape(-1, rows.shape[-1]), checked(primals[0])
        lifted = unchecked.lifted_gradient(reduction.network, reduction.lift, reduction.reduce(jnp, flat).atoms)
        gradient = reduction.gradient(jnp, flat, lifted).reshape(primals[0].shape) + 0 * value.log_z[..., None]
        change = (gradient * tangents[0]).sum(axis=-1)
        turn = 1j * value.sign * change.imag if jnp.iscomplexobj(change) else jnp.zeros_like(value.sign)
        return value, Estimate(change.real, turn, jnp.zeros_like(value.error))

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return checked(rows + 0j if is_complex else rows)
