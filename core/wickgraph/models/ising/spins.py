"""From the products s s' on the edges back to spins."""

import numpy as np

from wickgraph.runtime.arrays import Array
from wickgraph.topology.embedding import Embedding, spanning_forest


def spins_from_products(embedding: Embedding, products: Array, root_spins: Array, count: int) -> Array:
    """[state, vertex] for the first `count` vertices. A further vertex is the apex, which is held at +1."""
    forest, spins = spanning_forest(embedding.vertex_count, embedding.edges), root_spins.astype(np.int8)
    for vertex in forest.order[forest.parent[forest.order] >= 0].tolist():
        spins[:, vertex] = spins[:, forest.parent[vertex]] * products[:, forest.parent_edge[vertex]]
    return spins if embedding.vertex_count == count else spins[:, :count] * spins[:, count:]
