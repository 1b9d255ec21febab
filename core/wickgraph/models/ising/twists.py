"""ln Z of a periodic lattice under its four boundary conditions."""

import numpy as np

from wickgraph.accuracy.direct import Route
from wickgraph.accuracy.ladder import settle
from wickgraph.accuracy.settled import Demand
from wickgraph.models.ising.reductions import HighTemperature
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.cache import topologies
from wickgraph.runtime.errors import WickgraphError
from wickgraph.runtime.weights import Weights
from wickgraph.topology.graph import Graph
from wickgraph.topology.lattices import wrapping_edges


def seams_of(graph: Graph) -> list[Array]:
    """The edges that wrap the first axis, the second, and just one of them."""
    wraps = topologies.get(("wraps", graph.id), lambda: wrapping_edges(graph.vertex_count, graph.edge_indices))
    if wraps is None:
        raise WickgraphError(
            "unsupported_output",
            "outputs: twisted needs a periodic lattice whose vertices are numbered along its rows. Make it with "
            "Graph.lattice, or negate the couplings along a seam yourself.",
        )
    return [wraps[0], wraps[1], wraps[0] ^ wraps[1]]


def with_seams(model: HighTemperature, seams: list[Array], rows: Array) -> HighTemperature:
    """On a torus, the same four Pfaffians give all four boundary conditions. A cylinder's seam is not closed."""
    count, face = model.embedding.faces
    if (
        model.embedding.genus == 0
        or np.iscomplexobj(rows)
        or any((np.bincount(face, seam.repeat(2), count) % 2).any() for seam in seams)
    ):
        return model
    return HighTemperature(model.embedding, model.fixed_spins, seams)


def twisted_logs(model: Route, seams: list[Array], weights: Weights, log_z: Array, tolerance: float) -> Array:
    """[row, 4], by a sweep for each seam."""
    logs = {np.zeros_like(seams[0]).tobytes(): log_z}
    for seam in (seam for seam in seams if seam.tobytes() not in logs):
        signs = np.where(np.pad(seam, (0, weights.floats.shape[1] - len(seam))), -1, 1)
        logs[seam.tobytes()] = settle(model, Weights(*(part * signs for part in weights)), Demand(tolerance)).log_z
    return np.stack([log_z, *(logs[seam.tobytes()] for seam in seams)], axis=1)
