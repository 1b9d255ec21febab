"""Minimum T-joins for real costs, from a solver that takes only integers: round, then prove or repair.

Round each cost against a join: up if the join has the edge, and down if not. If it is still the lightest, then no
other is lighter before rounding.
"""

from typing import NamedTuple

import numpy as np

from wickgraph.combinatorics.joins import Matcher, lightest_join, odd_vertices, rounded_join
from wickgraph.combinatorics.matching import exactly_heaviest_matching
from wickgraph.combinatorics.shortest_paths import ShortestPaths
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.stoppable import stoppable

_MOST_ROUNDS = 12
_MOST_ODD_UNROUNDED = 500  # the exact matching is cubic in their number
_LONG_PATHS = 2_000_000  # sources x edges
_CELLS_AT_ONCE = 1 << 25


class Join(NamedTuple):
    edges: Array  # a mask
    error: float  # no other is lighter by more than this


def _scaled(vertex_count: int, edges: Ints, costs: Array) -> tuple[Array, int]:
    """Give the costs times a power of two, and its exponent. None underflows to 0.

    They fill at most half of the solver's range, which leaves room for a bias.
    """
    sizes = np.abs(costs)
    matcher = Matcher(vertex_count, edges, sizes)
    shift = 0
    if not (matcher.is_exact and _are_whole(sizes)):
        shift = int(np.log2(matcher.room + 1)) - 1 - int(np.frexp(sizes.max())[1])
    return np.sign(costs) * np.maximum(np.ldexp(sizes, shift), 1e-300), shift


def _are_whole(costs: Array) -> bool:
    return bool((costs % 1 == 0).all() and np.abs(costs).max(initial=0) < 2**24)


def _against(scaled: Array, chosen: Array, bias: Array | int = 0) -> Array:
    return np.where(chosen, np.ceil(scaled) + bias, np.floor(scaled) - bias)


def _unrounded(vertex_count: int, edges: Ints, costs: Array, odd: Ints) -> Join:
    """The odd vertices, paired up by shortest paths in full float64."""
    if len(odd) == 0:
        return Join(np.zeros(len(edges), bool), 0.0)
    lengths = np.maximum(costs / (costs.max() or 1), 1e-300)
    paths, pairs = ShortestPaths(vertex_count, edges, lengths), np.transpose(np.triu_indices(len(odd), 1))
    pairing = exactly_heaviest_matching(len(odd), pairs, -paths.distances(odd)[pairs[:, 0], odd[pairs[:, 1]]])
    join = paths.between(odd[pairs[pairing.edges]])[0].sum(axis=0) % 2 == 1
    clipping = 1e-300 * len(costs) * (lengths[costs > 0] == 1e-300).any()
    return Join(join, 2 * float((costs[join] * 2.0**-52).sum() * join.sum() + (pairing.error + clipping) * costs.max()))


def _edges_in_doubt(vertex_count: int, edges: Ints, scaled: Array, odd: Array, join: Array) -> tuple[Array, float]:
    """The edges outside which a lightest join agrees with this one, and the most by which it is lighter.

    A cycle that improves the join and leaves those edges gains at least the bias. So there is none if the best
    change gains less.
    """
    in_doubt, bias, most = np.zeros(len(edges), bool), 0, np.inf
    for _ in range(_MOST_ROUNDS):
        costs = _against(scaled, join, bias * ~in_doubt)
        rival, rounding = rounded_join(vertex_count, edges, costs, odd)
        if rounding:
            break
        gain = int(costs[join].sum() - costs[rival].sum())
        most = min(most, gain)
        if gain < max(bias, 1):
            return in_doubt, most
        is_new = (rival != join) & ~in_doubt
        in_doubt, bias = in_doubt | is_new, max(bias, 1) if is_new.any() else gain + 1
    return np.ones(len(edges), bool), most


def proved_join(vertex_count: int, edges: Ints, costs: Array, odd: Array) -> Join:
    """A minimum T-join for costs of 0 or more. Its error is 0 unless other joins tie with it to the solver's bits."""
    scaled, shift = _scaled(vertex_count, edges, costs)
    join = lightest_join(vertex_count, edges, np.round(scaled), odd)
    if _are_whole(scaled) or not odd.any():
        return Join(join, 0.0)
    with np.errstate(over="ignore"):
        reach = 2 * costs[join].sum()
    if 0 < reach < costs.max() / 16:  # edges that no better join has would make the rounding coarse
        return proved_join(vertex_count, edges, np.minimum(costs, reach), odd)
    in_doubt, most = _edges_in_doubt(vertex_count, edges, scaled, odd, join)
    ends = np.flatnonzero(odd_vertices(vertex_count, edges[join & in_doubt]))
    if most == 0 or len(ends) > _MOST_ODD_UNROUNDED:
        return Join(join, float(np.ldexp(most, -shift)))
    is_long = len(ends) * in_doubt.sum() > _LONG_PATHS
    join[in_doubt], error = stoppable(_unrounded, vertex_count, edges[in_doubt], costs[in_doubt], ends, is_long=is_long)
    return Join(join, error)


class WindingCycles:
    """The cycles of one homology class on a torus, for signed costs under which no cycle is negative.

    The lightest passes some vertex of a seam. In the fourfold cover that tells the classes apart, it is a path between
    two copies of that vertex. So the lightest such path is a lower bound, and its projection a cycle of the class.
    They differ only if the path gains from one negative edge twice.
    """

    def __init__(self, vertex_count: int, edges: Ints, classes: Ints, wanted: int, costs: Array) -> None:
        sheets = np.arange(4)[:, None]
        self._count = 4 * vertex_count
        self._edges = (edges + vertex_count * np.stack(np.broadcast_arrays(sheets, sheets ^ classes), 2)).reshape(-1, 2)
        seams = (np.bitwise_count(classes & bits) & 1 == 1 for bits in (1, 2, 3) if (bits & wanted).bit_count() & 1)
        starts = np.unique(edges[min(seams, key=np.sum), 0])
        self._ends = np.stack([starts, starts + vertex_count * wanted], axis=1)
        scaled, self._shift = _scaled(self._count, self._edges, np.tile(costs, 4))
        self._scaled = scaled[: len(costs)]

    def _search(self, costs: Array, ends: Ints) -> tuple[Array, float]:
        """The lightest of the projections, and the least weight of a path."""
        cycles, bound, lifted = [], np.inf, np.tile(costs, 4)
        for block in np.array_split(ends, min(len(ends), 1 + len(ends) * len(lifted) // _CELLS_AT_ONCE)):
            odd = (np.arange(self._count) == block[..., None]).any(axis=1)
            for path in lightest_join(self._count, self._edges, lifted, odd):
                bound = min(bound, lifted[path].sum())
                cycles.append(np.flatnonzero(np.logical_xor.reduce(path.reshape(4, -1))))
        return np.isin(np.arange(len(costs)), min(cycles, key=lambda cycle: self._scaled[cycle].sum())), bound

    def rough_weight(self) -> float:
        """The weight of the path from one vertex of the seam, at a small part of the cost of all."""
        return float(np.ldexp(self._search(np.round(self._scaled), self._ends[:1])[1], -self._shift))

    def lightest(self) -> Join:
        cycle, bound = self._search(np.round(self._scaled), self._ends)
        costs = _against(self._scaled, cycle)
        if not _are_whole(self._scaled) and np.round(self._scaled)[cycle].sum() == bound:
            bound = self._search(costs, self._ends)[1]
        elif not _are_whole(self._scaled):
            bound -= 2 * len(costs)  # what rounding can hide
        return Join(cycle, float(np.ldexp(costs[cycle].sum() - bound, -self._shift)))
