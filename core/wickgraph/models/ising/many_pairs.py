"""The correlations of many pairs under one row of couplings, each to relative accuracy.

As in `correlations`, a pair is one row through the kernel. Here that row only says which edges are on its path, and
so chooses for each edge between two atoms that are computed once.
"""

import math
from typing import Any

import flint
import numpy as np

from wickgraph.accuracy.ladder import settle
from wickgraph.accuracy.long_atoms import LongAtoms, in_balls
from wickgraph.accuracy.reduction import Reduced, Reduction, is_exact
from wickgraph.accuracy.settled import Demand
from wickgraph.accuracy.twins import settle_in_floats
from wickgraph.kernel.exact.modular import primes_for
from wickgraph.kernel.exact.numbers import Numbers
from wickgraph.models.ising.correlations import connecting_paths, is_cold, path_lengths
from wickgraph.models.ising.frozen import common_unit
from wickgraph.models.ising.polynomial import vanish_identically
from wickgraph.models.ising.reductions import DomainWalls, HighTemperature, scaled_couplings
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.weights import Weights

_CELLS_AT_ONCE = 1 << 24
_EDGES_FOR_RESIDUES = 5000  # over all doubtful rows; fewer are not worth compiling for
_BITS_OF_A_ZERO_TEST = 140


class _OnPaths(Reduction):
    """On a path a domain wall changes its sign. Or else tanh K is taken out in front, and its inverse stays."""

    is_polynomial = False

    def __init__(self, inner: HighTemperature | DomainWalls, row: Array) -> None:
        self.inner, self.row, self.network = inner, row, inner.network
        self.log_norm, self._in_floats = 0.0, self._choices(row)
        self._in_doubles: dict[int, Array] = {}

    @np.errstate(all="ignore")
    def _choices(self, row: Array) -> tuple[Array, Array, Array, Array]:
        """For each edge: its atom off a path and on it, and ln|factor| and whether that is negative."""
        off = self.inner.reduce(np, row[None]).atoms[0]
        if isinstance(self.inner, DomainWalls):
            return off, -off, 0 * row[:-1], self.inner.reference < 0
        usable = np.where(path_lengths(self.row) < np.inf, off, off * 0 + 1)
        return off, 1 / usable, np.log(np.abs(usable)), scaled_couplings(self.row[None])[0] < 0

    def reduce(self, xp: Any, rows: Any) -> Reduced:
        numbers = Numbers(flint.ctx.prec) if is_exact(rows) else None
        off, on, logs, is_negative = self._choices(numbers.array(self.row)) if numbers else self._in_floats
        masks = rows.astype(float) > 0 if numbers else rows.view(bool)
        signs = 1.0 - 2 * np.logical_xor.reduce(masks & is_negative, axis=1, keepdims=True)
        logs = np.c_[rows @ logs if numbers else np.einsum("re,e->r", rows, logs), np.full(len(rows), -self.log_norm)]
        return Reduced(np.where(masks, on, off), logs, numbers.array(signs) if numbers else signs)

    def in_doubles(self, rows: Array, parts: int) -> LongAtoms:
        if parts not in self._in_doubles:
            self._in_doubles[parts] = in_balls(self, np.tile([[0], [1]], rows.shape[1]), parts).atoms
        off, on = self._in_doubles[parts]
        return LongAtoms(np.where(rows[..., None], on, off), self.reduce(np, rows), np.asarray, 0)

    def for_high_precision(self, row: Array) -> tuple[Reduction, int]:
        return self, 192


def _along(reduction: _OnPaths, model: HighTemperature, paths: Array, demand: Demand) -> Array:
    rows = paths.view(np.int8)
    settled, good = settle_in_floats(reduction, rows, demand)
    doubtful, couplings = np.flatnonzero(~good), reduction.row[:-1]
    if len(doubtful) * len(couplings) >= _EDGES_FOR_RESIDUES:  # no precision would ever settle those that are 0
        primes = primes_for(_BITS_OF_A_ZERO_TEST)
        are_zero = vanish_identically(model.embedding, couplings, common_unit(couplings), paths[doubtful], primes)
        settled.log_z[doubtful[are_zero]], settled.sign[doubtful[are_zero]], doubtful = -np.inf, 0, doubtful[~are_zero]
    settled.put(doubtful, settle(reduction, Weights(rows[doubtful], rows[doubtful]), demand))
    return np.asarray(np.clip(settled.sign * np.exp(settled.log_z), -1, 1))


def pair_correlations(model: HighTemperature, row: Array, pairs: Ints, tolerance: float) -> Array:
    """For the couplings and beta in `row`. The relative error is at most `tolerance` times the number of spins."""
    count, edge_count = model.embedding.vertex_count, len(row) - 1
    keys, number = np.unique(np.sort(pairs, axis=1) @ [1, count], return_inverse=True)
    pairs = np.stack([keys % max(count, 1), keys // max(count, 1)], axis=1)
    values, wanted = (pairs[:, 0] == pairs[:, 1]).astype(float), np.flatnonzero(pairs[:, 0] != pairs[:, 1])
    if len(wanted) == 0 or edge_count == 0:
        return np.take(values, number)
    reduction = _OnPaths((model.rerouted(row) if is_cold(row) else None) or model, row)
    nowhere, demand = np.zeros((1, edge_count), np.int8), Demand(min(tolerance * count / 2, 1), floor=math.ulp(0))
    with budget.counting(len(wanted)) as advance:
        reduction.log_norm = float(settle(reduction, Weights(nowhere, nowhere), Demand(tolerance / 2)).log_z[0])
        for part in np.array_split(wanted, min(len(wanted), 1 + len(wanted) * edge_count // _CELLS_AT_ONCE)):
            paths, connected = connecting_paths(model.embedding, pairs[part], path_lengths(row))
            if connected.any():
                values[part[connected]] = _along(reduction, model, paths[connected], demand)
            if advance:
                advance(len(part))
    return np.take(values, number)
