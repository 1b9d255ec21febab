"""From the products s s' on the edges back to spins."""

import numpy as np

from wickgraph.models.dimer.model import Dimer
from wickgraph.models.ising.model import Ising
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import WickgraphError
from wickgraph.topology.embedding import Embedding, spanning_forest


def spins_from_products(embedding: Embedding, products: Array, root_spins: Array, count: int) -> Array:
    """[state, vertex] for the first `count` vertices. A further vertex is the apex, which is held at +1."""
    forest, spins = spanning_forest(embedding.vertex_count, embedding.edges), root_spins.astype(np.int8)
    for vertex in forest.order[forest.parent[forest.order] >= 0].tolist():
        spins[:, vertex] = spins[:, forest.parent[vertex]] * products[:, forest.parent_edge[vertex]]
    return spins if embedding.vertex_count == count else spins[:, :count] * spins[:, count:]


def require_ising_or_dimer(model: object, work: str, *ising_options: object) -> None:
    if not isinstance(model, Ising | Dimer):
        raise WickgraphError("unsupported_model", f"{work} is for Ising and dimer models, not {type(model).__name__}.")
    if isinstance(model, Dimer) and any(option is not None for option in ising_options):
        raise WickgraphError("unsupported_model", "beta and fields are for Ising models. Leave them out.")
