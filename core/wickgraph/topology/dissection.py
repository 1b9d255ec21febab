"""Nested dissection: which regions merge, and in what order. The edges that two regions share are a separator."""

import functools

import numpy as np
from scipy.sparse import csr_array

from wickgraph.runtime.arrays import Ints
from wickgraph.runtime.budget import checkpoint
from wickgraph.runtime.stoppable import stoppable
from wickgraph.topology.bisection import parts_by_flows
from wickgraph.topology.embedding import Embedding, adjacency
from wickgraph.topology.grids import grid_coordinates, interleave_bits, torus_coordinates

_SMALLEST_PART = 6  # below this, greedy merging does better than METIS
_LARGEST_UNCUT = 64  # and up to this, METIS takes longer than it saves
_MOST_EDGES_FOR_METIS = 10_000  # flows are many times faster, but only once they are compiled
_MOST_EDGES_HERE = 60_000  # METIS holds the GIL


@functools.cache
def _has_metis() -> bool:
    """pymetis has no wheel for Windows."""
    try:
        import pymetis  # noqa: F401
    except ImportError:
        return False
    return True


def _parts_by_metis(matrix: csr_array, depth: int) -> Ints:
    import pymetis

    partition = pymetis.part_graph(
        2**depth,
        pymetis.CSRAdjacency(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)),
        eweights=matrix.data.astype(np.int64),
        recursive=True,
        options=pymetis.Options(seed=0, ncuts=4),
    )
    return np.array(partition.vertex_part, np.int64)


def nested_parts(vertex_count: int, edges: Ints, smallest: int) -> Ints:
    """Each vertex's part after the graph has been halved again and again. The first cut is the highest bit."""
    depth = (vertex_count // smallest).bit_length() - 1
    if vertex_count <= _LARGEST_UNCUT or (edges[:, 0] == edges[:, 1]).all():
        return np.zeros(vertex_count, np.int64)
    if len(edges) > _MOST_EDGES_FOR_METIS or not _has_metis():
        return parts_by_flows(vertex_count, edges, depth)
    return _parts_by_metis(adjacency(vertex_count, edges), depth)


def _order_by_metis(matrix: csr_array) -> list[int]:
    import pymetis

    neighbours = pymetis.CSRAdjacency(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64))
    return list(pymetis.nested_dissection(neighbours)[0])


def elimination_order(vertex_count: int, edges: Ints) -> list[int]:
    """The vertices in an order of nested dissection: each separator comes after the parts that it separates."""
    if _has_metis():
        return stoppable(_order_by_metis, adjacency(vertex_count, edges), is_long=len(edges) > _MOST_EDGES_HERE)
    parts, highest_cut = parts_by_flows(vertex_count, edges, vertex_count.bit_length()), np.zeros(vertex_count)
    lower_ends = np.where(parts[edges[:, 0]] < parts[edges[:, 1]], *edges.T)
    np.maximum.at(highest_cut, lower_ends, np.frexp(parts[edges[:, 0]] ^ parts[edges[:, 1]])[1])
    return list(np.lexsort((parts, highest_cut)).tolist())


def _bisection_codes(embedding: Embedding) -> Ints:
    """For each vertex, a number whose bits say which side of each nested cut it is on, first cut highest."""
    if embedding.parts is not None:
        codes = np.zeros(embedding.vertex_count, np.int64)
        codes[embedding.vertex_of_end] = embedding.parts
        return codes
    coordinates = grid_coordinates(embedding.vertex_count, embedding.edges)
    if coordinates is None:
        coordinates = torus_coordinates(embedding)
    if coordinates is not None:
        return interleave_bits(coordinates)
    return nested_parts(embedding.vertex_count, embedding.edges, _SMALLEST_PART)


def _best_partners(regions: Ints, boundary: Ints, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """Of the adjacent regions, those pairs for which neither has a merge that leaves a shorter boundary."""
    keys = np.append(np.minimum(*regions.T) * len(boundary) + np.maximum(*regions.T), -1)
    keys.sort()
    (starts,) = (keys[1:] != keys[:-1]).nonzero()
    first, second = np.divmod(keys[starts + 1], len(boundary))
    merged_boundary = (
        boundary[first] + boundary[second] - 2 * (keys.searchsorted(keys[starts + 1], "right") - starts - 1)
    )
    rank = merged_boundary * len(starts) + rng.permutation(len(starts))
    best = np.empty_like(boundary)
    best[first], best[second] = rank, rank
    np.minimum.at(best, first, rank)
    np.minimum.at(best, second, rank)
    (winners,) = ((best[first] == rank) & (best[second] == rank)).nonzero()
    return np.array([first[winners], second[winners]]).T, merged_boundary[winners]


def dissect(embedding: Embedding) -> tuple[Ints, Ints, Ints]:
    """The two children of each merge, the merge that contracts each edge, and how many ends leave each region.

    Regions are numbered with the vertices first and then the merges, children before parents. Only adjacent
    regions merge, so each component is a tree of its own. There must be no loops.
    """
    count = embedding.vertex_count
    code, boundary = np.zeros((2, 2 * count), np.int64)
    code[:count], boundary[:count] = _bisection_codes(embedding), embedding.degrees
    successor = np.arange(2 * count)
    children = [np.zeros((0, 2), np.int64)]
    merge_of_edge = np.zeros(len(embedding.edges), np.int64)
    open_edges, regions = np.arange(len(embedding.edges)), embedding.edges
    rng, level, total = np.random.default_rng(0), 0, count
    while len(open_edges):
        checkpoint()
        inside_a_part = (code[regions[:, 0]] ^ code[regions[:, 1]]) >> level == 0
        if not inside_a_part.any():
            level += 1
            continue
        pairs, merged_boundary = _best_partners(regions[inside_a_part], boundary, rng)
        merged = total + np.arange(len(pairs))
        code[merged], boundary[merged], successor[pairs] = code[pairs[:, 0]], merged_boundary, merged[:, None]
        children.append(pairs)
        total += len(pairs)
        regions = successor[regions]
        closed = regions[:, 0] == regions[:, 1]
        merge_of_edge[open_edges[closed]] = regions[closed, 0] - count
        open_edges, regions = open_edges[~closed], regions[~closed]
    return np.ascontiguousarray(np.concatenate(children)), merge_of_edge, boundary[:total]
