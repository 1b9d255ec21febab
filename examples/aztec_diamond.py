"""A uniformly random domino tiling of the Aztec diamond is frozen outside a circle."""

import networkx as nx
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import wickgraph as wg

ORDER = 24
square = nx.grid_2d_graph(range(-ORDER, ORDER), range(-ORDER, ORDER))
graph = wg.Graph(square.subgraph((x, y) for x, y in square if abs(x + 0.5) + abs(y + 0.5) <= ORDER))
(tiling,) = wg.sample(wg.Dimer(graph), seed=1)
dominoes = np.array(graph.edges)[tiling == 1]
assert len(np.unique(dominoes.reshape(-1, 2), axis=0)) == graph.vertex_count == 2 * len(dominoes)

axes = Figure((4.2, 4.2), layout="constrained").subplots()
for cells in dominoes:
    corner, (width, height) = cells.min(axis=0), np.ptp(cells, axis=0) + 1
    colour = ["#3b6bc0", "#e9b941", "#c43c39", "#4b9b6e"][2 * (width - 1) + corner.sum() % 2]
    axes.add_patch(Rectangle(corner, width, height, facecolor=colour, edgecolor="white", linewidth=0.5))
axes.set(xlim=(-ORDER, ORDER), ylim=(-ORDER, ORDER), aspect="equal")
axes.set_axis_off()
axes.figure.savefig("aztec_diamond.png", dpi=100)
print(f"Drew one of the 2^{ORDER * (ORDER + 1) // 2} tilings in aztec_diamond.png")
