"""Correlations by the JAX sweep alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from wickgraph.autodiff.jax_framework import JAX
from wickgraph.autodiff.unchecked import estimate
from wickgraph.models.ising.paths import OnPaths
from wickgraph.models.ising.reductions import HighTemperature
from wickgraph.runtime.arrays import Array, Ints


def ratio_for(model: HighTemperature, products: Ints, may_count: Array) -> Callable[[Any, Any, bool], tuple[Any, Any]]:
    route = OnPaths(model.for_batches, np.ones(len(model.embedding.edges)))
    paths, is_joined = route.joining(products)

    def ratio(point: Any, entry: Any, twins: bool) -> tuple[Any, Any]:
        """P / Q and its error. `entry` is the number of a product. Q is swept once for all that share a point."""
        log_q, sign_q, error_q = estimate(route.along(np.zeros((1, paths.shape[1]), bool)), point, twins)
        point, entry = JAX.broadcast([point, entry])
        log_p, sign_p, error_p = estimate(route.along(jnp.asarray(paths)[entry.ravel()]), point, twins)
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            size = jnp.exp(log_p - log_q) * jnp.asarray(is_joined & may_count)[entry[..., 0]]
            return sign_p / sign_q * size, error_q + error_p * size

    return ratio
