"""Graphs for tests and benchmarks."""

import networkx as nx
import numpy as np

import wickgraph as wg
from wickgraph.benchmark import delaunay_mesh

mesh = delaunay_mesh


def grid(rows, columns=None):
    """A bare edge list, so that nothing tells the library that it is a grid."""
    return wg.Graph(wg.Graph.lattice("square", (rows, columns or rows)).edge_indices)


def aztec_diamond(order):
    return wg.Graph.lattice("aztec", (order,))


def small_planar_graphs(most_vertices):
    for graph in nx.graph_atlas_g():
        if 1 <= len(graph) <= most_vertices and nx.is_connected(graph) and nx.is_planar(graph):
            yield wg.Graph(graph)


def random_multigraph(rng):
    """Planar, with loops, parallel edges, bridges, isolated vertices and several components."""
    base = mesh(6, int(rng.integers(1000))).edge_indices
    edges = base[rng.integers(len(base), size=7)].tolist() + [[v, v] for v in rng.integers(6, size=rng.integers(3))]
    edges += [[6, 7], [7, 6]][: rng.integers(3)]
    return wg.Graph([edge[:: rng.choice([1, -1])] for edge in edges], range(8))


def random_surface(rng, genus):
    """A multigraph whose shuffled rotation has this genus."""
    while True:
        edges = rng.integers(6, size=(7 + 2 * genus, 2))
        rotation = [rng.permutation(np.flatnonzero(edges.ravel() == v) // 2).tolist() for v in range(6)]
        graph = wg.Graph(edges, range(6), rotation)
        if graph.genus == genus and max(map(len, rotation)) <= 7:
            return graph


def shuffled(graph, rng):
    """The same graph with other vertex numbers, and the edge order that was applied."""
    order = rng.permutation(graph.edge_count)
    return wg.Graph(rng.permuted(rng.permutation(graph.vertex_count)[graph.edge_indices[order]], axis=1)), order
