"""Arithmetic on arrays whose last axis is the lanes: one for each weight vector or twin.

A vector instruction then works on all lanes at once, however small the matrices are. LAPACK is never called:
jaxlib deadlocks when batched LAPACK calls overlap, and it has no Pfaffian.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

JITTER_ULPS = 16
_MOST_TERMS = 24  # of one sum, so that one factor of each stays in a register


def vanished_pivot(dtype: DTypeLike) -> float:
    """What stands in for a pivot of exactly zero.

    If it is the last pivot, Pfaffian times inverse is still the right adjugate. That keeps the gradient of a
    sum over sectors right where one sector vanishes, as on a critical torus.
    """
    return float(2.0 ** (jnp.finfo(dtype).minexp // 4))


def window(array: jax.Array, start: Any, length: int, axis: int = 0) -> jax.Array:
    return lax.dynamic_slice_in_dim(array, start, length, axis, allow_negative_indices=False)


def overwrite(array: jax.Array, part: jax.Array, start: Any) -> jax.Array:
    return lax.dynamic_update_slice_in_dim(array, part, start, 0, allow_negative_indices=False)


def add_up(terms: list[jax.Array]) -> jax.Array:
    """In several running sums, so that the processor need not wait for one addition before it starts the next."""
    count = 1 if len(terms) < 4 else 2 if len(terms) < 12 else 4
    sums = [functools.reduce(lax.add, terms[first::count]) for first in range(count)]
    return functools.reduce(lax.add, sums)


def _summed_axes(equation: str) -> list[int]:
    return [operand.index("s") for operand in equation.split(",")]


def _product_shape(axes: list[int], left: jax.Array, right: jax.Array) -> tuple[int, ...]:
    return left.shape[1 - axes[0]], right.shape[1 - axes[1]], left.shape[2]


@dataclass(frozen=True)
class Arithmetic:
    noise: jax.Array  # [enough, lane], about +-1 for a twin and 0 for a row itself
    always: jax.Array | None  # on a CPU, a true condition that the compiler cannot see through
    uses_matmul: bool

    def apart(self, compute: Callable[[], Any]) -> Any:
        """Keep a computation from being fused into its users, which would repeat it for each of them.

        XLA's CPU backend ignores optimisation barriers when it fuses, so there it takes a branch.
        """
        if self.always is None:
            return lax.optimization_barrier(compute())
        taken, shapes = jax.make_jaxpr(compute, return_shape=True)()
        results = lax.cond(
            self.always,
            lambda: jax.core.eval_jaxpr(taken.jaxpr, taken.consts),
            lambda: [lax.full(leaf.shape, 0, leaf.dtype) for leaf in jax.tree.leaves(shapes)],
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    def jitter(self, values: jax.Array, shift: int) -> jax.Array:
        """Perturb the twins a little above rounding and a little above underflow. Each use has its own `shift`.

        Where a twin's result strays from the row's own, rounding has done harm too. The noise goes into every
        stage, since a term that two runs both lose to cancellation would not show if only the input were changed.
        """
        count = math.prod(values.shape[:-1])
        noise = jnp.resize(self.noise[shift:], (count, values.shape[-1])).reshape(values.shape)
        precision = jnp.finfo(values.dtype)
        return values + (values * (JITTER_ULPS * float(precision.eps) / 2) + 1024 * float(precision.tiny)) * noise

    def contract(self, equation: str, left: jax.Array, right: jax.Array, onto: jax.Array | None = None) -> jax.Array:
        """`onto` plus an `einsum` of two matrices, whose equation leaves out the lanes and sums over s."""
        axes = _summed_axes(equation)
        length = left.shape[axes[0]]
        if self.uses_matmul or length <= _MOST_TERMS:
            return add_up(([] if onto is None else [onto]) + self.terms(equation, left, right))
        step = math.gcd(length, 16)

        def add_part(part: jax.Array, total: jax.Array) -> jax.Array:
            parts = window(left, part * step, step, axes[0]), window(right, part * step, step, axes[1])
            return self.contract(equation, *parts, total)

        total: jax.Array = jnp.zeros(_product_shape(axes, left, right), left.dtype) if onto is None else onto
        total = lax.fori_loop(np.int32(0), np.int32(length // step), add_part, total)
        return total

    def terms(self, equation: str, left: jax.Array, right: jax.Array) -> list[jax.Array]:
        """Matrices that add up to that `einsum`."""
        axes = _summed_axes(equation)
        if self.uses_matmul:
            operands = self.apart(
                lambda: (left.transpose(2, 1 - axes[0], axes[0]), right.transpose(2, axes[1], 1 - axes[1]))
            )
            return [self.apart(lambda: jnp.matmul(*operands, precision=lax.Precision.HIGHEST)).transpose(1, 2, 0)]
        shape = _product_shape(axes, left, right)
        return [
            lax.mul(
                lax.broadcast_in_dim(lax.index_in_dim(left, term, axes[0], False), shape, (0, 2)),
                lax.broadcast_in_dim(lax.index_in_dim(right, term, axes[1], False), shape, (1, 2)),
            )
            for term in range(left.shape[axes[0]])
        ]
