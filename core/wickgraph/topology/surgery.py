"""Small changes to an embedding that the kernel needs: no loops, and for some models split vertices.

Both keep the numbers of the old vertices and edges, and append the new ones.
"""

from dataclasses import dataclass, replace

import numpy as np

from wickgraph.runtime.arrays import Array, Ints, inverse_permutation, stable_order
from wickgraph.topology.dissection import nested_parts
from wickgraph.topology.embedding import Embedding, components
from wickgraph.topology.grids import diagonal_parts

MAX_UNSPLIT_DEGREE = 9
_FEWEST_EDGES_TO_SPLIT = 300
_FACES_IN_A_PART = 12  # splitting smaller parts off adds more merges than it saves


@dataclass(frozen=True, eq=False)
class Altered:
    embedding: Embedding
    old_end: Ints  # for each end, the one that it stands for, or -1


def subdivide_loops(embedding: Embedding) -> Altered:
    """Put a vertex on each loop, because a merge joins two different regions."""
    old_end = np.arange(len(embedding.ends))
    loops = np.flatnonzero(embedding.edges[:, 0] == embedding.edges[:, 1])
    if len(loops) == 0:
        return Altered(embedding, old_end)
    middles = embedding.vertex_count + np.arange(len(loops))
    edges = np.concatenate([embedding.edges, np.stack([middles, embedding.edges[loops, 0]], axis=1)])
    edges[loops, 1] = middles
    old_end[2 * loops + 1] = -1
    old_end = np.concatenate([old_end, np.stack([np.full_like(loops, -1), 2 * loops + 1], axis=1).ravel()])
    angle = embedding.place[old_end]
    return Altered(Embedding.sorted_by(int(middles[-1]) + 1, edges, angle), old_end)


@dataclass(frozen=True, eq=False)
class Split:
    """Each new edge links two vertices of a chain, from its end 2e to the next vertex at its end 2e + 1."""

    embedding: Embedding
    rank: Ints  # for each old end, how far along its vertex's chain it is
    link_after: Ints  # for each link, the last old end that comes before it


def _parts_of_ends(embedding: Embedding) -> Ints | None:
    """Nested cuts through the vertices, where those are shorter than cuts through the edges.

    Where most faces are triangles they are half as long. They are the cuts of the dual graph, and each edge goes
    with one of its faces.
    """
    if embedding.parts is not None or len(embedding.edges) < _FEWEST_EDGES_TO_SPLIT:
        return embedding.parts
    if len(embedding.edges) < 2.5 * embedding.vertex_count:
        return diagonal_parts(embedding)
    count, face = embedding.faces
    return nested_parts(count, face.reshape(-1, 2), _FACES_IN_A_PART)[face[::2]].repeat(2)


def _separating_corners(embedding: Embedding, part: Ints) -> tuple[Array, Ints]:
    """For each end, whether to split its vertex just before it, and its rank along the chain."""
    difference = part ^ part[inverse_permutation(embedding.following)]
    vertex, used = embedding.vertex_of_end, embedding.degrees > 0
    # A chain is a cycle cut open, so it starts at the corner that the longest cut passes.
    first, longest = np.zeros((2, embedding.vertex_count), np.int64)
    np.maximum.at(longest, vertex, difference)
    widest = np.flatnonzero(difference == longest[vertex])
    widest = widest[stable_order(vertex[widest])]
    first[used] = embedding.place[widest[np.searchsorted(vertex[widest], np.flatnonzero(used))]]
    return difference > 0, (embedding.place - first[vertex]) % embedding.degrees[vertex]


def split_vertices(embedding: Embedding) -> Split:
    """Turn vertices into chains where that saves work. A hub of degree d then costs O(d) in place of O(d^3)."""
    vertex = embedding.vertex_of_end
    splits, rank = embedding.degrees[vertex] > MAX_UNSPLIT_DEGREE, embedding.place
    if (parts := _parts_of_ends(embedding)) is not None:
        separates, rank = _separating_corners(embedding, parts)
        splits |= separates
    return split_before(embedding, splits, rank, parts)


def split_before(embedding: Embedding, splits: Array, rank: Ints, parts: Ints | None = None) -> Split:
    """Start a new vertex of the chain at each end that `splits` marks."""
    vertex = embedding.vertex_of_end
    along = inverse_permutation(embedding.starts[vertex] + rank)
    begins_piece = (splits & (rank > 0))[along]
    if not begins_piece.any():
        return Split(embedding, rank, along[:0])
    pieces = np.cumsum(begins_piece)
    is_new = pieces > pieces[embedding.starts[vertex[along]]]
    piece = np.where(is_new, embedding.vertex_count + pieces - 1, vertex[along])[inverse_permutation(along)]
    before, after = along[np.flatnonzero(begins_piece) - 1], along[begins_piece]
    edges = np.concatenate([piece.reshape(-1, 2), np.stack([piece[before], piece[after]], axis=1)])
    split = Embedding.sorted_by(embedding.vertex_count + len(after), edges, np.r_[rank, (rank[before] + 0.5).repeat(2)])
    if parts is not None:
        split = replace(split, parts=np.concatenate([parts, parts[np.stack([before, after], axis=1).ravel()]]))
    return Split(split, rank, before)


def with_edges_kept(embedding: Embedding, is_kept: Array) -> Embedding:
    ends = embedding.ends[is_kept[embedding.ends >> 1]]
    return Embedding(
        embedding.vertex_count, embedding.edges[is_kept], 2 * (np.cumsum(is_kept) - 1)[ends >> 1] + ends % 2
    )


def round_last_vertex(vertex_count: int, edges: Ints, angle: Array) -> tuple[Embedding, Embedding]:
    """Order the ends at the last vertex, given the `angle` of all other ends.

    The other vertices' edges to it end in faces of their own drawing. It can lie in one face of each component, and
    each further face costs a handle. The second embedding has no such handles: each further face has a new vertex.
    """
    last, at_last = vertex_count - 1, (edges == vertex_count - 1).ravel()
    is_used = (edges != last).any(axis=1).repeat(2)
    is_leaf = at_last & is_used
    loose = np.where(is_leaf, last + np.cumsum(is_leaf) - 1, edges.ravel())[is_used].reshape(-1, 2)
    faces = Embedding.sorted_by(last + int(is_leaf.sum()), loose, angle[is_used]).dual()
    angle = np.where(at_last, np.arange(len(angle)), angle)
    angle[is_leaf] = -1 - inverse_permutation(faces.ends)[is_leaf[is_used]]
    touched, face = np.unique(faces.vertex_of_end[is_leaf[is_used]], return_inverse=True)
    component = np.zeros_like(touched)
    component[face] = components(last + int(is_leaf.sum()), loose)[1][last:]
    is_further = np.ones(len(touched), bool)
    is_further[np.unique(component, return_index=True)[1]] = False
    apart = edges.ravel().copy()
    apart[is_leaf] += (np.cumsum(is_further) * is_further)[face]
    return (
        Embedding.sorted_by(vertex_count, edges, angle),
        Embedding.sorted_by(vertex_count + int(is_further.sum()), apart.reshape(-1, 2), angle),
    )
