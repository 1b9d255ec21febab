"""Calling the host from a compiled JAX program."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from wickgraph.autodiff.row_function import in_a_program
from wickgraph.autodiff.sharding import replicated
from wickgraph.kernel import places
from wickgraph.runtime import budget


class Limits(NamedTuple):
    """Those of the caller's limits that a compiled program keeps. It outlives a deadline."""

    max_bits: int
    memory_bytes: int
    max_genus: int

    @classmethod
    def current(cls) -> "Limits":
        return cls(*(getattr(budget.current(), name) for name in cls._fields))


@contextmanager
def _called_back(limits: Limits) -> Iterator[None]:
    token = in_a_program.set(True)
    try:
        with places.on_host(), budget.changed(**limits._asdict()):
            yield
    finally:
        in_a_program.reset(token)


def has_host(context: Any) -> bool:
    """A callback cannot be exported or lowered for a platform that is not here, and it needs a CPU device."""
    module, remedy = context.module_context, ""
    with suppress(RuntimeError):
        if jax.devices(module.platforms[0]) and not module.lowering_parameters.for_export:
            remedy = ' Add "cpu" to JAX_PLATFORMS, as in JAX_PLATFORMS=cuda,cpu.'
            return bool(jax.local_devices(backend="cpu"))
    warnings.warn(
        f"This program cannot call the host, so rows that fail the first check will give NaN.{remedy}", stacklevel=2
    )
    return False


def _never_empty(values: jax.Array) -> jax.Array:
    """Give it one column if it has none. JAX 0.11 crashes on a callback with an empty argument in a `shard_map`."""
    return values if values.shape[-1] else jnp.zeros((*values.shape[:-1], 1), values.dtype)


def _as_words(values: jax.Array) -> jax.Array:
    parts = jnp.stack([values.real, values.imag], axis=-1) if jnp.iscomplexobj(values) else values
    return _never_empty(lax.bitcast_convert_type(parts, np.uint32).ravel())


def _from_words(words: jax.Array, like: Any) -> jax.Array:
    real, is_complex = jnp.finfo(like.dtype).dtype, jnp.issubdtype(like.dtype, jnp.complexfloating)
    parts = lax.bitcast_convert_type(words.reshape(-1, 2) if real.itemsize == 8 else words, real)
    return (lax.complex(parts[::2], parts[1::2]) if is_complex else parts).reshape(like.shape)


def call_host(work: Callable[..., Any], limits: Limits, shapes: list[Any], *arguments: jax.Array) -> list[Any]:
    """Numbers travel as 32-bit words. JAX would round them to float32 on a thread where float64 is not enabled."""
    likes = [(each.dtype, each.shape) for each in arguments]

    def on_host(*words: Any) -> Any:
        arrays = (
            np.asarray(each).view(dtype).reshape(shape) if all(shape) else np.zeros(shape, dtype)
            for each, (dtype, shape) in zip(words, likes, strict=True)
        )
        with _called_back(limits):
            return [np.ascontiguousarray(each).ravel().view(np.uint32) for each in work(*arrays)]

    sizes = [jax.ShapeDtypeStruct((each.size * each.dtype.itemsize // 4,), np.uint32) for each in shapes]
    return list(
        map(_from_words, replicated(partial(jax.pure_callback, on_host, sizes), *map(_as_words, arguments)), shapes)
    )


def map_on_host(work: Callable[..., Any], shape: tuple[int, ...], *arguments: jax.Array) -> jax.Array:
    """For real arrays [..., column] and a result [..., *shape] in int8. `vmap` adds to the leading axes."""
    limits, likes = Limits.current(), [(each.dtype, each.shape[-1]) for each in arguments]

    def on_host(*words: Any) -> Any:
        arrays = (
            np.ascontiguousarray(each).ravel().view(dtype).reshape(each.shape[:-1])[..., :width]
            for each, (dtype, width) in zip(words, likes, strict=True)
        )
        with _called_back(limits):
            return work(*arrays)

    words = [
        lax.bitcast_convert_type(lax.stop_gradient(each), np.uint32).reshape(*each.shape, each.dtype.itemsize // 4)
        for each in map(_never_empty, arguments)
    ]
    result = jax.ShapeDtypeStruct((*arguments[0].shape[:-1], *shape), np.int8)
    return replicated(partial(jax.pure_callback, on_host, result, vmap_method="broadcast_all"), *words)  # type: ignore[no-any-return]
