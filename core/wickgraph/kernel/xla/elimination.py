"""Contracting edges in one front, forward and in reverse.

A front is a skew matrix F over edge ends, of which only the upper triangle is kept. Its first two ends are those
of the edge to contract, with the rows x and y. Integrating them out multiplies Z by the pivot and leaves S:

    pivot = F_01 + bond        M = [y, -x] / pivot        S = F + M^T [x, y]

Doing so edge by edge is far more accurate than inverting the block of all the edges' ends.

Write A' for the skew matrix with d ln Z = sum over i < j of A'_ij dA_ij. Differentiating the above gives
[x', y'] = M S' and pivot' = 1 / pivot + (M S' M^T)_01. For several edges, stack their multipliers as [N, M], with
N over their own ends, and let D be skew with the reciprocal pivots beside its diagonal. Then

    T = (I - N)^-1        V = T M        F' = [[T D T^T + V S' V^T, V S'], [..., S']]

which is selected inversion.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from wickgraph.kernel.xla.arithmetic import Arithmetic, overwrite, vanished_pivot, window

EDGES_UNROLLED = 8
_LONGEST_IN_CACHE = 16

Strips = Callable[[int, int], jax.Array]
"""The rows from `start` up to `stop` of a front, in the columns after `start`."""


class Contracted(NamedTuple):
    """The rows and multipliers of some edges, in the columns after `start`."""

    start: int
    rows: jax.Array
    multipliers: jax.Array


def updated_strip(front: Strips, done: list[Contracted], start: int, stop: int, arithmetic: Arithmetic) -> jax.Array:
    """A strip of S. Each entry takes all its updates at once, and so is written only once."""
    terms = [front(start, stop)]
    for edges in done:
        skip = start - edges.start
        multipliers = edges.multipliers[:, skip - 1 : stop - edges.start - 1]
        terms += arithmetic.terms("si,sj->ij", multipliers, edges.rows[:, skip:])
    return arithmetic.add_up(terms, 3 * start)


def _contract_next(
    front: Strips, done: list[Contracted], bond: jax.Array, arithmetic: Arithmetic
) -> tuple[Contracted, jax.Array]:
    start = 2 * len(done)
    rows = arithmetic.apart(
        lambda: arithmetic.jitter(updated_strip(front, done, start, start + 2, arithmetic), 50 + start)
    )
    pivot = rows[0, 0] + bond
    pivot = jnp.where(pivot == 0, vanished_pivot(pivot.dtype), pivot)
    scales = arithmetic.apart(lambda: arithmetic.jitter((1 / pivot) * np.array([1, -1], np.int8)[:, None, None], start))
    return Contracted(start, rows, arithmetic.apart(lambda: rows[::-1] * scales)), pivot


def _contract_one_by_one(front: Strips, bonds: jax.Array, arithmetic: Arithmetic) -> tuple[list[Contracted], jax.Array]:
    done, pivots = list[Contracted](), []
    for edge in range(len(bonds)):
        contracted, pivot = _contract_next(front, done, bonds[edge], arithmetic)
        done.append(contracted)
        pivots.append(pivot)
    return done, jnp.stack(pivots)


def contract_edges(front: Strips, bonds: jax.Array, arithmetic: Arithmetic) -> tuple[list[Contracted], jax.Array]:
    """Contract the front's first edges, one for each bond. Also returns their pivots."""
    if not arithmetic.uses_matmul:
        return _contract_one_by_one(front, bonds, arithmetic)
    ends, height = 2 * len(bonds), 2 * EDGES_UNROLLED
    by_lanes = replace(arithmetic, uses_matmul=False)

    def contract_some(panel: jax.Array, start: jax.Array) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        strip = window(panel, start, height)
        strip = arithmetic.apart(lambda: jnp.concatenate([window(strip, start, height - 1, 1), strip], axis=1))
        done, pivots = _contract_one_by_one(
            lambda first, last: strip[first:last, first:], window(bonds, start // 2, EDGES_UNROLLED), by_lanes
        )
        rows = jnp.concatenate([edge.rows[:, -panel.shape[1] :] for edge in done])
        multipliers = jnp.concatenate([edge.multipliers[:, -panel.shape[1] :] for edge in done])
        leading = jnp.roll(multipliers[:, :ends], 1, axis=1)  # the columns begin at 1, and row 0 is done with
        return arithmetic.contract("si,sj->ij", leading, rows, panel), (rows, multipliers, pivots)

    _, parts = lax.scan(contract_some, front(0, ends), jnp.arange(0, ends, height, dtype=np.int32))
    rows, multipliers, pivots = (lax.collapse(part, 0, 2) for part in parts)
    return [Contracted(0, rows, multipliers)], pivots


def _substitute_back(within: jax.Array, arithmetic: Arithmetic) -> jax.Array:
    """T = I + N T, from the last edge to the first."""
    ends = len(within)
    by_lanes = replace(arithmetic, uses_matmul=False)

    def one_edge(step: jax.Array, solved: jax.Array) -> jax.Array:
        start = ends - 4 - 2 * step
        rows = by_lanes.apart(
            lambda: by_lanes.contract("is,sj->ij", window(within, start, 2), solved, window(solved, start, 2))
        )
        return overwrite(solved, rows, start)

    identity = jnp.broadcast_to(np.eye(ends, dtype=within.dtype)[:, :, None], within.shape)
    solved: jax.Array = lax.fori_loop(np.int32(0), np.int32(ends // 2 - 1), one_edge, identity)
    return solved


def adjoint_rows(
    within: jax.Array, beyond: jax.Array, pivots: jax.Array, rest_adjoint: jax.Array, arithmetic: Arithmetic
) -> tuple[jax.Array, jax.Array]:
    """The two blocks in the top rows of F', from N, M, the pivots and all of S'."""
    apart, contract = arithmetic.apart, arithmetic.contract
    ends, _, lanes = within.shape
    inverse = _substitute_back(within, arithmetic)
    solved = apart(lambda: contract("is,sj->ij", inverse, beyond)) if ends > 2 else beyond
    if arithmetic.uses_matmul or len(rest_adjoint) <= _LONGEST_IN_CACHE:
        carried = apart(lambda: arithmetic.jitter(contract("is,sj->ij", solved, rest_adjoint), 2))
    else:  # S' is then read only once, along its rows, which gives V S' transposed and negated
        flipped = apart(lambda: contract("is,js->ij", rest_adjoint, solved))
        carried = apart(lambda: arithmetic.jitter(-flipped.swapaxes(0, 1), 2))
    scales = apart(lambda: (1 / pivots)[:, None] * np.array([-1, 1], np.int8)[:, None])
    scaled = apart(lambda: (inverse.reshape(ends, -1, 2, lanes)[:, :, ::-1] * scales).reshape(inverse.shape))
    own = apart(lambda: contract("is,js->ij", scaled, inverse))
    return apart(lambda: contract("is,js->ij", carried, solved, own)), carried
