"""The dimer model."""

import numpy as np

from wickgraph.combinatorics.matching import heaviest_matching
from wickgraph.models.dimer.beyond import Dimers
from wickgraph.models.dimer.reduction import as_states
from wickgraph.models.edges.model import EdgeModel
from wickgraph.models.edges.solver import EdgeSolver
from wickgraph.routes.choice import PFAFFIAN
from wickgraph.runtime.arrays import Array
from wickgraph.topology.graph import Graph, GraphLike


def allowed_edges(graph: Graph, given: Array) -> Array:
    """[row, edge]. Matched edges that touch each other are all left out, so that no matching is left."""
    is_matched, edges = given == 1, graph.edge_indices
    covers, (row, edge) = np.zeros((len(given), graph.vertex_count), np.int64), np.nonzero(is_matched)
    np.add.at(covers, (row[:, None], edges[edge]), 1)
    return np.asarray((given != 0) & (covers[:, edges[:, 0]] + covers[:, edges[:, 1]] == 2 * is_matched))


class DimerSolver(EdgeSolver):
    name = "dimer"
    offers = EdgeSolver.offers | {"density_of_states"}
    family_kind = Dimers

    def constraints(self, given: Array) -> tuple[Array, Array]:
        """An edge is sure to be matched once all that touch it are left out."""
        return allowed_edges(self.graph, given), np.zeros(given.shape, bool)

    def likeliest(self, method: str, required: tuple[int, ...], scores: Array) -> tuple[Array, Array]:
        """A heaviest matching needs no drawing."""
        if method == PFAFFIAN:
            return self.reduction.likeliest(scores)
        count, edges = self.graph.vertex_count, self.graph.edge_indices
        return as_states(lambda own: heaviest_matching(count, edges, own, False), scores)


class Dimer(EdgeModel):
    """The sum over perfect matchings of the product of their edges' weights, which are 1 if none are given.

    Args:
        graph: The graph. A row holds one weight for each of its edges.
        log_weights: If true, rows hold the weights' logarithms, and derivatives are by those. An edge whose
            logarithm is -inf is left out.

    >>> wg.Dimer(wg.Graph.lattice("square", (8, 8))).evaluate(outputs=["exact"]).exact
    [12988816]
    """

    __solver__ = DimerSolver

    def __init__(self, graph: GraphLike, log_weights: bool = False) -> None:
        super().__init__(graph, log_weights)
