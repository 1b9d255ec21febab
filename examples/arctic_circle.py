"""The free-fermion six-vertex model with domain walls is frozen outside a circle.

An edge is 1 if a path runs along it. A path enters each row from the left, and one leaves each column at the top.
"""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import wickgraph as wg

SIDE = 64
WALLS = {-1: 1, -1j: 0, 1: 0, 1j: 1}  # by direction: left, down, right and up
six_vertex = np.zeros((2, 2, 2, 2))
six_vertex[0, 0, 0, 0] = six_vertex[1, 1, 1, 1] = six_vertex[1, 0, 1, 0] = six_vertex[0, 1, 0, 1] = 1
six_vertex[1, 0, 0, 1], six_vertex[0, 1, 1, 0] = 1, 2  # the turns: c c' = a a' + b b' makes it free fermions

graph = wg.Graph.lattice("square", (SIDE, SIDE))
points = graph.positions @ [1, 1j]


def table_of(vertex, edges):
    """Fix the legs that reach a wall, and put the others in the order of their edges."""
    directions = [points[graph.edge_indices[edge].sum() - vertex] - points[vertex] for edge in sorted(edges)]
    table = six_vertex[tuple(slice(None) if each in directions else wall for each, wall in WALLS.items())]
    legs = [each for each in WALLS if each in directions]
    return table.transpose([legs.index(each) for each in directions]).ravel()


model = wg.Tables(graph)
tables = np.concatenate([table_of(vertex, edges) for vertex, edges in enumerate(graph.rotation)])
(paths,) = wg.sample(model, tables, seed=1)

centre = points.mean()
axes = wg.draw(graph, edges=paths, ax=Figure((4.6, 4.6), layout="constrained").subplots())
axes.add_patch(Circle((centre.real, centre.imag), SIDE / 2, fill=False, color="#c43c39", linewidth=2))
axes.figure.savefig("arctic_circle.png", dpi=100)

ends = points[graph.edge_indices[paths == 1]]
turns = np.zeros(graph.vertex_count, complex)
np.add.at(turns, graph.edge_indices[paths == 1].ravel(), (ends[:, ::-1] - ends).ravel())
is_inner = np.bincount(graph.edge_indices.ravel()) == 4
radius = np.abs(points - centre)[is_inner & (turns != 0)].max() / (SIDE / 2)
print(f"log2 Z = {model.evaluate(tables).log_z[0] / np.log(2):.6f}. No path turns beyond {radius:.3f} of the radius.")
