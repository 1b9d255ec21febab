"""Small changes to an embedding that the kernel needs: no loops, and for some models no hubs.

Both keep the numbers of the old vertices and edges, and append the new ones.
"""

from dataclasses import dataclass, replace

import numpy as np

from wickgraph.arrays import Ints, enumerate_runs, starts_of
from wickgraph.topology.embedding import Embedding

MAX_UNSPLIT_DEGREE = 9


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
    link_hub: Ints  # the old vertex that each link is part of
    link_place: Ints  # the last place in that vertex's order that comes before the link


def split_hubs(embedding: Embedding) -> Split:
    """Turn each vertex of high degree d into a chain of d vertices, which costs O(d) in place of O(d^3)."""
    hubs = np.flatnonzero(embedding.degrees > MAX_UNSPLIT_DEGREE)
    which, link_place = enumerate_runs(embedding.degrees[hubs] - 1)
    link_hub = hubs[which]
    if len(hubs) == 0:
        return Split(embedding, link_hub, link_place)
    successors = embedding.vertex_count + np.arange(len(link_hub))
    links = np.stack([np.where(link_place == 0, link_hub, successors - 1), successors], axis=1)
    vertex_of_end = embedding.vertex_of_end.copy()
    vertex_of_end[embedding.ends[starts_of(embedding.degrees)[link_hub] + link_place + 1]] = successors
    edges = np.concatenate([vertex_of_end.reshape(-1, 2), links])
    angle = np.concatenate([embedding.place, np.repeat(link_place + 0.5, 2)])
    split = Embedding.sorted_by(int(successors[-1]) + 1, edges, angle)
    if embedding.coordinates is not None:  # each vertex of a chain sits by the neighbour that it took over
        coordinates = np.concatenate([embedding.coordinates, embedding.coordinates[link_hub]])
        moved = np.flatnonzero(embedding.degrees[embedding.vertex_of_end] > MAX_UNSPLIT_DEGREE)
        coordinates[vertex_of_end[moved]] = embedding.coordinates[embedding.vertex_of_end[moved ^ 1]]
        split = replace(split, coordinates=coordinates)
    return Split(split, link_hub, link_place)
