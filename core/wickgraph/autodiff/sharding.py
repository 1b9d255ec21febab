"""Batches whose axes are sharded over a mesh: each device then works on its own rows."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np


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
    # JAX 0.11 crashes on an empty argument of a `shard_map`, so such a part is made again inside.
    are_empty = [place > 0 and part.shape in ((0,), (*parts[0].shape[:-1], 0)) for place, part in enumerate(parts)]
    types = [part.dtype for part in parts]

    def with_empty_parts(*own: Any) -> Any:
        return function(
            *(
                own[0][..., :0].real.astype(kind) if part is None else part
                for part, kind in zip(own, types, strict=True)
            )
        )

    def mapped(*own: Any) -> Any:
        if not names:  # an axis that vmap has taken is not named here; the primitives' batching rules come back for it
            return function(*own)
        on_each = jax.shard_map(with_empty_parts, mesh=mesh, in_specs=specs, out_specs=jax.P(*axes), axis_names=names)
        return on_each(*(None if is_empty else part for part, is_empty in zip(own, are_empty, strict=True)))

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
