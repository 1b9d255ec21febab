"""Where to draw a graph's vertices."""

from contextlib import suppress

import numpy as np
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import WickgraphError
from wickgraph.topology.embedding import adjacency, components
from wickgraph.topology.graph import Graph, embedding_of
from wickgraph.topology.grids import grid_coordinates, torus_coordinates

_MOST_FOR_SPRINGS = 400


def _pinned(graph: Graph, rim: Array) -> Array:
    """Tutte's drawing: the rim on a circle, and every other vertex at the mean of its neighbours."""
    laplacian = csgraph.laplacian(adjacency(graph.vertex_count, graph.edge_indices).astype(float)).tocsr()
    points = np.zeros(graph.vertex_count, complex)
    points[rim] = np.exp(2j * np.pi * np.arange(len(rim)) / max(len(rim), 1))
    if len(free := np.setdiff1d(np.arange(graph.vertex_count), rim)):
        points[free] = spsolve(laplacian[free][:, free].astype(complex), -(laplacian @ points)[free])
    return np.stack([points.real, points.imag], axis=1)


def positions_for(graph: Graph) -> Array:
    count, edges = graph.vertex_count, graph.edge_indices
    positions = grid_coordinates(count, edges) if graph.positions is None else graph.positions
    rim = np.unique(components(count, edges)[1], return_index=True)[1]
    with suppress(WickgraphError):
        embedding = embedding_of(graph)
        positions = torus_coordinates(embedding) if positions is None else positions
        if positions is None and len(edges):
            dual = embedding.dual()
            face = int(dual.degrees.argmax())
            walk = embedding.vertex_of_end[dual.ends[dual.starts[face] : dual.starts[face + 1]]]
            rim = np.array(list(dict.fromkeys([*walk, *(rim if len(rim) > 1 else [])])))
    if positions is not None:
        return np.asarray(positions, float)
    positions = _pinned(graph, rim)
    if 2 < count <= _MOST_FOR_SPRINGS and components(count, edges)[0] == 1 and np.bincount(edges.ravel()).min() < 3:
        import networkx as nx

        # Tutte's drawing flattens dangling parts, and springs open them up.
        start = positions + np.random.default_rng(0).normal(size=positions.shape) / 100
        layout = nx.kamada_kawai_layout(nx.Graph(edges.tolist()), pos=dict(enumerate(start)))
        positions = np.array([layout[vertex] for vertex in range(count)])
    return positions
