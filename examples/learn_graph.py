"""Learn a planar graph and its couplings from samples."""

import numpy as np

import wickgraph as wg

truth, rng = wg.Graph.lattice("square", (4, 4)), np.random.default_rng(0)
couplings = rng.choice([-1, 1], truth.edge_count) * rng.uniform(0.3, 0.7, truth.edge_count)
spins = wg.sample(wg.Ising(truth), couplings, 5000, seed=0)

found, real = set(wg.learn_graph(spins).model.graph.edges), set(truth.edges)
print(f"Found {len(found & real)} of {len(real)} edges, and {len(found - real)} false ones.")
