"""Recognising square grids, whose coordinates give an embedding and a better dissection than METIS."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csgraph

from wickgraph.runtime.arrays import Ints
from wickgraph.runtime.cache import cached
from wickgraph.topology.embedding import Embedding, adjacency

_EDGES_ALONG_A_PART = 4  # smaller parts add more merges than they save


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
    distinct = np.diff(np.sort(coordinates @ [vertex_count, 1])).all()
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


def interleave_bits(coordinates: Ints) -> Ints:
    """One number for each point. Its bits, from the highest, cut the plane along the two axes in turn."""
    dilated = np.zeros(int(coordinates.max()) + 1, np.int64)
    for bit in range(len(dilated).bit_length()):
        dilated |= (np.arange(len(dilated)) >> bit & 1) << 2 * bit
    return np.asarray(dilated[coordinates[:, 0]] | dilated[coordinates[:, 1]] << 1)


def diagonal_parts(embedding: Embedding) -> Ints | None:
    """For each end of a grid, its side of nested cuts that run diagonally through the vertices.

    A region between such cuts has a boundary sqrt 2 times shorter than a rectangle of the same area.
    """
    coordinates = grid_coordinates(embedding.vertex_count, embedding.edges)
    if coordinates is None:
        return None
    x, y = (coordinates[embedding.edges[:, 0]] + coordinates[embedding.edges[:, 1]]).T
    across = x - y + 1
    turned = np.stack([x + y - 1, across - (across.min() & ~3)], axis=1) // (2 * _EDGES_ALONG_A_PART)
    span = int(turned.max()) + 1
    return interleave_bits((turned << (span - 1).bit_length()) // span).repeat(2)


@cached
def guided_dual(embedding: Embedding) -> Embedding:
    """The dual. If the graph is a grid, the dual is cut where the grid would be."""
    return replace(embedding.dual(), parts=diagonal_parts(embedding))
