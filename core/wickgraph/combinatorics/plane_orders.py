"""Orders in which a line can sweep a plane graph, found without a drawing.

The line cuts some edges, in a row. A vertex can be taken if its cut edges stand together, and its other edges then
take their place. By planarity there always is such a vertex. A height decides which comes first, and the vertices of
about one height are taken in one pass along the line, to and fro.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from wickgraph.runtime.arrays import Array, Ints, inverse_permutation, runs_of, stable_order
from wickgraph.runtime.budget import checkpoint
from wickgraph.topology.embedding import Embedding, adjacency, components

_FEWEST_TO_STEER = 8  # vertices of a component
_LOPSIDED = 1.8  # one direction's mean square width over the other's


class Step(NamedTuple):
    vertex: int
    position: int  # in the line
    lower: list[int]  # the edges that leave the line there
    upper: list[int]  # and those that take their place


def _mean_width(edges: Ints, heights: Array) -> float:
    """Give the mean square of the number of vertices that have been taken and still have an edge in the line."""
    rank = inverse_permutation(np.argsort(heights, kind="stable"))
    last = rank.copy()
    np.maximum.at(last, edges.ravel(), rank[edges[:, ::-1].ravel()])
    return float(np.mean(np.cumsum(1 - np.bincount(last, minlength=len(rank))) ** 2.0))


def _heights_across(edges: Ints, rim: Ints, count: int) -> list[Array]:
    """Give two heights on a connected graph that rise from different parts of its rim, at about a right angle.

    Each is a distance from a corner, or the voltage between opposite corners, whichever keeps the line shorter.
    Where the second line is far longer, as on a triangular lattice, it runs along the shorter side at its corner.
    """
    matrix = adjacency(count, edges)

    def distances(sources: int | Ints) -> Array:
        return np.asarray(csgraph.dijkstra(matrix, indices=sources, unweighted=True, min_only=True))

    def farthest(values: Array) -> int:
        return int(rim[values[rim].argmax()])

    first = farthest(distances(farthest(distances(rim[0]))))
    near, far = distances(first), distances(farthest(distances(first)))
    thickness = np.bincount(near.astype(np.int64)).max() - 1
    second = farthest(np.minimum(np.minimum(near, far), thickness) * count + np.maximum(near, far))
    grounded = csgraph.laplacian(matrix.astype(float)).tocsc()
    grounded[0, 0] += 1
    solver, heights = splu(grounded), []
    for source, from_other_corners in ((first, 0), (second, np.minimum(near, far))):
        currents, from_source = np.zeros(count), distances(source)
        currents[[source, farthest(from_source * count + from_other_corners)]] = -1, 1
        heights.append(min(from_source, solver.solve(currents), key=lambda own: _mean_width(edges, own)))
    from_end = near if near[second] <= far[second] else far
    from_side = distances(rim[(from_end + distances(second))[rim] == from_end[second]])
    if _mean_width(edges, heights[1]) > max(_LOPSIDED * _mean_width(edges, heights[0]), _mean_width(edges, from_side)):
        heights[1] = from_side
    return heights


def two_heights(embedding: Embedding) -> tuple[Array, Ints]:
    """Give [direction, vertex] heights, and for each vertex an end that has its component's longest face before it."""
    count, edges = embedding.vertex_count, embedding.edges
    component, heights = components(count, edges)[1], np.array([np.arange(count), -np.arange(count)], float)
    face, outer_end = embedding.faces[1], np.full(count, -1)
    lengths, ends = np.bincount(face), stable_order(component[embedding.vertex_of_end])
    for own in runs_of(ends, component[embedding.vertex_of_end[ends]]):
        checkpoint()
        on_rim = own[face[own] == face[own[lengths[face[own]].argmax()]]]
        outer_end[embedding.vertex_of_end[on_rim]] = on_rim
        vertices, numbers = np.unique(embedding.vertex_of_end[own], return_inverse=True)
        if len(vertices) >= _FEWEST_TO_STEER:
            rim = np.searchsorted(vertices, embedding.vertex_of_end[on_rim])
            heights[:, vertices] = _heights_across(numbers.reshape(-1, 2), rim, len(vertices))
    return heights, outer_end


class _Line:
    """It holds the ends at which the cut edges will be reached."""

    def __init__(self, embedding: Embedding) -> None:
        self._vertex, self._following = embedding.vertex_of_end.tolist(), embedding.following.tolist()
        self._degrees, self._waiting = embedding.degrees.tolist(), [0] * embedding.vertex_count
        self.ends: list[int] = []

    def _take(self, vertex: int, first: int, stop: int, start_end: int) -> Step:
        lower, around = self.ends[first:stop], [start_end]
        while len(around) < self._degrees[vertex]:
            around.append(self._following[around[-1]])
        upper = [end ^ 1 for end in around[::-1] if end not in lower]
        for end in upper:
            self._waiting[self._vertex[end]] += 1
        self.ends[first:stop] = upper
        return Step(vertex, first, [end >> 1 for end in lower], [end >> 1 for end in upper])

    def begin(self, vertex: int, outer_end: int) -> Step:
        return self._take(vertex, 0, 0, outer_end)

    def one_pass(self, heights: list[float], highest: float, goes_right: bool) -> Iterator[Step]:
        ends, at = self.ends, 0 if goes_right else len(self.ends) - 1
        while 0 <= at < len(ends):
            vertex, first, stop = self._vertex[ends[at]], at, at + 1
            while first and self._vertex[ends[first - 1]] == vertex:
                first -= 1
            while stop < len(ends) and self._vertex[ends[stop]] == vertex:
                stop += 1
            if heights[vertex] > highest or stop - first < self._waiting[vertex]:
                at = stop if goes_right else first - 1
                continue
            yield (step := self._take(vertex, first, stop, ends[stop - 1]))
            at = max(first - 1, 0) if goes_right else min(first + len(step.upper), len(ends) - 1)


def sweep_steps(embedding: Embedding, heights: Array, outer_end: Ints) -> Iterator[Step]:
    """Take each vertex of a plane graph without loops, one component after another."""
    component, line, listed = components(embedding.vertex_count, embedding.edges)[1], _Line(embedding), heights.tolist()
    order = np.lexsort((heights, component))
    for own in runs_of(order, component[order]):
        on_rim, levels = own[outer_end[own] >= 0], heights[own].tolist()
        yield line.begin(int(on_rim[0]), int(outer_end[on_rim[0]])) if len(on_rim) else Step(int(own[0]), 0, [], [])
        reached, goes_right = 0, True
        while line.ends:
            checkpoint()
            reached = min(reached + len(line.ends) // 4 + 1, len(own) - 1)
            steps = list(line.one_pass(listed, levels[reached], goes_right))
            goes_right ^= bool(steps)
            yield from steps
