"""JAX's side of `framework`."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from wickgraph.autodiff.callbacks import map_on_host
from wickgraph.autodiff.checked import checked
from wickgraph.autodiff.framework import FAILED, Framework, StateWork, require_width, states_on_host
from wickgraph.autodiff.row_function import Operands, RowFunction
from wickgraph.autodiff.sharding import on_each_device
from wickgraph.inputs.numbers import require_unmasked


class _Jax(Framework):
    xp = jnp

    def is_traced(self, values: Any) -> bool:
        return isinstance(values, jax.core.Tracer)

    def scope(self, values: Any) -> Any:
        return get_opaque_trace_state() if self.is_traced(values) else None

    def array(self, values: Any, like: Any = None) -> Any:
        return jnp.asarray(values, None if like is None else like.dtype)

    def rows(self, weights: Any, count: int, layout: str) -> Any:
        require_unmasked(weights, "weights")
        rows = jnp.asarray(weights)
        require_width(rows.shape, count, layout)
        return rows.astype(
            jnp.promote_types(rows.dtype, "float32") if jnp.issubdtype(rows.dtype, jnp.inexact) else float
        )

    def together(self, function: Callable[..., Any], *parts: Any) -> Any:
        dtype = jnp.result_type(parts[0].dtype, 1j if any(map(jnp.iscomplexobj, parts)) else 1.0)
        return on_each_device(
            lambda *own: function(*self.broadcast([jnp.asarray(each, dtype) for each in own])), *parts
        )

    def checked(self, function: RowFunction, operands: Operands, gradient: bool = False) -> tuple[Any, Any]:
        return checked(function, operands, gradient)

    def broadcasting(self) -> AbstractContextManager[Any]:
        return jax.numpy_rank_promotion("allow")  # type: ignore[no-any-return]

    def constant(self, values: Any) -> Any:
        return jax.lax.stop_gradient(values)

    def where_needed(self, is_needed: Any, compute: Callable[[], Any], otherwise: Any) -> Any:
        def chosen() -> Any:
            return jnp.where(is_needed, compute(), otherwise)

        if self.is_traced(is_needed):
            return jax.lax.cond(is_needed.any(), chosen, lambda: otherwise)
        return chosen() if is_needed.any() else otherwise

    def whole_numbers(self, count: int, like: Any) -> Any:
        return jnp.arange(count, dtype=np.int32)

    def random_words(self, key: Any, like: Any) -> Any:
        if key is None:
            return jnp.zeros(0, np.uint32)
        words = jax.random.bits(key, (*like.shape[:-1], 2), np.uint32)
        return jnp.stack([words >> 16, words & 0xFFFF], axis=-1).reshape(*like.shape[:-1], 4)

    def states(self, work: StateWork, operands: Operands, words: Any, shape: tuple[int, int]) -> Any:
        if not any(map(self.is_traced, (*operands, words))):
            found = states_on_host(work, shape, False, *map(np.asarray, (*operands, words)))
            return self.array(found, operands.weights)
        states = map_on_host(partial(states_on_host, work, shape, True), shape, *operands, words)
        return jnp.where(states == FAILED, jnp.nan, self.array(states, operands.weights))


JAX = _Jax()
