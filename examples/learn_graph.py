"""Learn a planar graph and its couplings from samples, by adding the most telling edge again and again."""

import itertools

import networkx as nx
import numpy as np

import wickgraph as wg

truth, rng = wg.Graph.lattice("square", (4, 4)), np.random.default_rng(0)
couplings = rng.choice([-1, 1], truth.edge_count) * rng.uniform(0.3, 0.7, truth.edge_count)
spins = wg.sample(wg.Ising(truth), couplings, 5000, seed=0).astype(float)
seen = spins.T @ spins / len(spins)

edges, expected = [], np.eye(truth.vertex_count)
while True:
    # What an edge would at least add to the log-likelihood: the divergence between its two distributions of s s'.
    gains = {
        (a, b): sum((1 + s * seen[a, b]) / 2 * np.log((1 + s * seen[a, b]) / (1 + s * expected[a, b])) for s in (1, -1))
        for a, b in itertools.combinations(truth.vertices, 2)
    }
    best = next(pair for pair in sorted(gains, key=gains.get, reverse=True) if nx.is_planar(nx.Graph([*edges, pair])))
    if gains[best] * len(spins) < np.log(len(spins)) / 2:  # the Bayesian information criterion
        break
    edges.append(best)
    model = wg.Ising(wg.Graph(edges, truth.vertices))
    fitted = wg.fit(model, spins)
    expected = model.evaluate(fitted.weights, ["correlations"], pairs="all", atol=1e-9).correlations[0]

kept = {
    edge
    for edge, weight, error in zip(edges, fitted.weights, fitted.standard_errors, strict=True)
    if abs(weight) > 4 * error
}
print(
    f"Found {len(kept & set(truth.edges))} of {truth.edge_count} edges, and {len(kept - set(truth.edges))} false ones."
)
