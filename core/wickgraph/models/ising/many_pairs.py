"""The correlations of many pairs under one row of couplings, each to relative accuracy.

As in `correlations`, a pair is one row through the kernel. Here that row only says which edges are on its path, and
so chooses for each edge between two atoms that are computed once.
"""

import copy
import math
from fractions import Fraction
from typing import Any

import flint
import numpy as np

from wickgraph.accuracy.ladder import rungs_for, settle
from wickgraph.accuracy.long_atoms import LongAtoms, in_balls
from wickgraph.accuracy.reduction import Reduced, Reduction, is_exact
from wickgraph.accuracy.settled import Demand, Settled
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
from wickgraph.topology.embedding import Embedding

_CELLS_AT_ONCE = 1 << 24
_EDGES_WORTH_COMPILING = 2000  # over all open rows
_BITS_OF_A_ZERO_TEST = 140
_DITHER = {2: 2.0**-52, 4: 2.0**-72, 8: 2.0**-150}  # a rung can lose this once, twice and twice


class _OnPaths(Reduction):
    """On a path a domain wall changes its sign. Or else tanh K is taken out in front, and its inverse stays."""

    is_polynomial = False

    def __init__(self, inner: HighTemperature | DomainWalls, row: Array) -> None:
        self.inner, self.row, self.network = inner, row, inner.network
        self.log_norm, self._in_floats = 0.0, self._choices(row)
        self._exact_row, self._in_doubles = row, dict[int, Array]()

    def dithered(self, size: float) -> "_OnPaths":
        other, changes = copy.copy(self), np.random.default_rng(0).uniform(-1, 1, len(self.row) - 1) * size
        couplings = [Fraction(j) * (1 + Fraction(change)) for j, change in zip(self.row[:-1], changes, strict=True)]
        other._exact_row, other._in_doubles = np.array([*couplings, self.row[-1]], object), {}
        return other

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
        off, on, logs, is_negative = self._choices(numbers.array(self._exact_row)) if numbers else self._in_floats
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


class _Pairs:
    """The ways to settle pairs, from the cheapest. Each takes the pairs that are still open.

    Equal couplings can make a pivot vanish although the correlation does not. Another path mostly avoids that, and
    so does a tiny change of the couplings, whose effect on a correlation is below three times its own size.
    """

    def __init__(self, reduction: _OnPaths, embedding: Embedding, pairs: Ints, demand: Demand) -> None:
        self.reduction, self.embedding, self.pairs, self.demand = reduction, embedding, pairs, demand
        self.values, self.open = np.zeros(len(pairs)), np.arange(len(pairs))
        self.paths = np.zeros((len(pairs), len(embedding.edges)), bool)

    def _close(self, good: Array, settled: Settled | None = None) -> None:
        if settled is not None:
            self.values[self.open[good]] = np.clip(settled.sign[good] * np.exp(settled.log_z[good]), -1, 1)
        self.open, self.paths = self.open[~good], self.paths[~good]

    def _on_other_paths(self, preference: Array) -> None:
        lengths = path_lengths(self.reduction.row) * (1 + 1e-4 * preference)
        self.paths, connected = connecting_paths(self.embedding, self.pairs[self.open], lengths)
        if not connected.all():
            self._close(~connected)
        if len(self.open):
            self._close(*settle_in_floats(self.reduction, self.paths.view(np.int8), self.demand)[::-1])

    def _in_doubles(self, parts: int, dither: float) -> None:
        if not self._is_worth_compiling():
            return
        settled, good = settle_in_floats(self.reduction.dithered(dither), self.paths.view(np.int8), self.demand, parts)
        effect = 3 * dither * np.abs(scaled_couplings(self.reduction.row[None])).sum()
        self._close(good & (effect <= self.demand.tolerance / 2 * np.exp(np.where(good, settled.log_z, 0))), settled)

    def _is_worth_compiling(self) -> bool:
        return self.paths.size >= _EDGES_WORTH_COMPILING

    def settle(self) -> Array:
        couplings, height = self.reduction.row[:-1], self.embedding.edges.mean(axis=1) / self.embedding.vertex_count
        for preference in (height, -height, height**2, np.random.default_rng(0).random(len(height))):
            before = len(self.open)
            self._on_other_paths(preference)
            if not 0 < len(self.open) < 0.7 * before or len(np.unique(np.abs(couplings))) == len(couplings):
                break
        for parts in rungs_for(0)[1:]:
            self._in_doubles(parts, 0)
            if parts == 2 and self._is_worth_compiling():  # no precision would ever settle those that are 0
                primes = primes_for(_BITS_OF_A_ZERO_TEST)
                self._close(vanish_identically(self.embedding, couplings, common_unit(couplings), self.paths, primes))
            self._in_doubles(parts, _DITHER[parts])
        rows = self.paths.view(np.int8)
        self._close(np.ones(len(rows), bool), settle(self.reduction, Weights(rows, rows), self.demand))
        return self.values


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
            values[part] = _Pairs(reduction, model.embedding, pairs[part], demand).settle()
            if advance:
                advance(len(part))
    return np.take(values, number)
