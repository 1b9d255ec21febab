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

JITTER_ULPS = 8
_ROW_NOISE_AT = 1021  # columns take their noise from before this place, and rows from after it
_MOST_TERMS = 24  # of one sum, so that one factor of each stays in a register


def magnification(dtype: DTypeLike) -> int:
    """A twin's noise is this many times `JITTER_ULPS`, and its differences are scaled back by as much.

    Noise of a few ulps has only a few values, so the noise on two terms that cancel would often cancel too.
    """
    return 1024 if jnp.finfo(dtype).bits >= 64 else 1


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

    def _noise_for(self, values: jax.Array, shift: int) -> jax.Array:
        """Relative noise for each entry of a matrix. Each use has its own `shift`."""
        rows, columns, lanes = values.shape
        size = JITTER_ULPS * magnification(values.dtype) * float(jnp.finfo(values.dtype).eps) / 2
        by_row = jnp.resize(self.noise[_ROW_NOISE_AT + shift % _ROW_NOISE_AT :], (rows, 1, lanes))
        return (size * by_row) * jnp.resize(self.noise[shift % _ROW_NOISE_AT :], (1, columns, lanes))

    def add_up(self, terms: list[jax.Array], shift: int) -> jax.Array:
        """A sum of matrices, in which the twins get noise just where rounding falls: on each partial sum of each entry.

        Where a twin's result strays from the row's own, rounding has done harm too. Noise on the inputs or on the
        factors would not do, since its effect can cancel where that of rounding does not. There are two running
        sums, so that the processor need not wait for each addition, and no two terms get the same share of noise.
        """
        noise = self._noise_for(terms[0], shift)

        def running_sum(terms: list[jax.Array], factor: jax.Array) -> jax.Array:
            return functools.reduce(lambda total, term: lax.add(lax.mul(total, factor), term), terms) * factor

        up, down = ((1 + sign * noise).astype(terms[0].dtype) for sign in (1, -1))
        return (
            running_sum(terms, up) if len(terms) < 4 else running_sum(terms[::2], up) + running_sum(terms[1::2], down)
        )

    def jitter(self, values: jax.Array, shift: int) -> jax.Array:
        """Noise on each entry, which is also a little above underflow."""
        precision = jnp.finfo(values.dtype)
        return values + (values + 128 * float(precision.tiny / precision.eps)) * self._noise_for(values, shift)

    def contract(self, equation: str, left: jax.Array, right: jax.Array, onto: jax.Array | None = None) -> jax.Array:
        """`onto` plus an `einsum` of two matrices, whose equation leaves out the lanes and sums over s."""
        axes = _summed_axes(equation)
        length = left.shape[axes[0]]
        if self.uses_matmul or length <= _MOST_TERMS:
            return self.add_up(
                ([] if onto is None else [onto]) + self.terms(equation, left, right), 7 * length + sum(axes)
            )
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
