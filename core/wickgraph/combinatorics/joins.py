"""Minimum T-joins: the cheapest set of edges that has odd degree exactly at the vertices T."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_matrix, csgraph, csr_array

from wickgraph.combinatorics.shortest_paths import lightest_of_parallel
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.budget import checkpoint
from wickgraph.runtime.stoppable import stoppable

MOST_EDGES_TO_JOIN_HERE = 10_000  # PyMatching holds the GIL, and up to here its worst time is short
_LARGEST_COST = 2**24 - 1
_LONGEST_REACH = 2**30 - 2**25  # PyMatching doubles the costs, and never returns once its clock passes 2^31


def odd_vertices(vertex_count: int, edges: Ints) -> Array:
    return np.asarray(np.bincount(edges.ravel(), minlength=vertex_count) % 2 == 1)


class Matcher:
    """PyMatching on one graph, with costs of 0 or more, which are rounded to whole numbers that it can take.

    The other vertices decide the parity of one, the `boundary`. Unless it is given, it is the vertex with the most
    neighbours, since a large face is far quicker as that. With `labels`, the solver gives their parity over a join.
    """

    def __init__(
        self, vertex_count: int, edges: Ints, costs: Array, boundary: int | None = None, labels: Ints | None = None
    ) -> None:
        self.vertex_count = vertex_count
        self.edge_count = len(edges)
        self.chosen, self.keys = lightest_of_parallel(vertex_count, edges, costs)
        self._edges = edges[self.chosen]
        self._costs = costs[self.chosen]
        self._labels = None if labels is None else labels[self.chosen]
        self.boundary = int(np.bincount(self._edges.ravel(), minlength=1).argmax()) if boundary is None else boundary

    def _reach(self, lengths: Array) -> float:
        """Bound the radius to which a region grows: the distance to the boundary, or to one vertex of a part."""
        matrix = csr_array((lengths, tuple(self._edges.T.astype(np.int32))), (self.vertex_count,) * 2)
        parts = csgraph.connected_components(matrix, directed=False)[1]
        centres = np.unique(parts, return_index=True)[1]
        if self.boundary < self.vertex_count:
            centres[parts[self.boundary]] = self.boundary
        return float(csgraph.dijkstra(matrix, False, centres, min_only=True).max())

    def _share_that_fits(self, costs: Array) -> float:
        """Give the factor, at most 1, that keeps the reach within its limit even if every cost is rounded up."""
        if (costs + 1).sum() <= _LONGEST_REACH:
            return 1.0
        return min(1.0, (_LONGEST_REACH - self.vertex_count) / self._reach(costs + 1))

    @cached_property
    def room(self) -> float:
        """The whole number that stands for the largest cost, if costs have to be rounded."""
        return float(np.floor(_LARGEST_COST * self._share_that_fits(self._relative * _LARGEST_COST)))

    @property
    def _relative(self) -> Array:
        return np.asarray(self._costs / (self._costs.max(initial=0) or 1))

    @cached_property
    def is_exact(self) -> bool:
        """Whether the costs go to the solver as they are."""
        are_whole = self._costs.max(initial=0) <= _LARGEST_COST and (self._costs % 1 == 0).all()
        return bool(are_whole and self._share_that_fits(self._costs) == 1)

    @property
    def rounding(self) -> float:
        """The most by which rounding changes a cost."""
        return 0.0 if self.is_exact else float(self._costs.max()) / self.room / 2

    @cached_property
    def solver(self) -> Any:
        """PyMatching's own object, whose detectors are the vertices without the boundary."""
        import pymatching  # takes half a second, and most calls never get here

        ends = self._edges.ravel()
        inner = np.flatnonzero(ends != self.boundary)
        detectors = ends[inner] - (ends[inner] > self.boundary)
        shape = (self.vertex_count - (self.boundary < self.vertex_count), len(self.chosen))
        checks = csc_matrix((np.ones(len(inner), np.uint8), (detectors, inner >> 1)), shape)
        weights = self._costs if self.is_exact else np.round(self._relative * self.room)
        flips = None if self._labels is None else csc_matrix(self._labels[None].astype(np.uint8))
        return pymatching.Matching.from_check_matrix(checks, weights=weights, faults_matrix=flips)

    def joins(self, odd: Array) -> Array:
        """Give [case, edge] masks, from the parities of all vertices but the boundary."""
        masks = np.zeros((len(odd), self.edge_count), bool)
        masks[:, self.chosen] = self.solver.decode_batch(odd)
        return masks


class RoundedJoin(NamedTuple):
    edges: Array  # a mask [..., edge]
    rounding: float  # it is the lightest for costs that differ from the caller's by at most this


def rounded_join(vertex_count: int, edges: Ints, costs: Array, odd: Array) -> RoundedJoin:
    """Find a join for each mask `odd` [..., vertex]. Costs may be negative.

    They are rounded to 24 bits of the largest, or fewer in a graph with long paths, unless they are small integers.
    """
    cases = np.atleast_2d(odd) ^ odd_vertices(vertex_count, edges[costs < 0])
    joins, rounding = np.zeros((len(cases), len(edges)), bool), 0.0
    if cases.any():
        is_long = len(edges) > MOST_EDGES_TO_JOIN_HERE
        joins, rounding = stoppable(_by_pymatching, vertex_count, edges, np.abs(costs), cases, is_long=is_long)
    return RoundedJoin(np.reshape(joins ^ (costs < 0), (*odd.shape[:-1], len(edges))), rounding)


def lightest_join(vertex_count: int, edges: Ints, costs: Array, odd: Array) -> Array:
    """Give the masks of `rounded_join`, for callers to whom its rounding does no harm."""
    return rounded_join(vertex_count, edges, costs, odd).edges


def _by_pymatching(vertex_count: int, edges: Ints, costs: Array, cases: Array) -> RoundedJoin:
    matcher = Matcher(vertex_count, edges, costs)
    joins = np.zeros((len(cases), len(edges)), bool)
    for join, odd in zip(joins, cases, strict=True):
        checkpoint()
        join[:] = matcher.joins(np.delete(odd, matcher.boundary).astype(np.uint8)[None])[0]
        if (odd_vertices(vertex_count, edges[join]) != odd).any():
            raise RuntimeError("PyMatching gave edges of the wrong parity. Upgrade it.")
    return RoundedJoin(joins, matcher.rounding)
