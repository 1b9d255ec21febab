"""Recognising square grids, whose coordinates give an embedding and a better dissection than METIS."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csgraph

from wickgraph.runtime.arrays import Ints
from wickgraph.runtime.cache import cached
from wickgraph.topology.embedding import Embedding, adjacency


def grid_coordinates(vertex_count: int, edges: Ints) -> Ints | None:
    """[vertex, 2] coordinates if this is a rectangular grid, however it is numbered."""
    degrees = np.bincount(edges.ravel(), minlength=vertex_count)
    corners = np.flatnonzero(degrees == 2)
    if len(corners) != 4 or degrees.max() > 4:
        return None
    matrix = adjacency(vertex_count, edges)
    from_first = csgraph.dijkstra(matrix, indices=corners[0], unweighted=True)
    if not np.isfinite(from_first).all():
        return None
    nearest = corners[1 + np.argmin(from_first[corners[1:]])]
    from_nearest = csgraph.dijkstra(matrix, indices=nearest, unweighted=True)
    x = (from_first - from_nearest + from_first[nearest]) // 2
    coordinates: Ints = np.stack([x, from_first - x], axis=1).astype(np.int64)
    unit_steps = np.abs(coordinates[edges[:, 0]] - coordinates[edges[:, 1]]).sum(axis=1) == 1
    distinct = len(np.unique(coordinates @ [vertex_count, 1])) == vertex_count
    return coordinates if distinct and unit_steps.all() else None


def torus_coordinates(embedding: Embedding) -> Ints | None:
    """[vertex, 2] coordinates if this is a square lattice on a torus, found by walking straight lines."""
    if embedding.vertex_count == 0 or (embedding.degrees != 4).any() or embedding.genus != 1:
        return None
    following = embedding.following
    straight_on = following[following[np.arange(len(following)) ^ 1]]
    row = [0]
    while straight_on[row[-1]] != 0:
        row.append(int(straight_on[row[-1]]))
    coordinates = np.full((embedding.vertex_count, 2), -1)
    upward = following[row]
    for y in range(embedding.vertex_count // len(row)):
        coordinates[embedding.vertex_of_end[upward]] = np.stack([np.arange(len(row)), np.full(len(row), y)], 1)
        upward = straight_on[upward]
    return coordinates if (coordinates >= 0).all() else None


@cached
def guided_dual(embedding: Embedding) -> Embedding:
    """The dual. If the graph is a grid, each face takes the coordinates of its lowest corner."""
    dual, coordinates = embedding.dual(), grid_coordinates(embedding.vertex_count, embedding.edges)
    if coordinates is None:
        return dual
    return replace(
        dual, coordinates=np.minimum.reduceat(coordinates[embedding.vertex_of_end[dual.ends]], dual.starts[:-1])
    )
