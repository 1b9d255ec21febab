"""Batches whose axes are sharded over a mesh: each device then works on its own rows."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np


def _without_empty_parts(shard: Callable[..., Any], function: Callable[..., Any], *parts: Any) -> Any:
    """JAX 0.11 crashes on an empty argument of a `shard_map`, so such a part is made again inside, from the first."""
    empty_shapes = (0,), (*parts[0].shape[:-1], 0)
    sent = [parts[0], *(None if part.shape in empty_shapes else part for part in parts[1:])]

    def inside(*own: Any) -> Any:
        remade = (
            own[0][..., :0].real.astype(part.dtype) if each is None else each
            for each, part in zip(own, parts, strict=True)
        )
        return function(*remade)

    return shard(inside)(*sent)


def on_each_device(function: Callable[..., Any], *parts: Any) -> Any:
    """Call a function of arrays [..., column], whose leading axes broadcast to those of its results."""
    shardings = [jax.typeof(part).sharding for part in parts]
    mesh = next((each.mesh for each in shardings if each.mesh.explicit_axes), None)
    if mesh is None:
        return function(*parts)
    axes: list[Any] = [None] * max(np.ndim(part) - 1 for part in parts)
    for part, sharding in zip(parts, shardings, strict=True):
        for place, name in enumerate(tuple(sharding.spec)[: np.ndim(part) - 1], 1 - np.ndim(part)):
            axes[place] = axes[place] or name
    names = set(jax.tree.leaves([tuple(each.spec) for each in shardings]))
    specs = tuple(
        jax.P(*(None if size == 1 else axes[place] for place, size in enumerate(part.shape[:-1], 1 - part.ndim)))
        for part in parts
    )
    # An axis that vmap has taken is not named here. The primitives' batching rules come back for it.
    mapped = function
    if names:
        shard = partial(jax.shard_map, mesh=mesh, in_specs=specs, out_specs=jax.P(*axes), axis_names=names)
        mapped = partial(_without_empty_parts, shard, function)
    with jax.sharding.use_abstract_mesh(mesh):
        # Even a part that is not used tells the program which devices the mesh has.
        return jax.jit(lambda *parts: mapped(*jax.sharding.reshard(parts, specs)), keep_unused=True)(*parts)


def replicated(function: Callable[..., Any], *parts: Any) -> Any:
    """Call a function alike along the axes of the mesh that no `shard_map` has taken. A callback needs all or none."""
    mesh = jax.sharding.get_abstract_mesh()
    others = set(mesh.axis_names) - set(mesh.manual_axes)
    if not (mesh.manual_axes and others):
        return function(*parts)
    return jax.shard_map(function, in_specs=jax.P(), out_specs=jax.P(), axis_names=others, check_vma=False)(*parts)
