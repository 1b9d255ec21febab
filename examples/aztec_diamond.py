"""A uniformly random domino tiling of the Aztec diamond is frozen outside a circle."""

from matplotlib.figure import Figure

import wickgraph as wg

ORDER = 24
graph = wg.Graph.lattice("aztec", (ORDER,))
(tiling,) = wg.sample(wg.Dimer(graph), seed=1)

axes = wg.draw(graph, edges=tiling, ax=Figure((4.2, 4.2), layout="constrained").subplots())
axes.figure.savefig("aztec_diamond.png", dpi=100)
print(f"Drew one of the 2^{ORDER * (ORDER + 1) // 2} tilings, of {tiling.sum()} dominoes, in aztec_diamond.png")
