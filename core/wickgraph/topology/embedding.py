"""A graph drawn on a surface, in arrays.

Everything is indexed by edge ends, or half-edges, so loops and parallel edges need no special case: edge e has the
ends 2e and 2e + 1, and `end ^ 1` is the other end of the same edge.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csgraph, csr_array

from wickgraph.runtime.arrays import (
    Array,
    Ints,
    digest_of,
    inverse_permutation,
    pairs_within_runs,
    stable_order,
    starts_of,
)
from wickgraph.topology.walks import LOOPS, Cycles, Parities, pass_parities, walk_cycles

_STEPS_IN_AN_ITEM = 10  # of a loop that is this simple


def adjacency(vertex_count: int, edges: Ints) -> csr_array:
    """The symmetric matrix that counts the edges between two different vertices."""
    edges = edges[edges[:, 0] != edges[:, 1]]
    tails, heads = edges.ravel(), edges[:, ::-1].ravel()
    order, starts = stable_order(tails * vertex_count + heads), starts_of(np.bincount(tails, minlength=vertex_count))
    # Given in its own types, SciPy has nothing to convert.
    parts = np.ones(len(tails)), heads[order].astype(np.int32), starts.astype(np.int32)
    matrix = csr_array(parts, (vertex_count, vertex_count))
    matrix.sum_duplicates()
    return matrix


def components(vertex_count: int, edges: Ints) -> tuple[int, Ints]:
    """The number of connected components, and the component of each vertex, numbered by their lowest vertices."""
    lowest, (first, second) = np.arange(vertex_count), edges.T
    while len(first):  # each root hooks on to its lowest neighbour, and then all point to their roots
        np.minimum.at(lowest, np.maximum(first, second), np.minimum(first, second))
        while ((above := lowest[lowest]) != lowest).any():
            lowest = above
        first, second = lowest[first], lowest[second]
        first, second = first[first != second], second[first != second]
    numbers = starts_of(lowest == np.arange(vertex_count))
    return int(numbers[-1]), numbers[lowest]


def _passed_on(values: Array, sources: Ints, targets: Ints) -> Ints:
    totals = values.astype(np.int64)
    LOOPS.run(pass_parities, Parities(len(sources), sources, targets, totals), len(sources) // _STEPS_IN_AN_ITEM)
    return totals


@dataclass(frozen=True, eq=False)
class Forest:
    """A breadth-first spanning forest. Parents come before their children in `order`."""

    order: Ints
    parent: Ints  # -1 at a root
    parent_edge: Ints  # -1 at a root

    def sum_from_leaves(self, values: Array) -> Ints:
        """For each vertex, the exclusive or of `values` over its subtree."""
        children = self.order[self.parent[self.order] >= 0][::-1].copy()
        return _passed_on(values, children, self.parent[children])

    def around_cycles(self, edges: Ints, values: Ints) -> Ints:
        """For each edge, the exclusive or of `values` over it and the paths from its ends to their roots."""
        children = self.order[self.parent[self.order] >= 0]
        above = _passed_on(np.append(values, 0)[self.parent_edge], self.parent[children], children)
        return np.asarray(values ^ np.bitwise_xor.reduce(above[edges], axis=1))

    def path_to_root(self, vertex: int) -> list[int]:
        path = []
        while self.parent[vertex] >= 0:
            path.append(int(self.parent_edge[vertex]))
            vertex = int(self.parent[vertex])
        return path


def spanning_forest(vertex_count: int, edges: Ints, usable: Array | None = None) -> Forest:
    chosen = np.arange(len(edges)) if usable is None else np.flatnonzero(usable)
    _, component = components(vertex_count, edges[chosen])
    roots = np.flatnonzero(np.diff(np.maximum.accumulate(component), prepend=-1))
    # One more vertex joined to every root lets a single search cover all components.
    joined = np.concatenate([edges[chosen], np.stack([roots, np.full_like(roots, vertex_count)], axis=1)])
    order, parent = csgraph.breadth_first_order(adjacency(vertex_count + 1, joined), vertex_count)
    parent = np.where(parent[:-1] == vertex_count, -1, parent[:-1]).astype(np.int64)
    parent_edge = np.full(vertex_count, -1)
    for child, other in (edges[chosen].T, edges[chosen].T[::-1]):
        joins_parent = parent[child] == other
        parent_edge[child[joins_parent]] = chosen[joins_parent]
    return Forest(order[1:].astype(np.int64), parent, parent_edge)


def lightest_forest(vertex_count: int, edges: Ints, costs: Array) -> Forest:
    """A minimum spanning forest."""
    order = np.argsort(costs, kind="stable")
    pairs, first = np.unique(np.sort(edges[order], axis=1).astype(np.int32), axis=0, return_index=True)
    ranks = csgraph.minimum_spanning_tree(csr_array((first + 1.0, tuple(pairs.T)), (vertex_count,) * 2)).data
    return spanning_forest(vertex_count, edges, np.isin(np.arange(len(edges)), order[ranks.astype(np.int64) - 1]))


@dataclass(frozen=True, eq=False)
class Embedding:
    vertex_count: int
    edges: Ints  # [edge, 2] vertex numbers
    ends: Ints  # vertex by vertex, counter-clockwise
    parts: Ints | None = None  # for each end, if the dissection is already decided: its side of each cut, as bits

    @classmethod
    def sorted_by(cls, vertex_count: int, edges: Ints, angle: Array) -> "Embedding":
        """Order each vertex's ends by `angle`. Ties are broken so that parallel edges do not cross."""
        ends, vertex = np.arange(2 * len(edges)), edges.ravel()
        keys = vertex + (angle - angle.min(initial=0)) / (1 + 2 * np.abs(angle).max(initial=0))
        if np.diff(keys[order := np.argsort(keys)]).all():  # one quick sort is enough if no keys are equal
            return cls(vertex_count, edges, order)
        nesting = np.where(vertex <= vertex[ends ^ 1], ends, -ends)
        return cls(vertex_count, edges, np.lexsort((nesting, angle, vertex)))

    def __getstate__(self) -> dict[str, object]:
        """Give a copy, since another thread may add a cached property while this one pickles."""
        return vars(self).copy()

    @cached_property
    def digest(self) -> str:
        return digest_of(str(self.vertex_count), self.edges, self.ends, str(self.parts is None))

    @property
    def vertex_of_end(self) -> Ints:
        return self.edges.ravel()

    @cached_property
    def degrees(self) -> Ints:
        return np.bincount(self.vertex_of_end, minlength=self.vertex_count)

    @cached_property
    def starts(self) -> Ints:
        """Where each vertex's run begins in `ends`."""
        return starts_of(self.degrees)

    @cached_property
    def place(self) -> Ints:
        """Each end's place in its vertex's counter-clockwise order."""
        return inverse_permutation(self.ends) - self.starts[self.vertex_of_end]

    @cached_property
    def following(self) -> Ints:
        """The next end counter-clockwise."""
        following, used = np.empty_like(self.ends), self.degrees > 0
        following[self.ends[:-1]] = self.ends[1:]
        following[self.ends[self.starts[1:][used] - 1]] = self.ends[self.starts[:-1][used]]
        return following

    def _walked_faces(self) -> tuple[int, Cycles]:
        count = len(self.ends)
        cycles = Cycles(count, self.following[np.arange(count) ^ 1], np.full(count, -1), np.zeros(count, np.int64))
        return LOOPS.run(walk_cycles, cycles, count // _STEPS_IN_AN_ITEM), cycles

    @cached_property
    def faces(self) -> tuple[int, Ints]:
        """The number of faces, and for each end the face whose boundary walk leaves by it."""
        count, cycles = self._walked_faces()
        return count, cycles.cycle

    @cached_property
    def component_count(self) -> int:
        return components(self.vertex_count, self.edges)[0]

    @cached_property
    def genus(self) -> int:
        """Summed over components."""
        isolated = int(np.sum(self.degrees == 0))
        euler = self.vertex_count - len(self.edges) + self.faces[0] + isolated
        return self.component_count - euler // 2

    @cached_property
    def ends_by_edge(self) -> Ints:
        """Vertex by vertex, in order of edge index: the order in which callers lay out weights."""
        return stable_order(self.vertex_of_end)

    @cached_property
    def pairs(self) -> tuple[Ints, Ints]:
        """The two ends that each Wick weight joins."""
        first, second = pairs_within_runs(self.degrees)
        return self.ends_by_edge[first], self.ends_by_edge[second]

    def rotation(self) -> list[list[int]]:
        edge_numbers, starts = (self.ends >> 1).tolist(), self.starts.tolist()
        return [edge_numbers[starts[v] : starts[v + 1]] for v in range(self.vertex_count)]

    def dual(self) -> "Embedding":
        """A vertex for each face, with the edges numbered as here."""
        count, cycles = self._walked_faces()
        return Embedding(count, cycles.cycle.reshape(-1, 2), cycles.walks)
