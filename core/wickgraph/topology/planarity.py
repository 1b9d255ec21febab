"""Finding an embedding for a bare edge list, or the proof that there is no planar one."""

import numpy as np
from scipy.sparse import csr_array, triu

from wickgraph.runtime.arrays import Ints
from wickgraph.runtime.budget import checkpoint
from wickgraph.topology.embedding import Embedding, components, spanning_forest
from wickgraph.topology.grids import grid_coordinates
from wickgraph.topology.lattices import drawing_angles
from wickgraph.topology.left_right import plane_angles
from wickgraph.topology.tori import torus_angles


def plane_embedding(vertex_count: int, edges: Ints) -> Embedding | None:
    coordinates = grid_coordinates(vertex_count, edges)
    angles = plane_angles(edges) if coordinates is None else drawing_angles(edges, coordinates)
    return None if angles is None else Embedding.sorted_by(vertex_count, edges, angles)


def find_embedding(vertex_count: int, edges: Ints) -> Embedding | None:
    """An embedding in which each component is planar, or else a lattice on a torus."""
    if (embedding := plane_embedding(vertex_count, edges)) is not None:
        return embedding
    count, component = components(vertex_count, edges)
    angles = np.zeros(edges.shape)
    order = np.argsort(component[edges[:, 0]], kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(component[edges[order, 0]])) + 1):
        found = plane_angles(edges[members]) if count > 1 else None
        if found is None:
            found = torus_angles(np.unique(edges[members], return_inverse=True)[1].reshape(-1, 2))
        if found is None:
            return None
        angles[members] = found.reshape(-1, 2)
    return Embedding.sorted_by(vertex_count, edges, angles.ravel())


def branch_paths(edges: Ints, chosen: list[int]) -> dict[tuple[int, int], list[int]]:
    """The subgraph without what cannot affect planarity, as paths between its branch vertices."""
    paths: dict[int, dict[int, list[int]]] = {}
    for edge, (a, b) in zip(chosen, edges[chosen].tolist(), strict=True):
        if a != b:
            paths.setdefault(a, {})[b] = paths.setdefault(b, {})[a] = [edge]
    pending = list(paths)
    while pending:
        vertex = pending.pop()
        if vertex not in paths or len(paths[vertex]) > 2:
            continue
        around = paths.pop(vertex)
        for neighbour in around:
            del paths[neighbour][vertex]
            pending.append(neighbour)
        if len(around) == 2:
            (a, longer), (b, shorter) = sorted(around.items(), key=lambda item: -len(item[1]))
            longer += shorter
            paths[a][b] = paths[b][a] = longer
    return {(a, b): path for a, around in paths.items() for b, path in around.items() if a < b}


def _is_planar(pairs: list[tuple[int, int]]) -> bool:
    checkpoint()
    return plane_angles(np.array(pairs, np.int64).reshape(-1, 2)) is not None


def kuratowski_edges(vertex_count: int, edges: Ints) -> list[int]:
    """The edges of a subdivision of K5 or K3,3 in a non-planar graph.

    Dropping edges one by one takes a planarity test for each. Keeping a spanning forest and dropping the
    other edges by halves takes a few dozen tests, on graphs that shrink fast.
    """
    parent_edge = spanning_forest(vertex_count, edges).parent_edge
    forest = parent_edge[parent_edge >= 0].tolist()
    kept: list[int] = []
    undecided = [np.setdiff1d(np.arange(len(edges)), forest).tolist()]
    while undecided:
        block = undecided.pop()
        others = forest + kept + [edge for rest in undecided for edge in rest]
        if _is_planar(list(branch_paths(edges, others))):
            if len(block) == 1:
                kept += block
            else:
                undecided += [block[: len(block) // 2], block[len(block) // 2 :]]
    chains = branch_paths(edges, forest + kept)
    for pair in list(chains):
        if not _is_planar([other for other in chains if other != pair]):
            del chains[pair]
    return sorted(edge for path in chains.values() for edge in path)


def has_other_drawings(embedding: Embedding) -> bool:
    """Whether more than the mirror image may differ, which needs two faces that meet in more than a path."""
    (count, face), vertex = embedding.faces, embedding.vertex_of_end
    is_branch = embedding.degrees[vertex] > 2
    corners = csr_array(
        (np.ones(is_branch.sum()), (face[is_branch], vertex[is_branch])), (count, embedding.vertex_count)
    )
    ends = np.stack([face, face[np.arange(len(face)) ^ 1]])[:, is_branch]
    paths = csr_array((np.ones(ends.shape[1]), tuple(ends)), (count, count))
    shared = triu(corners @ corners.T, 1)
    return bool(
        is_branch.any()
        and (embedding.genus or corners.max() > 1 or shared.max() > 2 or (shared - triu(paths, 1)).max() > 1)
    )
